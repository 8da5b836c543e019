"""What the cells rest on, and how much of an effect rests on cells that nothing supports."""

from collections.abc import Iterator, Mapping

import numpy as np

from dcf.core.cells import Source
from dcf.core.reduction import Arrays
from dcf.core.trial import Block
from dcf.effects.checks import Check, Verdict
from dcf.effects.estimands import Variable

READS = ("estimate", "source", "neighbors")
"""The variables of the method's cells that are counted."""
LABELS = {
    "source": np.array([source.name.lower() for source in Source], object),
    "basis": np.array(["observed", "estimated", "time mean", "left out"], object),
    "neighbor_bin": np.array([0, *2 ** np.arange(31)]),
}
VARIABLES = (
    Variable.of_counts("assigned", "Units that were given the arm.", "time"),
    Variable.of_counts("source_cells", "All cells, by their source.", "source"),
    Variable.of_counts(
        "basis_cells", "Available cells, by what the average takes for them.", "basis"
    ),
    Variable.of_counts("one_arm_cells", "Averaged cells of units never seen in the arm."),
    Variable.of_counts("effect_cells", "Cells that both the arm and the control arm have."),
    Variable.of_counts(
        "neighbor_cells", "All cells, by neighbour count from each bin to the next.", "neighbor_bin"
    ),
)
MOSTLY = 0.5
"""The unsupported share above which an effect is more extrapolation than evidence."""


def _binned(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """How many values lie from each edge up to the next. Few bins are in use, so this is quick."""
    least, most = values.min(), values.max()
    at_least = np.where(edges <= least, values.size, 0)
    for place in np.flatnonzero((least < edges) & (edges <= most)):
        at_least[place] = np.count_nonzero(values >= int(edges[place]))
    return -np.diff(at_least, append=0)


def cell_counts(block: Block, cells: Mapping[str, np.ndarray], control: int) -> Arrays:
    """A block's part of the `VARIABLES`."""
    available, recorded = block.treatment >= 0, ~np.isnan(block.outcome)

    def seen_and_kept(arm: int) -> tuple[np.ndarray, np.ndarray]:
        seen = (block.treatment == arm) & recorded
        return seen, seen | (available & ~np.isnan(cells["estimate"][arm]))

    by_arm, base = [], seen_and_kept(control)[1]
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
            "neighbor_cells": _binned(cells["neighbors"][arm], LABELS["neighbor_bin"]),
        }
        by_arm.append(counts)
    return {name: np.array([counts[name] for counts in by_arm]) for name in by_arm[0]}


def unsupported(counts: Mapping[str, np.ndarray], control: int) -> tuple[np.ndarray, np.ndarray]:
    """(arms,) shares of each arm's average, and of its effect, from the `VARIABLES`.

    A cell has no support in an arm if it takes a fallback, if its unit is never seen in the arm, or
    if no unit is given the arm at its time. An arm takes the largest of the three shares, and an
    effect the sum of its two arms', since a cell that lacks one arm is mostly seen in the other.
    """
    observed, estimated, time_mean, left_out = counts["basis_cells"].T
    assigned = counts["assigned"]
    at_empty_times = np.where(assigned == 0, assigned.sum(axis=0), 0).sum(axis=1) - left_out
    cells = np.max([time_mean, counts["one_arm_cells"], at_empty_times], axis=0)
    average = cells / np.maximum(observed + estimated + time_mean, 1)
    effect = np.minimum(average + average[control], 1)
    effect[control] = average[control]
    return average, effect


def checks(variables: Mapping[str, np.ndarray], control: int, modelled: bool) -> Iterator[Check]:
    """Whether each arm's effect, or the control's average, has an interval and enough support.

    Support matters where that is `modelled`: a mean of the method's estimates.
    """
    lacking = ~np.isfinite(variables["effect_lower"])
    lacking[control] = not np.isfinite(variables["average_lower"][control])
    weak = modelled & (unsupported(variables, control)[1] > MOSTLY)
    for name, failed in (("interval", lacking), ("support", weak)):
        if failed.any():
            yield Check(name, arms=tuple(np.flatnonzero(failed)), verdict=Verdict.UNRELIABLE)
