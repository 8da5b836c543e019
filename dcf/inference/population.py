"""A block's share of the population averages, and of the account of what they rest on."""

from collections.abc import Mapping, Sequence

import numpy as np

from dcf.draws import cell_draws
from dcf.inference import two_way
from dcf.inference.cells import Source
from dcf.inference.normal import z_value
from dcf.neighbours.layers import Units

BASES = ("observed", "estimated", "time mean", "left out")
NEIGHBOR_BINS = np.array([0, *2 ** np.arange(31)])

Arrays = dict[str, np.ndarray]


def population_block(
    units: Units,
    cells: Mapping[str, np.ndarray],
    control: int,
    centre: float,
    draw: tuple[int, int],
) -> Arrays:
    """Sums keyed "<average|effect|account>/<arm>/<name>", with `centre` taken off the averages.

    `draw` is the key and the size of the k-cell sample; a size of 0 draws nothing.
    """
    block, (key, size) = units.block, draw
    available, recorded = block.treatment >= 0, ~np.isnan(block.outcome)
    order = cell_draws(key, units.ids, available.shape[1]) if size else None

    def completed(arm: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        seen = (block.treatment == arm) & recorded
        estimate = np.where(available, cells["estimate"][arm], np.nan).astype(np.float64)
        residual = np.where(seen, block.outcome - estimate, np.nan)
        # A cell that stands in for itself has no residual to learn from.
        residual[cells["source"][arm] == Source.OWN_OUTCOME] = np.nan
        return np.where(seen, block.outcome, estimate) - centre, seen, residual

    def reduced(z: np.ndarray, seen: np.ndarray, residuals: list[np.ndarray]) -> Arrays:
        sums = two_way.block_sums(z, seen, residuals)
        if order is not None:
            kept = ~np.isnan(z)
            sums["unit_drawn"] = _first_drawn(np.column_stack([order[kept], z[kept]]), size)
        return sums

    base, base_seen, base_residual = completed(control)
    parts = {}
    for arm in range(len(cells["estimate"])):
        z, seen, residual = (base, base_seen, base_residual) if arm == control else completed(arm)
        parts[f"average/{arm}"] = reduced(z, seen, [residual])
        if arm != control:
            parts[f"effect/{arm}"] = reduced(z - base, seen | base_seen, [residual, -base_residual])
        kept, source = ~np.isnan(z), cells["source"][arm]
        filled = kept & ~seen
        by_time_mean = np.count_nonzero(filled & (source == Source.TIME_MEAN))
        basis = [seen.sum(), filled.sum() - by_time_mean, by_time_mean, (available & ~kept).sum()]
        doublings = np.frexp(cells["neighbors"][arm])[1]
        parts[f"account/{arm}"] = {
            "assigned": (block.treatment == arm).sum(axis=0),
            "source_cells": np.bincount(source.ravel(), minlength=len(Source)),
            "basis_cells": np.array(basis),
            "one_arm_cells": kept[~seen.any(axis=1)].sum(),
            "effect_cells": (kept & ~np.isnan(base)).sum(),
            "neighbor_cells": np.bincount(doublings.ravel(), minlength=len(NEIGHBOR_BINS)),
        }
    return {f"{part}/{name}": value for part, sums in parts.items() for name, value in sums.items()}


def _first_drawn(drawn: np.ndarray, size: int) -> np.ndarray:
    """Of rows (random order, value), the `size` that come first."""
    return drawn[np.argpartition(drawn[:, 0], size)[:size]] if len(drawn) > size else drawn


def combine(blocks: Sequence[Mapping[str, np.ndarray]], part: str) -> Arrays:
    """The whole trial's sums for one part, such as "average/0"."""
    combined = {}
    for key in blocks[0]:
        if key.startswith(part + "/"):
            name, values = key.removeprefix(part + "/"), [block[key] for block in blocks]
            combined[name] = (
                np.concatenate(values) if name.startswith("unit_") else np.sum(values, 0)
            )
    return combined


def k_cell_interval(sums: Mapping[str, np.ndarray], size: int, alpha: float) -> tuple[float, float]:
    """The paper's interval: the mean of K random cells ± z·sd/√K."""
    values = np.sort(_first_drawn(sums["unit_drawn"], size)[:, 1])
    if len(values) < 2:
        return np.nan, np.nan
    half_width = z_value(alpha) * values.std(ddof=1) / np.sqrt(len(values))
    return values.mean() - half_width, values.mean() + half_width
