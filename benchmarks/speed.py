"""Whole commands against the release, which is taken from git and timed in the same run.

python -m benchmarks.speed [exact] [million] [small] [first] [ties] [--size 0.1]

Kernels are cached, but for `first`. benchmarks.peers has KNNImputer, and benchmarks.ingest tables.
"""

import argparse
import shutil
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import pyarrow as pa
import pyarrow.csv

from benchmarks import measure
from benchmarks.measure import Version, show

NN = "--method", "nn"


def against(name: str, seconds: float, released: float) -> None:
    show(name, f"{seconds:.1f} s against {released:.1f} s, {seconds / released:.2f}")


def in_turn(timed: Callable[[Version], float], *versions: Version) -> list[float]:
    """Each version's median of three, alternating so that a busy spell falls on both."""
    runs = [[timed(version) for version in versions] for _ in range(3)]
    return [median(seconds) for seconds in zip(*runs, strict=True)]


def exact(now: Version, old: Version, size: float) -> None:
    units = int(40_000 * size)
    now.warm_up(*NN)
    old.warm_up(*NN)
    found, released = (v.analysed(v.simulated(units, 256), *NN) for v in (now, old))
    against(f"`--method nn`, exact, {units:,} × 256", found.seconds, released.seconds)
    show("Seconds by stage; peak memory", f"{now.stages()}; {found.peak}")
    rate = measure.product_rate()
    floor = measure.dense_floor(units, 256, 2, rate)
    show("Share of the dense floor", f"{found.seconds / floor:.2f}, at {rate / 1e9:.0f} GFLOP/s")


def million(now: Version, old: Version, size: float) -> None:
    units = int(1_000_000 * size)
    now.warm_up()
    old.warm_up()
    found = now.analysed(now.simulated(units, 128))
    stages = now.stages()
    shutil.rmtree(now.out)
    released = old.analysed(old.simulated(units, 128), "--donors", 4096)
    shutil.rmtree(old.out)
    against(f"The default, {units:,} × 128", found.seconds, released.seconds)
    show("Seconds by stage; peak memory", f"{stages}; {found.peak}")


def small(now: Version, old: Version, size: float) -> None:
    def timed(version: Version) -> float:
        return version.analysed(version.simulated(512, 128)).seconds

    timed(now), timed(old)
    against("The default, 512 × 128", *in_turn(timed, now, old))
    show("`dcf --help`", f"{median(now.dcf('--help').seconds for _ in range(5)):.2f} s")


def first(now: Version, old: Version, size: float) -> None:
    def compiling(version: Version, units: int) -> float:
        trial = version.simulated(units, 128)
        with tempfile.TemporaryDirectory() as cache:
            empty, filled = (version.analysed(trial, NUMBA_CACHE_DIR=cache) for _ in range(2))
        return empty.seconds - filled.seconds

    # A small trial is searched by the plain definition, and needs few of the kernels.
    for units in (512, 2048):
        timed = partial(compiling, units=units)
        against(f"What a first run adds, {units:,} × 128", *in_turn(timed, now, old))


def _write_days(folder: Path, days: int, units: int, draw: Callable[[int], np.ndarray]) -> None:
    rng = np.random.default_rng(1)
    folder.mkdir()
    for day in range(days):
        columns = {"unit": np.arange(units), "time": np.full(units, day)}
        columns |= {"treatment": rng.integers(0, 2, units), "outcome": draw(units)}
        pyarrow.csv.write_csv(pa.table(columns), folder / f"day-{day:03}.csv")


def ties(now: Version, old: Version, size: float) -> None:
    """Counts that are 96% zeros, against continuous outcomes of the same shape."""
    units, rng, tied = int(8000 * size), np.random.default_rng(0), now.folder / "tied"
    _write_days(tied, 72, units, lambda n: rng.poisson(0.04, n))
    now.dcf("ingest", tied, "--out", tied.with_suffix(".zarr"), "--quiet")
    trials = tied.with_suffix(".zarr"), now.simulated(units, 72)
    seconds = [min(now.analysed(trial, *NN).seconds for _ in range(2)) for trial in trials]
    against("`--method nn`, tie-heavy counts against continuous outcomes", *seconds)


ROWS = {row.__name__: row for row in (exact, million, small, first, ties)}


def main() -> None:
    arguments = measure.chosen_rows(argparse.ArgumentParser(description=__doc__), ROWS)
    with tempfile.TemporaryDirectory() as scratch:
        now, old = measure.working_tree(Path(scratch)), measure.release(Path(scratch))
        for name in arguments.rows:
            ROWS[name](now, old, arguments.size)


if __name__ == "__main__":
    main()
