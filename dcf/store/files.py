"""Paths and URLs, local or remote.

A path is never a pattern here, so fsspec's `rm`, `copy` and `mv`, which expand one, are not used.
Nor are its `exists`, `isfile` and `isdir`, which answer no when the storage fails.
"""

import hashlib
import json
import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, TypeAlias, TypeVar

import fsspec
from fsspec import AbstractFileSystem

from dcf.core.errors import InputError
from dcf.store.faults import is_outage
from dcf.store.faults import redact as redact

T = TypeVar("T")
R = TypeVar("R")
FileSystem: TypeAlias = AbstractFileSystem
Location = str | os.PathLike[str]

WORK_FOLDER = ".dcf"
_EXTRA_FOR_PROTOCOL = {"s3": "s3", "s3a": "s3"}
_ABSENT = (FileNotFoundError, NotADirectoryError, IsADirectoryError)
_REQUESTS_AT_ONCE = 16
"""Hides the latency of dozens of small files, far below an object store's rate limits."""
_VERSION_FIELDS = ("ETag", "etag", "generation", "mtime", "LastModified", "created")


def is_local(location: Location) -> bool:
    text = os.fspath(location)
    return "://" not in text or text.startswith("file://")


def absolute(location: Location) -> str:
    """A spelling that means the same place on a worker with another working directory.

    Its separator is / on every system.
    """
    text = os.fspath(location)
    if is_local(text):
        path = re.sub(r"^file://(/(?=[A-Za-z]:/))?", "", text)
        return os.path.abspath(os.path.expanduser(path)).replace(os.sep, "/")
    return text.rstrip("/")


def storage_options(url: str) -> dict[str, Any]:
    # A cached listing would hide the files that other workers write.
    options: dict[str, Any] = {"use_listings_cache": False}
    if url.startswith(("s3://", "s3a://")):
        # Or s3fs would ask for the size of each small file first, to read it in parts.
        options["max_concurrency"] = 1
    return options


def filesystem(location: Location) -> tuple[FileSystem, str]:
    """The file system that holds `location`, and the path on it.

    Credentials come from each process's environment, so none travels in a task or a record.
    """
    url = absolute(location)
    if is_local(url):
        return fsspec.filesystem("file"), url
    try:
        return fsspec.core.url_to_fs(url, **storage_options(url))
    except (ImportError, ValueError) as error:
        extra = _EXTRA_FOR_PROTOCOL.get(url.split("://")[0])
        fix = f" Install dcf with its {extra!r} extra." if extra else ""
        raise InputError(redact(f"Cannot open {url}: {error}.{fix}")) from None


def each(url: str, action: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """`action` on every item; several at once if they wait on the network to reach `url`."""
    if is_local(url):
        return list(map(action, items))
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        return list(pool.map(action, items))


@contextmanager
def unless_absent() -> Iterator[None]:
    """Pass over a missing file, but not over a failure of the storage that looks like one."""
    try:
        yield
    except _ABSENT as error:
        if is_outage(error):
            raise


def is_within(url: str, folder: str) -> bool:
    """Whether `url` is `folder` or lies in it, through whatever links."""
    inner, outer = (absolute(os.path.realpath(u)) if is_local(u) else u for u in (url, folder))
    return f"{inner}/".startswith(f"{outer.rstrip('/')}/")


def _type(url: str) -> str | None:
    fs, path = filesystem(url)
    with unless_absent():
        return str(fs.info(path)["type"])
    return None


def exists(url: str) -> bool:
    return _type(url) is not None


def is_file(url: str) -> bool:
    return _type(url) == "file"


def children(url: str) -> list[str]:
    """The names in a folder; none if there is no such folder."""
    fs, path = filesystem(url)
    with unless_absent():
        if is_local(url):
            return sorted(os.listdir(path))
        names = {name.rstrip("/") for name in fs.ls(path, detail=False)} - {path}
        return sorted(name.rsplit("/", 1)[-1] for name in names)
    return []


class Entry(NamedTuple):
    size: int
    version: str
    """Changes when the file is written again."""


def _local_files(folder: str, prefix: str = "") -> Iterator[tuple[str, Entry]]:
    for name in children(folder):
        with unless_absent():  # A writer may just have renamed it.
            if os.path.isdir(path := f"{folder}/{name}"):
                yield from _local_files(path, f"{prefix}{name}/")
            else:
                stat = os.stat(path)
                yield prefix + name, Entry(stat.st_size, f"{stat.st_ino} {stat.st_mtime_ns}")


def listing(folder: str) -> dict[str, Entry]:
    """Every file in and below a folder, by its path from there."""
    fs, root = filesystem(folder)
    if is_local(folder):
        return dict(_local_files(root))
    return {
        path[len(root) + 1 :]: Entry(info["size"], str([info.get(n) for n in _VERSION_FIELDS]))
        for path, info in fs.find(root, detail=True).items()
        if path.startswith(f"{root}/") and info["type"] != "directory"
    }


def state_of(folder: str, files: Mapping[str, Entry]) -> str:
    """A digest of a folder's `listing`, which any write changes."""
    return hashlib.sha256(ascii((folder, sorted(files.items()))).encode()).hexdigest()[:32]


def read_file(url: str, start: int | None = None, stop: int | None = None) -> bytes | None:
    fs, path = filesystem(url)
    with unless_absent():
        return bytes(fs.cat_file(path, start=start, end=stop))
    return None


def read_json(url: str) -> dict[str, Any] | None:
    """The object in a JSON file; None if the file is absent or holds anything else."""
    text = read_file(url) or b"null"
    try:
        content = json.loads(text)
    except ValueError:
        return None
    return content if isinstance(content, dict) else None


@contextmanager
def replacing(url: str) -> Iterator[BinaryIO]:
    """A file that takes the place of `url` once it is whole, and is removed on any failure."""
    fs, path = filesystem(url)
    partial = f"{path}.{uuid.uuid4().hex[:8]}.partial"
    if is_local(url):
        Path(path).parent.mkdir(parents=True, exist_ok=True)
    try:
        with fs.open(partial, "wb") as file:
            yield file
        if is_local(url):
            os.replace(partial, path)
        else:
            fs.cp_file(partial, path)
            fs.rm_file(partial)
    except BaseException:
        with suppress(OSError):
            fs.rm_file(partial)
        raise


def write_file(url: str, content: bytes) -> None:
    """Replace a file at once, so that a reader sees the old content or the new."""
    if is_local(url):
        with replacing(url) as file:
            file.write(content)
    else:
        fs, path = filesystem(url)
        fs.pipe_file(path, content)


def create_file(url: str, content: bytes) -> None:
    """Write a file, or raise FileExistsError. Of rivals, only one succeeds."""
    fs, path = filesystem(url)
    if not is_local(url):
        fs.pipe_file(path, content, mode="create")
        return
    with open(path, "xb", buffering=0) as file:
        try:
            file.write(content)
        except OSError:
            os.unlink(path)
            raise


def remove(url: str) -> None:
    """Delete a file or folder if it is there."""
    fs, path = filesystem(url)
    if is_local(url):
        if os.path.isdir(path) and not os.path.islink(path):
            shutil.rmtree(path)
        elif os.path.lexists(path):
            os.unlink(path)
    elif (found := _type(url)) == "file":
        fs.rm_file(path)
    elif found:
        each(url, fs.rm_file, [f"{path}/{name}" for name in listing(url)])
        # Only some remote file systems have folders that outlast their files.
        for folder in sorted(fs.find(path, withdirs=True), reverse=True):
            with suppress(OSError):
                fs.rmdir(folder)


def holds_files(url: str) -> bool:
    """Whether `url` is a file, or a folder with any in it but dcf's work and interrupted writes."""
    kept = (name for name in listing(url) if not name.startswith(f"{WORK_FOLDER}/"))
    return is_file(url) or any(not name.endswith(".partial") for name in kept)


def remove_partial_files(folder: str, pattern: str = "**/*") -> None:
    """Delete what killed writers left behind. An object store never shows half a file."""
    for file in Path(folder).glob(f"{pattern}.partial") if is_local(folder) else ():
        file.unlink(missing_ok=True)


def free_bytes(url: str) -> int | None:
    """Free space where `url` is or would be; None for an object store."""
    if not is_local(url):
        return None
    path = Path(absolute(url))
    return shutil.disk_usage(next(p for p in (path, *path.parents) if p.exists())).free
