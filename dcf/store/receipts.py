"""The small results of finished tasks, kept until their stage is done so that it can resume."""

import io
import zipfile
from collections.abc import Mapping

import numpy as np

from dcf.store.files import read_file, write_file


def save_receipt(arrays: Mapping[str, np.ndarray], url: str) -> Mapping[str, np.ndarray]:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    write_file(url, buffer.getvalue())
    return arrays


def load_receipt(url: str) -> dict[str, np.ndarray] | None:
    """The arrays, or None if the file is missing or fails its checksums."""
    try:
        with np.load(io.BytesIO(read_file(url) or b""), allow_pickle=False) as archive:
            return dict(archive)
    except (OSError, ValueError, EOFError, NotImplementedError, RuntimeError, zipfile.BadZipFile):
        return None
