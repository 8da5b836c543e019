"""Failures of a disk or an object store, and messages that give no secret away."""

import errno
import re
from collections.abc import Iterator
from contextlib import contextmanager

from dcf.core.errors import StoreError

# In Azure's URLs the part before the @ is the container, and no credential.
_USER = r"(?<=://)(?<!abfs://)(?<!abfss://)(?<!az://)(?<!wasb://)(?<!wasbs://)[^/\s@]+@"
_PASSWORD = r"(?<=://)[^/\s:@]+:(?!\d+/)[^\s@]+@"
_CLIENT_LIBRARIES = ("botocore", "aiohttp", "azure", "gcsfs")
_PASSING_ERRORS = ("EIO", "ESTALE", "EBUSY", "ENOTCONN", "EHOSTDOWN", "EHOSTUNREACH", "ENETDOWN")
_PASSING_STATUSES = (408, 429)  # Timed out, and too many requests.


def redact(text: str) -> str:
    """`text` without the passwords and query strings of any URL in it."""
    text = re.sub(f"{_USER}|{_PASSWORD}", "", text)
    return re.sub(r"(://[^\s?]+)\?[^\s'\"]*=[^\s'\"]*", r"\1", text)


def _is_from_client(error: BaseException) -> bool:
    """Missing credentials and an endpoint that does not answer are no OSError."""
    return any(kind.__module__.split(".")[0] in _CLIENT_LIBRARIES for kind in type(error).__mro__)


def _http_status(error: BaseException) -> int | None:
    if isinstance(response := getattr(error, "response", None), dict):
        return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    found = (getattr(error, name, None) for name in ("status", "status_code", "code"))
    return next((status for status in found if isinstance(status, int)), None)


def is_outage(error: BaseException | None) -> bool:
    """Whether the storage failed, and not the request, so that the same command may yet succeed.

    The causes count too: fsspec reports a web server that is down as a missing file.
    """
    if error is None:
        return False
    if _is_from_client(error):
        if (status := _http_status(error)) is not None:
            return status >= 500 or status in _PASSING_STATUSES
        return not isinstance(error, ValueError) and "Validation" not in type(error).__name__
    if isinstance(error, ConnectionError | TimeoutError):
        return True
    if isinstance(error, OSError) and errno.errorcode.get(error.errno or 0) in _PASSING_ERRORS:
        return True
    return is_outage(error.__cause__)


def storage_failed(url: str, error: BaseException) -> StoreError:
    cause = error.__cause__ if isinstance(error, FileNotFoundError) and error.__cause__ else error
    return StoreError(
        redact(f"Storage failed while working on {url}: {cause}").rstrip(".")
        + ". Check the connection, free space, permissions and credentials, and repeat the "
        "command: finished blocks are kept."
    )


@contextmanager
def storage_faults(url: str) -> Iterator[None]:
    """Turn the failure of a disk or an object store, during work on `url`, into a message."""
    try:
        yield
    except Exception as error:
        if isinstance(error, OSError) or _is_from_client(error):
            raise storage_failed(url, error) from error
        raise
