"""What the cells rest on, and how much of an effect rests on cells that nothing supports."""

from collections.abc import Mapping

import numpy as np

from dcf.core.cells import Source
from dcf.core.reduction import Arrays
from dcf.core.trial import Block
from dcf.effects.groups import prefixed

BASES = ("observed", "estimated", "time mean", "left out")
NEIGHBOR_BINS = np.array([0, *2 ** np.arange(31)])
MOSTLY = 0.5
"""The unsupported share above which an effect is more extrapolation than evidence."""


def _binned(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """How many values lie from each edge up to the next. Few bins are in use, so this is quick."""
    least, most = values.min(), values.max()
    at_least = np.where(edges <= least, values.size, 0)
    for place in np.flatnonzero((least < edges) & (edges <= most)):
        at_least[place] = np.count_nonzero(values >= int(edges[place]))
    return -np.diff(at_least, append=0)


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
        counts = {
            "assigned": (block.treatment == arm).sum(axis=0),
            "source_cells": _binned(source, np.arange(len(Source))),
            "basis_cells": np.array([observed, estimated - by_time_mean, by_time_mean, left_out]),
            "one_arm_cells": kept[~seen.any(axis=1)].sum(),
            "effect_cells": (kept & base).sum(),
            "neighbor_cells": _binned(cells["neighbors"][arm], NEIGHBOR_BINS),
        }
        sums |= prefixed(f"account/{arm}", counts)
    return sums


def unsupported(account: Mapping[str, np.ndarray], control: int) -> tuple[np.ndarray, np.ndarray]:
    """(arms,) shares of each arm's average, and of its effect, from the stored account.

    A cell has no support in an arm if it takes a fallback, if its unit is never seen in the arm, or
    if no unit is given the arm at its time. An arm takes the largest of the three shares, and an
    effect the sum of its two arms', since a cell that lacks one arm is mostly seen in the other.
    """
    observed, estimated, time_mean, left_out = account["basis_cells"].T
    assigned = account["assigned"]
    at_empty_times = np.where(assigned == 0, assigned.sum(axis=0), 0).sum(axis=1) - left_out
    cells = np.max([time_mean, account["one_arm_cells"], at_empty_times], axis=0)
    average = cells / np.maximum(observed + estimated + time_mean, 1)
    effect = np.minimum(average + average[control], 1)
    effect[control] = average[control]
    return average, effect


def has_interval(arrays: Mapping[str, np.ndarray], control: int) -> np.ndarray:
    """(arms,) whether the effect has one, or for the control the average."""
    found = np.isfinite(arrays["effect_lower"])
    found[control] = np.isfinite(arrays["average_lower"][control])
    return found


def supported(arrays: Mapping[str, np.ndarray], control: int) -> np.ndarray:
    """(arms,) `reliable`, for figures that are averages of estimated cells."""
    return has_interval(arrays, control) & (unsupported(arrays, control)[1] <= MOSTLY)


def upgraded(arrays: Mapping[str, np.ndarray], control: int) -> Arrays:
    """The variables that a population store of format 1 lacks and that follow from its others."""
    return {"reliable": supported(arrays, control)}
