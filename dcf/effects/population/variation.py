"""How an effect differs between units, and between the levels of a category."""

from collections.abc import Mapping

import numpy as np
from scipy.special import stdtr

from dcf.core.reduction import Arrays
from dcf.effects.groups import Estimate, Grouping, Totals

_PRIOR_CELLS = 10
"""A unit's own variance is itself noisy, so for shrinking it is drawn towards the common one."""


def between_units(sums: Mapping[str, np.ndarray], overall: Estimate, least: int = 0) -> Arrays:
    """The sd τ of the units' true effects, its one-sided p-value, and the shrunk effects.

    With m a unit's mean contrast and v its variance, (m − overall)² − v is the mean product of the
    unit's contrasts at two different times. Noise that is unpredictable from the past gives that a
    mean of 0 however it is distributed. τ² is its average with weights mass·(n − 1), and a unit's
    effect is shrunk by τ²/(τ² + v). Only units with `least` outcomes in each arm enter τ².
    """
    mean, variance, count = sums["unit_mean"], sums["unit_variance"], sums["unit_count"]
    used = ~np.isnan(variance) & (sums["unit_mass"] > 0) & (sums["unit_support"] >= least)
    if np.isnan(overall.se) or not (used & (sums["unit_support"] > 0)).any():
        return no_spread(len(mean))
    weight = sums["unit_mass"][used] * (count[used] - 1.0)
    # Deviations from the estimated mean are too small by that mean's variance.
    excess = (mean[used] - overall.value) ** 2 - variance[used] + overall.se**2
    columns = np.column_stack([weight, weight * excess])
    cluster = sums["unit_cluster"][used] if "unit_cluster" in sums else None
    grouping = Grouping(cluster, 0 if cluster is None else int(cluster.max()) + 1)
    totals = Totals(grouping.sums(columns), ("weight", "excess"))
    found = totals.estimate(totals["excess"] / totals["weight"], totals.groups("weight"))
    spread = max(float(found.value), 0.0)
    del weight, excess, columns  # The dcf process is at its largest here.

    by_cell = variance * count
    pooled = np.average(by_cell[used], weights=count[used])
    own = np.where(used, by_cell * (count - 1), 0.0)
    with np.errstate(divide="ignore", invalid="ignore"):
        noise = (own + _PRIOR_CELLS * pooled) / (count - 1 + _PRIOR_CELLS) / count
        kept = spread / (spread + noise) if spread else 0.0
        p = stdtr(found.freedom, -found.value / found.se)
    shrunk = overall.value + np.where(used | (least == 0), kept, 0.0) * (mean - overall.value)
    return {"effect_sd": np.sqrt(spread), "effect_sd_p": p, "effect_by_unit_shrunk": shrunk}


def no_spread(units: int) -> Arrays:
    """What `between_units` gives where the design cannot tell."""
    unknown = np.array(np.nan)
    shrunk = np.full(units, np.nan)
    return {"effect_sd": unknown, "effect_sd_p": unknown, "effect_by_unit_shrunk": shrunk}


def level_sums(
    contrast: np.ndarray,
    weight: np.ndarray,
    seen: tuple[np.ndarray, np.ndarray],
    codes: np.ndarray,
    levels: int,
    grouping: Grouping,
) -> Arrays:
    """Of a (units, times) contrast, NaN where there is none, by `codes` (−1 for missing).

    `seen` holds where each of the two arms has an outcome.
    """
    # A rollout has no contrast at its control cells, which support the level all the same.
    support = [np.bincount(codes[cells] + 1, minlength=levels + 1)[1:] for cells in seen]
    units, codes = len(codes), np.where(np.isnan(contrast), -1, codes)
    place = (np.arange(units)[:, None] * (levels + 1) + codes + 1).ravel()
    columns = [
        np.bincount(place, x.ravel(), units * (levels + 1)).reshape(units, -1)[:, 1:]
        for x in (weight, weight * contrast)
    ]
    return {**grouping.sums(np.hstack(columns)), "support": np.array(support)}


def by_level(sums: Mapping[str, np.ndarray]) -> tuple[Estimate, Estimate]:
    """(levels,) mean contrasts, and their differences from that of the first level with one."""
    support = sums["support"].min(axis=0)
    levels = len(support)
    totals = Totals(sums, range(2 * levels))
    means = [totals[levels + level] / totals[level] for level in range(levels)]
    groups = [min(totals.groups(level), support[level]) for level in range(levels)]
    first = int(np.argmax(np.array(groups) > 0))
    effects = [totals.estimate(*pair) for pair in zip(means, groups, strict=True)]
    differences = [
        totals.estimate(mean - means[first], min(size, groups[first]))
        for mean, size in zip(means, groups, strict=True)
    ]
    return Estimate(*np.array(effects).T), Estimate(*np.array(differences).T)
