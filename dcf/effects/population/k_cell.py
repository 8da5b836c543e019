"""The paper's population interval, from a random sample of K cells."""

from collections.abc import Mapping

import numpy as np

from dcf.core.reduction import Arrays
from dcf.effects.groups import Estimate

_NORMAL = 1e12
"""Degrees of freedom at which Student's quantile is the normal one."""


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


def estimate(sums: Mapping[str, np.ndarray], size: int) -> Estimate:
    """The paper's interval: the mean of K random cells ± z·sd/√K."""
    values = np.sort(_first_drawn(sums["unit_drawn"], size)[:, 1])
    if len(values) < 2:
        return Estimate.of(np.nan, np.nan, np.nan)
    return Estimate.of(values.mean(), values.var(ddof=1) / len(values), _NORMAL)
