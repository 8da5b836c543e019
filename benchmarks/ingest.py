"""Time `dcf ingest` on daily CSV files: against the release, on a night's run, and for memory.

    python -m benchmarks.ingest

All are whole commands but the reading, which runs from listing the files to knowing every label.
"""

import argparse
import compileall
import shutil
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from benchmarks.measure import Version, Watched, chosen_rows, python, release, show, working_tree
from dcf.ingest.formats.listing import SETTLING_SECONDS

_READING = """
import sys, time
from dcf.ingest.cache import PartCache, latest_index
from dcf.ingest.formats.fingerprint import contents_of, identified
from dcf.ingest.spill import LocalSpill
from dcf.ingest.table import read_parts
from dcf.options.table import TableOptions
from dcf.execution.executor import Executor, Threads
from dcf.execution.startup import prepare_process

prepare_process()
(logs, own, *earlier), start = sys.argv[1:], time.perf_counter()
contents = identified(contents_of(logs), latest_index(earlier).get("seals", {}))
cache = PartCache(own, earlier)
read_parts(contents, TableOptions.parse({}), Executor(Threads()), LocalSpill(), cache)
print(time.perf_counter() - start)
"""


def write_days(folder: Path, days: Iterable[int], units: int, hard: bool) -> None:
    """If `hard`, ids are text, and each day has another 98% of the units in another order."""
    folder.mkdir(exist_ok=True)
    ids = np.arange(round(units / 0.98) if hard else units)
    names = pa.array(np.char.add("user-", ids.astype(str)) if hard else ids)
    for day in days:
        random, date = np.random.default_rng(day), str(np.datetime64("2024-01-01") + day)
        columns = {
            "unit": names.take(random.permutation(ids)[:units]) if hard else names,
            "time": pa.repeat(date, units),
            "treatment": random.integers(0, 2, units),
            "outcome": random.normal(size=units).round(6),
        }
        plain = pyarrow.csv.WriteOptions(quoting_style="none")
        pyarrow.csv.write_csv(pa.table(columns), folder / f"{date}.csv", plain)


def ingested(version: Version, logs: Path, afresh: bool = True) -> Watched:
    store = version.folder / "trial.zarr"
    for path in (store, version.folder / ".trial.zarr.read") if afresh else ():
        shutil.rmtree(path, ignore_errors=True)
    return version.dcf("ingest", logs, "--out", store, "--overwrite", "--quiet")


def ratio(new: float, old: float, unit: str = "s") -> str:
    return f"{new / old:.2f} ({new:.2f} {unit} against {old:.2f} {unit})"


def speed(now: Version, before: Version, logs: Path, size: float, hard: bool) -> None:
    write_days(logs, range(32), units := int(500_000 * size), hard)
    old, new = ingested(before, logs), ingested(now, logs)
    show(f"32 days of {units:,} rows, to the release", ratio(new.seconds, old.seconds))


def nightly(now: Version, logs: Path, size: float, hard: bool) -> None:
    units = int(160_000 * size)
    write_days(logs, range(10), units, hard)
    tenth = ingested(now, logs)
    write_days(logs, range(10, 99), units, hard)
    time.sleep(SETTLING_SECONDS)  # As a night would; a file that is younger is hashed again.
    full = ingested(now, logs)
    write_days(logs, [99], units, hard)
    reading = []
    for earlier in ([now.folder / ".trial.zarr.read"], []):
        with tempfile.TemporaryDirectory(dir=now.folder) as own:
            reading.append(python(_READING, logs, own, *earlier, PYTHONPATH=str(now.tree)))
    night = ingested(now, logs, afresh=False)
    show(f"1 new day in 100 of {units:,} rows: reading, to all", ratio(reading[0], reading[1]))
    show("The same: the whole command", ratio(night.seconds, full.seconds))
    peaks = full.client_bytes / 1e9, tenth.client_bytes / 1e9
    show("Peak memory for 99 days, to that for 10", ratio(*peaks, "GB"))


def main() -> None:
    kinds = {"integers": "Integer ids, in order", "text": "Text ids, shuffled, 2% absent each day"}
    arguments = chosen_rows(argparse.ArgumentParser(description=__doc__.splitlines()[0]), kinds)
    with tempfile.TemporaryDirectory() as scratch:
        now, before, logs = (
            working_tree(Path(scratch)),
            release(Path(scratch)),
            Path(scratch, "logs"),
        )
        write_days(logs, range(2), 100, False)
        for version in (now, before):
            compileall.compile_dir(version.tree / "dcf", quiet=1)  # As installing does.
            ingested(version, logs)
        for kind in arguments.rows:
            print(f"\n| {kinds[kind]} | Ratio |\n|---|---|")
            shutil.rmtree(logs)
            speed(now, before, logs, arguments.size, kind == "text")
            shutil.rmtree(logs)
            nightly(now, logs, arguments.size, kind == "text")


if __name__ == "__main__":
    main()
