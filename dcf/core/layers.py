"""Layers, the cells seen under one arm within one context, and what a whole trial has in each."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dcf.core.compiled import loop
from dcf.core.errors import InputError
from dcf.core.reduction import STACKED, Reduction, Sums
from dcf.core.trial import LARGEST_OUTCOME, Block, Units

_FLOAT32_RANGE = 300
"""float32 holds a value of this many standard deviations to 2·10⁻⁵ of one."""


@loop
def _blank_unless(keep: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """`np.where(keep, values, nan)`, which branches on each cell and so crawls on random arms."""
    for i in range(values.shape[0]):
        for time in range(values.shape[1]):
            value = values[i, time]
            out[i, time] = value if keep[i, time] else np.nan


class Layer(NamedTuple):
    arm: int
    stratum: int
    """Position of the context category; 0 in a trial without contexts."""

    def holds(self, block: Block) -> np.ndarray | bool:
        """The cells that this layer estimates."""
        return True if block.context is None else block.context == self.stratum

    def outcome(self, block: Block) -> np.ndarray:
        """(units, times) outcomes, NaN where not seen in this layer."""
        seen = block.treatment == self.arm
        if block.context is not None:
            seen &= self.holds(block)
        out = np.empty(seen.shape)
        _blank_unless(seen, block.outcome, out)
        return out


@loop
def _tally(
    outcome: np.ndarray,
    treatment: np.ndarray,
    context: np.ndarray,
    count: np.ndarray,
    total: np.ndarray,
    unit_arms: np.ndarray,
) -> None:
    for i in range(outcome.shape[0]):
        for time in range(outcome.shape[1]):
            arm, stratum = treatment[i, time], context[i, time] if context.size else 0
            if arm >= 0 and stratum >= 0 and not np.isnan(outcome[i, time]):
                count[arm, stratum, time] += 1
                total[arm, stratum, time] += outcome[i, time]
                unit_arms[i] |= np.uint64(1) << np.uint64(arm)


class OutcomeSummary(NamedTuple):
    """A summary of some outcomes."""

    size: int
    mean: float
    variance: float
    smallest: float
    largest: float
    whole: bool

    @staticmethod
    def of(seen: np.ndarray) -> "OutcomeSummary":
        if not seen.size:
            return OutcomeSummary(0, 0, 0, np.inf, -np.inf, True)
        whole = bool((seen == np.floor(seen)).all())
        return OutcomeSummary(seen.size, seen.mean(), seen.var(), seen.min(), seen.max(), whole)

    @staticmethod
    def of_blocks(blocks: Mapping[str, np.ndarray]) -> "OutcomeSummary":
        """From each field's (blocks,) values."""
        size = blocks["size"].sum()
        shares = blocks["size"] / max(size, 1)
        mean = shares @ blocks["mean"]
        variance = shares @ (blocks["variance"] + (blocks["mean"] - mean) ** 2)
        smallest, largest = blocks["smallest"].min(), blocks["largest"].max()
        return OutcomeSummary(size, mean, variance, smallest, largest, bool(blocks["whole"].all()))


def others_mean(mean: np.ndarray, count: np.ndarray, own: np.ndarray) -> np.ndarray:
    """The `mean` of `count` outcomes once `own`, one of them, is left out; NaN if none is left."""
    return mean + (mean - own) / np.where(count > 1, count - 1, np.nan)


def _count_block(units: Units, arms: int, strata: int) -> Sums:
    block = units.block
    shape = arms, strata, block.outcome.shape[1]
    count, total = np.zeros(shape, np.int64), np.zeros(shape)
    unit_arms = np.zeros(len(block), np.uint64)
    context = np.empty((0, 0), np.int8) if block.context is None else block.context
    if block.treatment.max() >= arms or context.max(initial=0) >= strata:
        raise InputError("The trial holds a position beyond its `arm` or `category` coordinate.")
    _tally(block.outcome, block.treatment, context, count, total, unit_arms)
    seen = block.outcome[(block.treatment >= 0) & ~np.isnan(block.outcome)]
    if (extreme := np.abs(seen) > LARGEST_OUTCOME).any():
        raise InputError(
            f"The trial holds the outcome {seen[extreme][0]:g}, and dcf takes none beyond "
            f"±{LARGEST_OUTCOME:g}. If it means missing, make it NaN or list it in --missing."
        )
    summary = OutcomeSummary.of(seen)._asdict()
    outcomes = {name: np.array([value], np.float64) for name, value in summary.items()}
    return {"count": count, "total": total, STACKED: {"unit_arms": unit_arms, "outcomes": outcomes}}


@dataclass(frozen=True)
class LayerCounts:
    """What a whole trial has in each layer."""

    count: np.ndarray
    """(arms, strata, times) cells seen."""
    time_mean: np.ndarray
    """(arms, strata, times); NaN where nobody is seen."""
    unit_arms: np.ndarray
    """(units,) uint64: bit a says that the unit is ever seen under arm a."""
    outcomes: OutcomeSummary

    @staticmethod
    def of(sums: Sums) -> "LayerCounts":
        count, stacked = sums["count"], sums[STACKED]
        time_mean = np.divide(sums["total"], count, np.full(count.shape, np.nan), where=count > 0)
        outcomes = OutcomeSummary.of_blocks(stacked["outcomes"])
        return LayerCounts(count, time_mean, stacked["unit_arms"], outcomes)

    def without_units(self) -> "LayerCounts":
        """What tasks need, which does not grow with the units."""
        return replace(self, unit_arms=np.empty(0, np.uint64))

    @property
    def spread(self) -> float:
        return float(np.sqrt(self.outcomes.variance))

    def others_mean(self, layer: tuple[int, int], own: np.ndarray) -> np.ndarray:
        """For (units, times) outcomes seen in a layer, the mean of the other units at the time."""
        return others_mean(self.time_mean[layer], self.count[layer], own)

    def has_arm(self, arm: int) -> np.ndarray:
        return (self.unit_arms >> np.uint64(arm)) & np.uint64(1) == 1

    @property
    def precision(self) -> str:
        """The type in which estimates are right to 10⁻⁴ of the outcomes' spread."""
        largest = max(-self.outcomes.smallest, self.outcomes.largest)
        return "float32" if 1e-30 < largest <= _FLOAT32_RANGE * self.spread else "float64"


COUNTS = Reduction("counts", _count_block, finalise=LayerCounts.of)
"""It takes the numbers of arms and of strata."""


def centres(time_mean: np.ndarray, spread: float) -> np.ndarray:
    """Time means rounded to a power of two near the spread, so that sums of counts stay exact."""
    if not spread > 0:
        return time_mean
    step = 2.0 ** np.floor(np.log2(spread))
    return np.round(time_mean / step) * step
