"""Time the table reader, and measure its memory, on a long table in shuffled and sorted order.

    python benchmarks/ingest.py --rows 50000000

Each measurement runs in a process of its own. The yardstick is a plain pyarrow read of the same
file, which holds the whole table in memory and neither checks nor reshapes it.
"""

import argparse
import math
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from dcf.ingest.table import scan_table
from dcf.options.table import TableOptions

TIMES = 50
CHUNK_ROWS = 1_000_000
READ_CELLS = 250_000


def chunks(rows: int, shuffled: bool, text_ids: bool) -> Iterator[pa.Table]:
    """Every cell once. A stride that is coprime to `rows` scatters them without holding them."""
    random = np.random.default_rng(0)
    stride = int(rows * 0.618) if shuffled else 1
    while math.gcd(stride, rows) != 1:
        stride += 1
    for start in range(0, rows, CHUNK_ROWS):
        cell = np.arange(start, min(rows, start + CHUNK_ROWS)) * stride % rows
        unit, when = np.divmod(random.permutation(cell) if shuffled else cell, TIMES)
        yield pa.table(
            {
                "unit": np.char.add("user-", unit.astype(str)) if text_ids else unit,
                "time": when,
                "treatment": random.integers(0, 2, len(cell)),
                "outcome": random.normal(size=len(cell)).round(6),
            }
        )


def write(path: Path, rows: int, shuffled: bool, text_ids: bool) -> None:
    tables = chunks(rows, shuffled, text_ids)
    first = next(tables)
    writer = pyarrow.csv.CSVWriter if path.suffix == ".csv" else pyarrow.parquet.ParquetWriter
    with writer(path, first.schema) as file:
        file.write_table(first)
        for table in tables:
            file.write_table(table)


def ingest(path: Path) -> int:
    with scan_table(path, TableOptions.parse({})) as table:
        step = READ_CELLS // TIMES
        blocks = (table.read(start, start + step) for start in range(0, table.axes.shape[0], step))
        return sum(int(np.count_nonzero(block.treatment >= 0)) for block in blocks)


def plain_read(path: Path) -> int:
    read = pyarrow.csv.read_csv if path.suffix == ".csv" else pyarrow.parquet.read_table
    return len(read(path))


def timed(read: Callable[[Path], int], path: Path, rows: int) -> tuple[float, float]:
    """Seconds, and the peak resident memory of this process in GB."""
    start = time.perf_counter()
    if (found := read(path)) != rows:
        raise RuntimeError(f"{read.__name__} found {found:,} of {rows:,} rows")
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=50_000_000)
    rows = parser.parse_args().rows
    print(f"{rows:,} rows, {TIMES} times\n")
    print("| Table | Seconds | Million rows/s | Peak GB | Times a plain read |")
    print("|---|---|---|---|---|")
    cases = [
        ("Parquet, sorted", "parquet", False, False),
        ("Parquet, shuffled", "parquet", True, False),
        ("CSV, sorted", "csv", False, False),
        ("CSV, shuffled, text ids", "csv", True, True),
    ]
    with (
        tempfile.TemporaryDirectory() as folder,
        multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as fresh,
    ):
        for name, suffix, shuffled, text_ids in cases:
            path = Path(folder, f"table.{suffix}")
            fresh.apply(write, (path, rows, shuffled, text_ids))
            plain, _ = fresh.apply(timed, (plain_read, path, rows))
            seconds, peak = fresh.apply(timed, (ingest, path, rows))
            path.unlink()
            print(
                f"| {name} | {seconds:.1f} | {rows / seconds / 1e6:.1f} | {peak:.2f} "
                f"| {seconds / plain:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
