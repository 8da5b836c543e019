"""The paper's population averages, which take a cell's outcome if seen and else its estimate."""

from collections.abc import Mapping

import numpy as np

from dcf.inference import two_way
from dcf.inference.cells import Source
from dcf.inference.groups import Arrays, Estimate, prefixed
from dcf.inference.groups import combine as combine
from dcf.trial import Block

BASES = ("observed", "estimated", "time mean", "left out")
NEIGHBOR_BINS = np.array([0, *2 ** np.arange(31)])

_NORMAL = 1e12
"""Degrees of freedom at which Student's quantile is the normal one."""


def account_sums(block: Block, cells: Mapping[str, np.ndarray], control: int) -> Arrays:
    """Counts of what the cells rest on, keyed "account/<arm>/<the stored variable>"."""
    available, recorded = block.treatment >= 0, ~np.isnan(block.outcome)

    def seen_and_kept(arm: int) -> tuple[np.ndarray, np.ndarray]:
        seen = (block.treatment == arm) & recorded
        return seen, seen | (available & ~np.isnan(cells["estimate"][arm]))

    sums, base = Arrays(), seen_and_kept(control)[1]
    for arm, source in enumerate(cells["source"]):
        seen, kept = seen_and_kept(arm)
        filled = kept & ~seen
        by_time_mean = np.count_nonzero(filled & (source == Source.TIME_MEAN))
        observed, estimated, left_out = map(np.count_nonzero, (seen, filled, available & ~kept))
        doublings = np.frexp(cells["neighbors"][arm])[1]
        counts = {
            "assigned": (block.treatment == arm).sum(axis=0),
            "source_cells": np.bincount(source.ravel(), minlength=len(Source)),
            "basis_cells": np.array([observed, estimated - by_time_mean, by_time_mean, left_out]),
            "one_arm_cells": kept[~seen.any(axis=1)].sum(),
            "effect_cells": (kept & base).sum(),
            "neighbor_cells": np.bincount(doublings.ravel(), minlength=len(NEIGHBOR_BINS)),
        }
        sums |= prefixed(f"account/{arm}", counts)
    return sums


def completed(block: Block, estimate: np.ndarray, arm: int) -> np.ndarray:
    """(units, times) an arm's outcomes where seen, its estimates elsewhere, NaN if unavailable."""
    seen = (block.treatment == arm) & ~np.isnan(block.outcome)
    return np.where(seen, block.outcome, np.where(block.treatment >= 0, estimate[arm], np.nan))


def completed_sums(
    block: Block, cells: Mapping[str, np.ndarray], control: int, centre: float
) -> Arrays:
    """`two_way` sums keyed "completed <average|effect>/<arm>/<name>", less `centre`."""

    def side(arm: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        seen = (block.treatment == arm) & ~np.isnan(block.outcome)
        # A cell that stands in for itself has no residual to learn from.
        learns = seen & (cells["source"][arm] != Source.OWN_OUTCOME)
        residual = np.where(learns, block.outcome - cells["estimate"][arm], np.nan)
        return completed(block, cells["estimate"], arm) - centre, seen, residual

    def reduced(name: str, z: np.ndarray, seen: np.ndarray, *residuals: np.ndarray) -> Arrays:
        return prefixed(name, two_way.block_sums(z, seen, residuals, block.weight, block.cluster))

    base, base_seen, base_residual = side(control)
    sums = reduced(f"completed average/{control}", base, base_seen, base_residual)
    for arm in range(len(cells["estimate"])):
        if arm != control:
            z, seen, residual = side(arm)
            sums |= reduced(f"completed average/{arm}", z, seen, residual)
            either = seen | base_seen
            sums |= reduced(f"completed effect/{arm}", z - base, either, residual, -base_residual)
    return sums


def allowing_for(found: Estimate, reference: Estimate, alpha: float) -> Estimate:
    """`found`, with an interval that is wide enough to hold the `reference`'s whole interval."""
    if np.isnan(found.se) or np.isnan(reference.se):
        return found
    needed = np.abs(found.value - reference.value) + reference.half_width(alpha)
    return found._replace(se=np.maximum(found.se, _se_for(needed, found, alpha)))


def widened(found: Estimate, distance: float, alpha: float) -> Estimate:
    """`found`, with each end moved out by `distance`."""
    return found._replace(se=found.se + _se_for(distance, found, alpha))


def _se_for(half_width: np.ndarray | float, like: Estimate, alpha: float) -> np.ndarray:
    return half_width / like._replace(se=np.ones(like.se.shape)).half_width(alpha)


def drawn_sums(z: np.ndarray, draws: np.ndarray, weight: np.ndarray | None, size: int) -> Arrays:
    """A block's candidates for the k-cell sample, given (units, times) uniform `draws`.

    The cells with the least −log(1 − draw)/weight are a weighted sample (Efraimidis and Spirakis).
    """
    kept = ~np.isnan(z) if weight is None else ~np.isnan(z) & (weight > 0)
    order = -np.log1p(-draws[kept]) / (1 if weight is None else weight[kept])
    return {"unit_drawn": _first_drawn(np.column_stack([order, z[kept]]), size)}


def _first_drawn(drawn: np.ndarray, size: int) -> np.ndarray:
    """Of rows (random order, value), the `size` that come first."""
    return drawn[np.argpartition(drawn[:, 0], size)[:size]] if len(drawn) > size else drawn


def k_cell(sums: Mapping[str, np.ndarray], size: int) -> Estimate:
    """The paper's interval: the mean of K random cells ± z·sd/√K."""
    values = np.sort(_first_drawn(sums["unit_drawn"], size)[:, 1])
    if len(values) < 2:
        return Estimate.of(np.nan, np.nan, np.nan)
    return Estimate.of(values.mean(), values.var(ddof=1) / len(values), _NORMAL)
