"""Compiling loops with numba, and keeping the machine code for later runs.

This subclasses numba's private cache, as its public one (`cache=True`, in 0.68) will not do:

- It looks for changes in a function's own file only, though the machine code holds the functions
  and constants of other files. A folder named by a digest of the sources would mend that.
- It trusts the disk. An empty file raises EOFError, and altered bytes crash the process.
- It loads the compiler's tables before any entry, which adds half a second to every process.

No public hook reaches the last two: a cache locator only says where entries lie.
"""

import hashlib
import os
import pickle
import re
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite
import numba
from numba.core import caching, serialize
from numba.core.runtime import rtsys

F = TypeVar("F", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^ *(?:from dcf([\w.]*) import (\([^)]*\)|.*)|import dcf\b([\w.]*))", re.M)
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_listeners: list[Callable[[], None]] = []


@contextmanager
def on_compiling(listener: Callable[[], None]) -> Iterator[None]:
    """Call `listener` once, from whichever thread, if this process has to compile meanwhile."""
    _listeners.append(listener)
    try:
        yield
    finally:
        with suppress(ValueError):
            _listeners.remove(listener)


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()


@cache
def _read(path: Path) -> tuple[bytes, list[Path]]:
    """A file's digest, and the files of the package that it imports from."""
    try:
        source = path.read_bytes()
    except OSError:  # A function typed at a prompt.
        return b"", []
    places = []
    for module, names, whole in _IMPORT.findall(source.decode()):
        place = _PACKAGE.joinpath(*(module or whole).split("."))
        places += [place, *(place / name for name in re.findall(r"\w+", names))]
    files = (file for place in places for file in (place.with_suffix(".py"), place / "__init__.py"))
    return _digest(source), [file for file in files if file.is_file()]


def _source_digest(file: Path) -> bytes:
    """Of a file, of all in the package that it imports at any remove, and of the compiler."""
    files = [file]
    for path in files:
        files.extend(found for found in dict.fromkeys(_read(path)[1]) if found not in files)
    sources = [_read(path)[0] for path in files]
    return _digest(repr((sources, numba.__version__, llvmlite.__version__, sys.version)).encode())


class _Entries:
    """A function's machine code, in one file for each signature and processor.

    There is no index to damage or to race for. A file starts with a digest of the source, its key
    and its content, so one that is stale, cut short or altered is merely compiled again.
    """

    def __init__(self, folder: str, name: str, source: bytes) -> None:
        self._folder, self._name, self._source = Path(folder), name, source

    def _path(self, key: str) -> Path:
        return self._folder / f"{self._name}.{_digest(key.encode()).hex()[:16]}.nbc"

    def _seal(self, key: str, content: bytes) -> bytes:
        return _digest(self._source + key.encode() + content)

    def load(self, key: str) -> Any:
        stored, size = self._path(key).read_bytes(), hashlib.sha256().digest_size
        seal, content = stored[:size], stored[size:]
        return pickle.loads(content) if seal == self._seal(key, content) else None

    def save(self, key: str, entry: Any) -> None:
        content, partial = serialize.dumps(entry), self._folder / f"{uuid.uuid4().hex}.partial"
        try:
            partial.write_bytes(self._seal(key, content) + content)
            os.replace(partial, self._path(key))
        finally:
            partial.unlink(missing_ok=True)


class _Cache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        name = f"{function.__module__}.{function.__name__}"
        source = _source_digest(Path(function.__code__.co_filename))
        self._cache_file = _Entries(self.cache_path, name, source)

    def _index_key(self, signature: Any, codegen: Any) -> str:
        return repr((signature, codegen.magic_tuple(), sys.implementation.cache_tag))

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Machine code needs numba's runtime, but not the compiler's tables, which are slow to load.
        rtsys.initialize(context)
        with suppress(OSError):
            if found := self._load_overload(signature, context):
                return found
        _announce()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(OSError):  # A full disk is for the results to report.
            self._save_overload(signature, result)


class _NoCache(caching.NullCache):
    def load_overload(self, signature: Any, context: Any) -> None:
        _announce()


def _announce() -> None:
    with suppress(IndexError):
        while True:
            _listeners.pop()()


def loop(function: F) -> F:
    """Compile a function that makes and returns no arrays, to run without the GIL.

    Without reference counts it compiles sooner, and slicing an array costs nothing. The machine
    code is cached on disk where there is a place for it.
    """
    made: Any = numba.njit(nogil=True, **_OPTIONS)(function)
    try:
        made._cache = _Cache(function)
    except RuntimeError:  # A read-only install with no home directory.
        made._cache = _NoCache()
    return cast(F, made)


def inner(function: F) -> F:
    """A part of a `loop` that Python never calls, and that is compiled into its callers."""
    return cast(F, numba.extending.register_jitable(no_cpython_wrapper=True, **_OPTIONS)(function))
