"""A digest of a table's content, to tell whether it has changed."""

import hashlib
from collections.abc import Iterator
from typing import Any

import pandas as pd

from dcf.ingest.formats.faults import reading
from dcf.ingest.formats.frames import is_frame, partitions, with_index_columns
from dcf.ingest.formats.listing import hive_partitions, list_files
from dcf.store.files import is_local

_CONTENT_TAGS = ("ETag", "etag", "md5Hash", "crc32c")


def table_fingerprint(source: Any) -> str:
    """A hex digest that follows the content of `source`, not its name or modification time."""
    digest = hashlib.sha256()
    if is_frame(source):
        frame = with_index_columns(source)
        digest.update(
            repr([(str(name), str(kind)) for name, kind in frame.dtypes.items()]).encode()
        )
        orders: set[str] = set()
        for part in partitions(frame):
            digest.update(_row_hashes(part))
            orders.update(_chosen_orders(part))
        digest.update("".join(sorted(orders)).encode())
        return digest.hexdigest()
    files = list_files(source)
    for path in files.paths:
        with reading(path):
            info = {} if is_local(source) else files.fs.info(path)
            if tag := next((info[key] for key in _CONTENT_TAGS if info.get(key)), None):
                content = f"{tag} {info['size']}"
            else:
                with files.fs.open(path) as stream:
                    file_digest = hashlib.sha256()
                    while block := stream.read(2**22):
                        file_digest.update(block)
                    if stream.tell() < (info.get("size") or 0):
                        raise ConnectionError("the transfer ended early")
                content = file_digest.hexdigest()
        digest.update(repr((content, hive_partitions(files.name(path)))).encode())
    return digest.hexdigest()


def _chosen_orders(frame: pd.DataFrame) -> Iterator[str]:
    """The order of categories sets the control arm, and the rows' hashes do not show it."""
    for name, kind in frame.dtypes.items():
        if isinstance(kind, pd.CategoricalDtype) and not kind.categories.is_monotonic_increasing:
            yield repr((str(name), kind.categories.tolist(), kind.ordered))


def _row_hashes(frame: pd.DataFrame) -> bytes:
    try:
        hashes = pd.util.hash_pandas_object(frame, index=False)
    except (TypeError, NotImplementedError):  # A column holds lists or dicts.
        hashes = pd.util.hash_pandas_object(frame.astype(str), index=False)
    return hashes.to_numpy().tobytes()
