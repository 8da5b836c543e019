"""What a source holds, and digests of its content that tell whether it has changed."""

import hashlib
import os
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any

import dask
import pandas as pd
from dask.system import CPU_COUNT

from dcf.core.errors import InputError
from dcf.ingest.formats.faults import reading
from dcf.ingest.formats.frames import is_frame, with_index_columns
from dcf.ingest.formats.listing import FileListing, hive_partitions, list_files
from dcf.store.files import absolute, each, filesystem, is_local

_CONTENT_TAGS = ("ETag", "etag", "md5Hash", "crc32c")
_TIMES = ("generation", "mtime", "LastModified", "last_modified", "created")
SETTLING_SECONDS = 2.5
"""Some disks tell time in steps of 2 s, so a younger file could change and keep its times."""
_PARTITIONS_AT_ONCE = 4 * CPU_COUNT


@dataclass(frozen=True)
class FileState:
    """A file as it was at one moment."""

    source: str
    path: str
    name: str
    size: int = 0
    stamp: str = ""
    """Any write changes it, and it is the same on every machine that shares the file."""
    seal: str = ""
    """If this is not blank, the file has the same content for as long as it has the same seal."""
    digest: str = ""

    def now(self) -> "FileState":
        """The file's state at present. It has a digest only if the storage gives one."""
        if is_local(self.source):
            found = os.stat(self.path)
            # A program can put back the time of the last write, but not that of the last change.
            stamp = f"{found.st_size} {found.st_mtime_ns} {found.st_ctime_ns}"
            settled = time.time() - max(found.st_mtime, found.st_ctime) > SETTLING_SECONDS
            seal = f"{stamp} {found.st_ino} {self.path}" if settled else ""
            return replace(self, size=found.st_size, stamp=stamp, seal=seal, digest="")
        info = filesystem(self.source)[0].info(self.path)
        tag = next((f"{info[key]} {info['size']}" for key in _CONTENT_TAGS if info.get(key)), "")
        stamp = tag or " ".join(str(info.get(key)) for key in ("size", *_TIMES))
        return replace(self, size=info.get("size") or 0, stamp=stamp, seal="", digest=tag)


@dataclass(frozen=True)
class Contents:
    source: Any
    listing: FileListing | None = None
    """None for a dataframe."""
    files: list[FileState] = field(default_factory=list)
    fingerprint: str = ""
    """Follows the content, and not its names or times. Blank until it is `identified`."""
    lengths: tuple[int, ...] = ()
    """Of a dataframe's partitions, once it is identified."""


def contents_of(source: Any) -> Contents:
    """What `source` holds now, found without reading it."""
    if is_frame(source):
        return Contents(source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"Cannot read a table from a {type(source).__name__}. Give a path, a URL, or a "
            "pandas, Dask, polars or pyarrow table."
        )
    listing, url = list_files(source), absolute(source)

    def state(path: str) -> FileState:
        with reading(listing.name(path)):
            return FileState(url, path, listing.name(path)).now()

    return Contents(source, listing, each(url, state, listing.paths))


def identified(contents: Contents, known: Mapping[str, str]) -> Contents:
    """`contents` with their digests. A file is not read if its seal is among the `known` ones."""
    if contents.listing is None:
        return _identified_frame(contents)

    def digested(file: FileState) -> FileState:
        return replace(file, digest=file.digest or known.get(file.seal) or _digest(file))

    pool = ThreadPoolExecutor(CPU_COUNT)
    try:
        files = list(pool.map(digested, contents.files))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    described = "".join(repr((file.digest, hive_partitions(file.name))) for file in files)
    return replace(
        contents, files=files, fingerprint=hashlib.sha256(described.encode()).hexdigest()
    )


def _digest(file: FileState) -> str:
    digest = hashlib.sha256()
    with reading(file.path), filesystem(file.source)[0].open(file.path) as stream:
        while block := stream.read(2**20):
            digest.update(block)
        if stream.tell() < file.size and not is_local(file.source):
            raise ConnectionError("the transfer ended early")
    return digest.hexdigest()


def _identified_frame(contents: Contents) -> Contents:
    frame = with_index_columns(contents.source)
    digest = hashlib.sha256(
        repr([(str(n), str(kind)) for n, kind in frame.dtypes.items()]).encode()
    )
    orders: set[str] = set()
    lengths = []
    for rows, hashes, chosen in _hashed_partitions(frame):
        lengths.append(rows)
        digest.update(hashes)
        orders |= chosen
    digest.update("".join(sorted(orders)).encode())
    return replace(contents, fingerprint=digest.hexdigest(), lengths=tuple(lengths))


def _hashed_partitions(frame: Any) -> Iterator[tuple[int, bytes, set[str]]]:
    """A Dask frame's partitions are hashed where they are."""
    if isinstance(frame, pd.DataFrame):
        yield _hashed(frame)
        return
    tasks = [*map(dask.delayed(_hashed), frame.to_delayed())]
    for start in range(0, len(tasks), _PARTITIONS_AT_ONCE):
        yield from dask.compute(*tasks[start : start + _PARTITIONS_AT_ONCE])


def _hashed(frame: pd.DataFrame) -> tuple[int, bytes, set[str]]:
    return len(frame), _row_hashes(frame), set(_chosen_orders(frame))


def _chosen_orders(frame: pd.DataFrame) -> Iterator[str]:
    """The order of categories sets the control arm, and the rows' hashes do not show it."""
    for name, kind in frame.dtypes.items():
        if isinstance(kind, pd.CategoricalDtype) and not kind.categories.is_monotonic_increasing:
            yield repr((str(name), kind.categories.tolist(), kind.ordered))


def _row_hashes(frame: pd.DataFrame) -> bytes:
    try:
        hashes = pd.util.hash_pandas_object(frame, index=False)
    except (TypeError, NotImplementedError):  # A column holds lists or dicts.
        # pandas 2 cannot make text of Arrow's lists but by way of Python's.
        kinds = frame.dtypes.items()
        nested = {n: object for n, k in kinds if isinstance(k, pd.ArrowDtype) and k.kind == "O"}
        hashes = pd.util.hash_pandas_object(frame.astype(nested).astype(str), index=False)
    return hashes.to_numpy().tobytes()
