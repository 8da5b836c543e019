"""The kernel's two choices on one core: how to screen pairs, and how to sum neighbours.

python -m benchmarks.kernel
"""

import os
import subprocess
import sys
import timeit
from collections.abc import Callable
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import dcf
from benchmarks.measure import ENVIRONMENT, show
from dcf.neighbours.distance import Histories, Metric, pairwise_distances
from dcf.neighbours.fast import sums
from dcf.neighbours.fast.frame import Frame, Narrowed
from dcf.neighbours.fast.screen import pairs_within

UNITS, TIMES = 4096, 256


def per_pair(work: Callable[[], object]) -> str:
    return f"{min(timeit.repeat(work, number=1, repeat=7)) / UNITS**2 * 1e9:.1f} ns a pair"


def main() -> None:
    trial = dcf.simulate(units=UNITS, times=TIMES, policy="per-unit")
    y = trial.outcome.where(trial.treatment == 0).values
    units = Narrowed(Histories(y), Frame.around(y))
    z, seen = np.nan_to_num(units.values), (~np.isnan(y)).astype(np.float32)
    left, right = np.hstack([z**2, seen, -2 * z]), np.hstack([seen, z**2, z])
    out = np.empty((UNITS, UNITS), np.float32)
    show("Distances' numerators alone, by BLAS", per_pair(lambda: np.matmul(left, right.T, out)))
    within = partial(pairs_within, units, units, metric=Metric())
    show("dcf's screen, counts and threshold too", per_pair(lambda: within(np.array([0.02]))))

    distances = pairwise_distances(Histories(y[:200]), Histories(y), Metric())
    moments = sums.empty_moments(UNITS, TIMES, 2)
    for share in (0.05, 0.5, 0.9):
        bits = within(np.nanquantile(distances, [share]))[0]
        for name, sums._DENSE_SHARE in (("picking rows", 2), ("BLAS", 0)):
            add = partial(sums.DonorRows(y, np.float32).add_to, moments, bits)
            show(f"Sums over {share:.0%} of pairs, by {name}", per_pair(add))


if __name__ == "__main__":
    if os.environ.keys() - ENVIRONMENT.keys():  # BLAS reads its pins once, as it loads.
        sys.exit(subprocess.call([sys.executable, "-m", "benchmarks.kernel"], env=ENVIRONMENT))
    with threadpool_limits(1):
        main()
