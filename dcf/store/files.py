"""Paths and URLs, local or remote."""

import os
import re

import fsspec
from fsspec import AbstractFileSystem

from dcf.errors import InputError

Location = str | os.PathLike[str]

_EXTRA_FOR_PROTOCOL = {"s3": "s3", "s3a": "s3"}


def redact(text: str) -> str:
    """`text` without the passwords and query strings of any URL in it."""
    text = re.sub(r"(?<=://)[^/\s@]+@|(?<=://)[^/\s:@]+:(?!\d+/)[^\s@]+@", "", text)
    return re.sub(r"(://[^\s?]+)\?[^\s'\"]*=[^\s'\"]*", r"\1", text)


def is_local(location: Location) -> bool:
    text = os.fspath(location)
    return "://" not in text or text.startswith("file://")


def absolute(location: Location) -> str:
    """A spelling that means the same place on a worker with another working directory."""
    text = os.fspath(location)
    if is_local(text):
        return os.path.abspath(os.path.expanduser(text.removeprefix("file://")))
    return text.rstrip("/")


def filesystem(location: Location) -> tuple[AbstractFileSystem, str]:
    """The file system that holds `location`, and the path on it.

    Credentials come from each process's environment, so none travels in a task or a record.
    """
    url = absolute(location)
    if is_local(url):
        return fsspec.filesystem("file"), url
    try:
        # A cached listing would hide the files that other workers write.
        return fsspec.core.url_to_fs(url, use_listings_cache=False)
    except (ImportError, ValueError) as error:
        extra = _EXTRA_FOR_PROTOCOL.get(url.split("://")[0])
        fix = f" Install dcf with its {extra!r} extra." if extra else ""
        raise InputError(redact(f"Cannot open {url}: {error}.{fix}")) from None
