"""The mean score of each unit and of each time, and the running mean over times."""

from collections.abc import Mapping

import numpy as np

from dcf.core.reduction import Arrays
from dcf.effects.groups import Estimate, Grouping

_MOST_CLUSTERS = 128
"""At each time. More are merged, so that a block's sums stay far smaller than its cells."""
_PRIOR_OUTCOMES = 30
"""A line of a rare event may show no noise at all, and borrows this much from the others."""
_FIRST_LOOK = 10
"""Outcomes in each arm before the running interval starts, as fewer say little of the variance."""
_TIGHTEST = 3.0
"""ρ over the first look's V. A smaller ρ is narrower at first, and wider ever after."""


def _of_totals(mass: np.ndarray, total: np.ndarray) -> np.ndarray:
    """`tallies.moments` of each line's groups, from (groups, lines) totals Σw and Σwz."""
    terms = mass > 0, mass, total, mass**2, mass * total, total**2
    return np.array([term.sum(axis=0) for term in terms])


def _mean(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """m = Σwz/Σw, and its variance Σw²(z − m)²/(Σw)² · n/(n − 1), with n Kish's effective count."""
    _, mass, total, masses, product, squares = moments
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = total / mass
        deviations = np.maximum(squares - 2 * mean * product + mean**2 * masses, 0)
        return mean, np.where(moments[0] > 1, deviations / (mass**2 - masses), np.nan)


def unit_sums(moments: np.ndarray, support: np.ndarray, overlap: int) -> Arrays:
    """From `tallies.moments`. `support` is (units,) outcomes in the arm that has fewest."""
    mean, variance = _mean(moments[:6])
    return {
        "unit_mean": mean,
        "unit_variance": overlap * variance,
        "unit_count": moments[0].astype(np.int32),
        "unit_support": support.astype(np.int32),
    }


def cluster_sums(values: np.ndarray, weight: np.ndarray, grouping: Grouping) -> np.ndarray:
    """(2, clusters, times) Σw and Σwz of (units, times) values z, where they are not NaN."""
    parts = (np.where(np.isnan(values), 0.0, x) for x in (weight, weight * values))
    return np.array([grouping.by_cluster(x, _MOST_CLUSTERS) for x in parts])


def _steadied(variance: np.ndarray, count: np.ndarray, support: np.ndarray) -> np.ndarray:
    """Variances of means, with the small ones drawn up towards what all lines show for a cell."""
    by_cell, known = variance * count, ~np.isnan(variance)
    pooled = (by_cell[known] @ count[known]) / max(count[known].sum(), 1)
    drawn = (support * by_cell + _PRIOR_OUTCOMES * pooled) / (support + _PRIOR_OUTCOMES)
    return np.maximum(by_cell, drawn) / np.maximum(count, 1)


def by_unit(sums: Mapping[str, np.ndarray], discrete: bool) -> Estimate:
    variance, support = sums["unit_variance"], sums["unit_support"]
    if discrete:
        variance = _steadied(variance, sums["unit_count"], support)
    return Estimate.of(sums["unit_mean"], variance, support - 1)


def by_time(sums: Mapping[str, np.ndarray], support: np.ndarray, discrete: bool) -> Estimate:
    moments = sums["time_moments"]
    if "time_clusters" in sums:
        moments = _of_totals(*sums["time_clusters"])
    mean, variance = _mean(moments)
    if discrete:
        variance = _steadied(variance, sums["time_moments"][0], support)
    return Estimate.of(mean, variance, np.minimum(support, moments[0]) - 1)


def with_clusters(found: Estimate, sums: Mapping[str, np.ndarray]) -> Estimate:
    """Means by time that took units as independent, with the variance that clusters add to ψ's."""
    clusters = _of_totals(*sums["time_clusters"])
    added = np.fmax(_mean(clusters)[1] - _mean(sums["time_moments"])[1], 0)
    return Estimate.of(found.value, found.se**2 + added, np.minimum(found.freedom, clusters[0] - 1))


def over_times_too(overall: Estimate, sums: Mapping[str, np.ndarray]) -> Estimate:
    """The two-way variance V(units) + V(times) − V(cells), from one that is over units alone."""
    moments = sums["time_moments"]
    times = _mean(_of_totals(*moments[1:3, :, None]))[1][0]
    cells = _mean(moments.sum(axis=1, keepdims=True))[1][0]
    variance = np.max([overall.se**2 + times - cells, overall.se**2, times, cells])
    freedom = np.minimum(overall.freedom, np.count_nonzero(moments[0]) - 1)
    return Estimate.of(overall.value, variance, freedom)


def squared_noise(noise: np.ndarray) -> np.ndarray:
    """(times,) squared corrections, from those or from their (clusters, times) totals."""
    return noise if noise.ndim == 1 else np.square(noise).sum(axis=0)


def running(
    sums: Mapping[str, np.ndarray], support: np.ndarray, alpha: float, overlap: int = 1
) -> Arrays:
    """The mean contrast over the n cells up to each time, with ends that hold at all times at once.

    They are ± √((V + ρ)·log((V + ρ)/(ρ·α²)))/n, where V adds up the squared corrections, and ρ is
    fixed at the first look (Robbins 1970; Waudby-Smith et al. 2024). `support` is (2, times)
    outcomes in the two arms. A draw that enters `overlap` cells counts that many times in V.
    """
    spread = overlap * np.cumsum(squared_noise(sums["time_noise"]))
    mass, total = np.cumsum(sums["time_moments"][1:3], axis=1)
    begun = (np.cumsum(support, axis=1).min(axis=0) >= _FIRST_LOOK) & (spread > 0)
    rho = _TIGHTEST * spread[begun.argmax()]
    with np.errstate(divide="ignore", invalid="ignore"):
        half = np.sqrt((spread + rho) * np.log((spread + rho) / (rho * alpha**2))) / mass
        mean, half = total / mass, np.where(begun, half, np.nan)
    return {"": mean, "_lower": mean - half, "_upper": mean + half}
