"""Paths and URLs, local or remote."""

import json
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import fsspec
from fsspec import AbstractFileSystem

from dcf.errors import InputError, StoreError

FileSystem: TypeAlias = AbstractFileSystem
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


@contextmanager
def storage_faults(url: str) -> Iterator[None]:
    """Turn the failure of a disk or an object store, during work on `url`, into a message."""
    try:
        yield
    except Exception as error:
        # Missing credentials and an endpoint that does not answer are no OSError.
        library = type(error).__module__.split(".")[0]
        if not isinstance(error, OSError) and library not in ("botocore", "aiohttp"):
            raise
        raise StoreError(
            redact(f"Storage failed while working on {url}: {error}").rstrip(".")
            + ". Check the free space, permissions and credentials, and repeat the command: "
            "finished blocks are kept."
        ) from error


def is_within(url: str, folder: str) -> bool:
    """Whether `url` is `folder` or lies in it, through whatever links."""
    inner, outer = (os.path.realpath(u) if is_local(u) else u for u in (url, folder))
    return f"{inner}/".startswith(f"{outer.rstrip('/')}/")


def exists(url: str) -> bool:
    fs, path = filesystem(url)
    return bool(fs.exists(path))


def is_file(url: str) -> bool:
    fs, path = filesystem(url)
    return bool(fs.isfile(path))


def children(url: str) -> list[str]:
    """The names in a folder; none if there is no such folder."""
    fs, path = filesystem(url)
    if not fs.isdir(path):
        return []
    return sorted(name.rstrip("/").rsplit("/", 1)[-1] for name in fs.ls(path, detail=False))


def read_file(url: str) -> bytes | None:
    fs, path = filesystem(url)
    try:
        return bytes(fs.cat_file(path))
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return None


def read_json(url: str) -> dict[str, Any] | None:
    """The object in a JSON file; None if the file is absent or holds anything else."""
    try:
        content = json.loads(read_file(url) or b"null")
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
        (os.replace if is_local(url) else fs.mv)(partial, path)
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


def remove(url: str) -> None:
    """Delete a file or folder if it is there."""
    fs, path = filesystem(url)
    if not fs.exists(path):
        return
    if is_local(url) and Path(path).is_symlink():
        Path(path).unlink()
    else:
        fs.rm(path, recursive=True)


def holds_files(url: str) -> bool:
    """Whether `url` is a file, or a folder with any in it but those of interrupted writes."""
    fs, path = filesystem(url)
    return any(not name.endswith(".partial") for name in fs.find(path))


def remove_partial_files(folder: str, pattern: str = "**/*") -> None:
    """Delete what killed writers left behind. An object store never shows half a file."""
    for file in Path(folder).glob(f"{pattern}.partial") if is_local(folder) else ():
        file.unlink(missing_ok=True)


def move_store(url: str, destination: str) -> None:
    """Put a finished store in place of another. If this is cut short, it can be repeated."""
    remove(f"{destination}/zarr.json")
    remove(destination)
    (fs, source), (_, target) = filesystem(url), filesystem(destination)
    if is_local(url):
        fs.mv(source, target, recursive=True)
        return
    # The root metadata, which marks a store as finished, arrives last and leaves first.
    root = f"{source}/zarr.json"
    for files in ([file for file in fs.find(source) if file != root], [root]):
        fs.copy(files, [target + file.removeprefix(source) for file in files])
    fs.rm_file(root)
    remove(url)


def free_bytes(url: str) -> int | None:
    """Free space where `url` is or would be; None for an object store."""
    if not is_local(url):
        return None
    path = Path(absolute(url))
    return shutil.disk_usage(next(p for p in (path, *path.parents) if p.exists())).free
