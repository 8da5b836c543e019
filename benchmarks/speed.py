"""The whole default command against the dense floor, and on small and tie-heavy trials.

python -m benchmarks.speed [--units 40000] [--tied TABLE --unit C --time C ...]
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

from benchmarks import measure
from benchmarks.measure import analysed, show, simulated

_WARM_PROCESS = """
import sys, time, dcf
seconds = []
for repeat in range(4):
    start = time.perf_counter()
    dcf.run(sys.argv[1], f"{sys.argv[2]}/warm-{repeat}", quiet=True)
    seconds.append(time.perf_counter() - start)
print(sorted(seconds[1:])[1])
"""


def exact(folder: Path, units: int) -> None:
    trial = simulated(folder, units, 256)
    before = measure.product_rate()
    two = analysed(trial, folder / "two", "--workers", 2, "--memory-limit", "2GB")
    rate = max(before, measure.product_rate())
    floor = measure.dense_floor(units, 256, 2, rate)
    show("Dense floor", f"{floor:.1f} s at {rate / 1e9:.0f} GFLOP/s")
    show(f"Exact, {units:,} × 256", f"{two.seconds:.1f} s, {two.seconds / floor:.2f} of the floor")
    show("Seconds by stage", measure.stage_seconds(folder / "two"))
    show("Peak memory of a worker", f"{two.worker_bytes / 1e9:.2f} GB")
    one = analysed(trial, folder / "one", "--workers", 1, "--memory-limit", "2GB")
    gain = rate / measure.product_rate(1)
    show("Two workers against one", f"{one.seconds / two.seconds:.2f}; a product gains {gain:.2f}")


def ties(folder: Path, table: list[str]) -> None:
    """A given table, or else counts that are 96% zeros, against continuous data of its shape."""
    tied = folder / "tied.zarr"
    if table:
        measure.dcf("ingest", *table, "--out", tied, "--quiet")
    else:
        trial = xr.open_zarr(simulated(folder, 7785, 72), consolidated=False)
        counts = np.random.default_rng(0).poisson(0.04, trial.outcome.shape)
        rows = trial[["treatment"]].assign(outcome=(("unit", "time"), counts)).to_dataframe()
        rows.reset_index().to_parquet(folder / "tied.parquet")
        measure.dcf("ingest", folder / "tied.parquet", "--out", tied, "--quiet")
    smooth = simulated(folder, *xr.open_zarr(tied, consolidated=False).outcome.shape)
    slow, fast = (analysed(t, folder / f"of-{t.stem}").seconds for t in (tied, smooth))
    show("Tie-heavy against continuous", f"{slow:.1f} s against {fast:.1f} s, {slow / fast:.2f}")


def small(folder: Path) -> None:
    trial = simulated(folder, 512, 128)
    whole = np.median([analysed(trial, folder / f"small-{k}").seconds for k in range(3)])
    show("512 × 128, whole command", f"{whole:.1f} s")
    show("512 × 128, warm process", f"{measure.python(_WARM_PROCESS, trial, folder):.2f} s")
    show("`dcf --help`", f"{np.median([measure.dcf('--help').seconds for _ in range(5)]):.2f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=40_000)
    parser.add_argument("--tied", nargs=argparse.REMAINDER, default=[])
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        measure.warm_up(folder)
        exact(folder, arguments.units)
        ties(folder, arguments.tied)
        small(folder)


if __name__ == "__main__":
    main()
