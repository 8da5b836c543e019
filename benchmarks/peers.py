"""The whole `--method nn` command against scikit-learn's KNNImputer and nsquared.

    pip install scikit-learn nsquared
    python -m benchmarks.peers [nsquared] [knn] [--size 0.1]

The peers are timed on arrays already in memory, with no tuning, intervals or output.
"""

import argparse
import tempfile
from pathlib import Path

from benchmarks import measure
from benchmarks.measure import Version, show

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


def compare(now: Version, name: str, units: int, code: str, *arguments: object) -> None:
    trial = now.simulated(units, 256)
    ours = now.analysed(trial, "--method", "nn").seconds
    theirs = measure.python(_ARMS + code, trial, *arguments)
    show(f"{name}, {units:,} × 256", f"{theirs:,.0f} s against {ours:.1f} s, {theirs / ours:,.0f}×")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nsquared-rows", type=int, default=4)
    arguments = measure.chosen_rows(parser, ["nsquared", "knn"])
    with tempfile.TemporaryDirectory() as scratch:
        now = measure.working_tree(Path(scratch))
        now.warm_up("--method", "nn")
        if "nsquared" in arguments.rows:
            compare(now, "nsquared", int(4096 * arguments.size), _NSQUARED, arguments.nsquared_rows)
        if "knn" in arguments.rows:
            compare(now, "KNNImputer", int(16_384 * arguments.size), _KNN)


if __name__ == "__main__":
    main()
