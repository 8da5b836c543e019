import pytest


@pytest.fixture
def save(tmp_path):
    def save(content, name="log.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture
def tiny_buffers(monkeypatch):
    """Make a table of a few rows take the path of one that is larger than memory."""
    for name, size in {
        "formats.delimited.BLOCK_BYTES": 64,
        "formats.delimited.HEAD_BYTES": 512,
        "formats.piece.BATCH_ROWS": 4,
        "formats.parts.PART_BYTES": 512,
        "formats.frames.PIECE_ROWS": 5,
        "bands.BAND_CELLS": 12,
        "bands.TASK_ROWS": 9,
        "dictionaries.WAITING_ENTRIES": 7,
        "bands.HELD_ROWS": 3,
        "spill.MEMORY_BYTES": 100,
    }.items():
        monkeypatch.setattr(f"dcf.ingest.{name}", size)
