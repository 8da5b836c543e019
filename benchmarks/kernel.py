"""The kernel's choices in CPU time on one core: how to screen pairs, and how to sum neighbours.

python -m benchmarks.kernel
NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES= python -m benchmarks.kernel    # as with AVX2 alone
"""

import os
import subprocess
import sys
import time
import timeit
from collections.abc import Callable
from functools import partial
from statistics import median
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.measure import ENVIRONMENT, show
from dcf.neighbours.distance import Histories, Metric, pairwise_distances
from dcf.neighbours.fast import screen, sums
from dcf.neighbours.fast.frame import Narrowed, Scaling
from tests import trials

UNITS, TIMES = 4096, 256


def per_pair(work: Callable[[], object]) -> str:
    seconds = median(timeit.repeat(work, number=1, repeat=7, timer=time.thread_time))
    return f"{seconds / UNITS**2 * 1e9:.1f} ns a pair"


def main() -> None:
    block, _ = trials.arrays(trials.BASE, units=UNITS, times=TIMES)
    y = np.where(block.treatment == 0, block.outcome, np.nan)
    units = Narrowed(Histories(y), Scaling.around(y))
    z, seen = np.nan_to_num(units.values), (~np.isnan(y)).astype(np.float32)
    left, right = np.hstack([z**2, seen, -2 * z]), np.hstack([seen, z**2, z])
    out = np.empty((UNITS, UNITS), np.float32)
    show("Distances' numerators alone, by BLAS", per_pair(lambda: np.matmul(left, right.T, out)))

    distances = pairwise_distances(Histories(y[:200]), Histories(y), Metric())
    etas = {share: np.nanquantile(distances, [share]) for share in (0.05, 0.5, 0.9)}
    within = partial(screen.pairs_within, units, units, metric=Metric())
    for name, loosest in (("float32", 0), ("16-bit integers", np.inf)):
        with patch.object(screen, "_LOOSEST", loosest):
            show(f"The whole screen, in {name}", per_pair(partial(within, etas[0.05])))

    moments, tally = sums.empty_moments(UNITS, TIMES, 2), sums.empty_counts(1, UNITS, TIMES)
    show("Counts alone", per_pair(partial(sums.add_counts, tally, within(etas[0.05]), y)))
    rows = sums.DonorRows(y, np.zeros(TIMES), np.float32)
    for share, eta in etas.items():
        add = partial(rows.add_to, moments, within(eta)[0])
        for name, dense_share in (("picking rows", 2), ("BLAS", 0)):
            with patch.object(sums, "_DENSE_SHARE", dense_share):
                show(f"Sums over {share:.0%} of pairs, by {name}", per_pair(add))


if __name__ == "__main__":
    if os.environ.keys() - ENVIRONMENT.keys():  # BLAS reads its pins once, as it loads.
        sys.exit(subprocess.call([sys.executable, "-m", "benchmarks.kernel"], env=ENVIRONMENT))
    with threadpool_limits(1):
        main()
