"""A digest of a table's content, to tell whether it has changed."""

import hashlib
from typing import Any

import pandas as pd

from dcf.ingest.formats.frames import is_frame, partitions, with_index_columns
from dcf.ingest.formats.sources import hive_partitions, list_files, reading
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
        for part in partitions(frame):
            digest.update(_row_hashes(part))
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
                content = file_digest.hexdigest()
        digest.update(repr((content, hive_partitions(files.name(path)))).encode())
    return digest.hexdigest()


def _row_hashes(frame: pd.DataFrame) -> bytes:
    try:
        hashes = pd.util.hash_pandas_object(frame, index=False)
    except TypeError:  # A column holds lists or dicts.
        hashes = pd.util.hash_pandas_object(frame.astype(str), index=False)
    return hashes.to_numpy().tobytes()
