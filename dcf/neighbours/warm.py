"""Compiling the search ahead of a cluster's workers, each of which would otherwise do it unseen."""

import numpy as np

from dcf.neighbours.distance import Histories, Metric, pairwise_distances
from dcf.neighbours.search import DonorBlock, Search


def compile_kernels() -> None:
    """Search a tiny trial, which leaves the loops of an ordinary run in the cache."""
    ids, outcome = np.arange(16), np.random.default_rng(0).random((16, 64))
    units = Histories(outcome)
    eta = np.median(pairwise_distances(units, units, Metric()))
    block = DonorBlock(ids, units, outcome)
    Search(ids, units, lambda: [block], Metric(), outcome[0]).means(np.array([eta]))
