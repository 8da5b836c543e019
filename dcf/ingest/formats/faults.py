"""What a user is told when a table cannot be read."""

import importlib
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from dcf.core.errors import DcfError, InputError
from dcf.store.faults import is_outage, redact, storage_failed

_FILTERS = threading.Lock()


def _outage(error: BaseException | None) -> BaseException | None:
    """The storage failure behind `error`. A parser may have called it a damaged file."""
    while error is not None and not is_outage(error):
        error = error.__cause__ or error.__context__
    return error


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn a failure to read `name` into a message: a StoreError if trying again may help.

    Every library has errors of its own for a damaged file or a failed request, many of them
    plain KeyError or ValueError, so no narrower net catches them.
    """
    try:
        yield
    except (DcfError, MemoryError):
        raise
    except Exception as error:
        if outage := _outage(error):
            raise storage_failed(name, outage) from error
        if isinstance(error, UnicodeDecodeError):
            near = error.object[max(0, error.start - 20) : error.end + 20]
            raise InputError(
                redact(f"Cannot decode {name} near {near!r}. Give its encoding with --encoding.")
            ) from None
        reason = getattr(error, "strerror", None) or str(error).strip() or type(error).__name__
        raise InputError(
            redact(f"Cannot read {name}: {reason.splitlines()[0].rstrip('.')}. ")
            + "Check that it is a complete table and that you may read it."
        ) from None


@contextmanager
def unwarned() -> Iterator[None]:
    """Silence a library. Two threads at once would leave the process's filters changed for good."""
    with _FILTERS, warnings.catch_warnings(action="ignore"):
        yield


def optional_reader(module: str, extra: str, what: str) -> ModuleType:
    """Import a library that only an extra installs. `what` says which input needs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{what}, and reading it needs dcf's {extra!r} extra. Run "
            f"pip install '/path/to/dcf[{extra}]', or pip install 'dcf[{extra}] @ git+URL'."
        ) from None
