"""The paper's population averages, which take a cell's outcome if seen and else its estimate."""

from collections.abc import Mapping

import numpy as np

from dcf.core.cells import Source
from dcf.core.reduction import Arrays
from dcf.core.trial import Block
from dcf.effects import two_way
from dcf.effects.groups import Estimate, prefixed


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
