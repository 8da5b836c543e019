"""The whole default command against scikit-learn's KNNImputer and nsquared.

    pip install scikit-learn nsquared
    python -m benchmarks.peers [--knn-units 16384]

The peers are timed on arrays already in memory, with no tuning, intervals or output.
"""

import argparse
import tempfile
from pathlib import Path

from benchmarks import measure
from benchmarks.measure import analysed, show, simulated

_ARMS = """
import sys, time, numpy as np, xarray as xr
trial = xr.open_zarr(sys.argv[1], consolidated=False)
arms = [trial.outcome.where(trial.treatment == arm).values for arm in (0, 1)]
"""
_KNN = """
from sklearn.impute import KNNImputer
start = time.perf_counter()
for y in arms:
    KNNImputer().fit_transform(y)
print(time.perf_counter() - start)
"""
# nsquared keeps a row's distances for all of its cells, so whole rows are the fair sample.
_NSQUARED = """
from nsquared import row_row
rows = np.random.default_rng(0).choice(len(arms[0]), int(sys.argv[2]), replace=False)
start = time.perf_counter()
for y in arms:
    imputer, seen = row_row(0.025, is_percentile=False), (~np.isnan(y)).astype(int)
    for row in rows:
        for column in range(y.shape[1]):
            imputer.impute(row, column, y, seen)
print((time.perf_counter() - start) / len(rows) * len(arms[0]))
"""


def compare(folder: Path, name: str, units: int, code: str, *arguments: object) -> None:
    trial = simulated(folder, units, 256)
    ours = analysed(trial, folder / name).seconds
    theirs = measure.python(_ARMS + code, trial, *arguments)
    show(f"{name}, {units:,} × 256", f"{theirs:,.0f} s against {ours:.1f} s, {theirs / ours:,.0f}×")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--knn-units", type=int, default=16_384)
    parser.add_argument("--nsquared-rows", type=int, default=4)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        measure.warm_up(folder)
        compare(folder, "nsquared", 4096, _NSQUARED, arguments.nsquared_rows)
        compare(folder, "KNNImputer", arguments.knn_units, _KNN)


if __name__ == "__main__":
    main()
