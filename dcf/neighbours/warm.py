"""Compiling the search ahead of a cluster's workers, each of which would otherwise do it unseen."""

import numpy as np

from dcf.neighbours.distance import Histories, Metric, pairwise_distances
from dcf.neighbours.search import DonorBlock, Search

_UNITS = 1088
"""The least whole panels that the search does not treat as small."""


def compile_kernels() -> None:
    """Search a made-up block, which leaves the loops of a large run in the cache."""
    ids, outcome = np.arange(_UNITS), np.random.default_rng(0).random((_UNITS, 64))
    units = Histories(outcome)
    eta = np.quantile(pairwise_distances(units.take(slice(1)), units, Metric()), 0.05)
    block = DonorBlock(ids, units, outcome)
    Search(ids, units, lambda: [block], Metric(), outcome[0]).means(np.array([eta]))
