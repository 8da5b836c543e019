"""Digests of what a source holds, which tell whether it has changed."""

import hashlib
import os
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import dask
import pandas as pd
from dask.system import CPU_COUNT

from dcf.core.errors import InputError
from dcf.ingest.formats.faults import reading
from dcf.ingest.formats.frames import is_frame, with_index_columns
from dcf.ingest.formats.listing import Contents, FileState, hive_partitions, list_files
from dcf.store.files import filesystem, is_local

_PARTITIONS_AT_ONCE = 4 * CPU_COUNT


def contents_of(source: Any) -> Contents:
    """What `source` holds now, found without reading it."""
    if is_frame(source):
        return Contents(source, "frame")
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"Cannot read a table from a {type(source).__name__}. Give a path, a URL, or a "
            "pandas, Dask, polars or pyarrow table."
        )
    return list_files(source)


def identified(contents: Contents, known: Mapping[str, str]) -> Contents:
    """`contents` with their digests. A file is not read if its seal is among the `known` ones."""
    if contents.kind == "frame":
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
