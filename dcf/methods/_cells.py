"""A method's answer for a block of cells, and the fallbacks for the cells that it leaves."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from dcf.core.cells import Source, z_value
from dcf.core.layers import Layer
from dcf.core.trial import Block
from dcf.neighbours.finder import Neighbours, Work

PAPER_INTERVALS = ("asymptotic", "adjusted")


class Answer(NamedTuple):
    """A method's cells. Each field broadcasts to the shape of `estimate`."""

    estimate: np.ndarray
    lower: Any = np.nan
    upper: Any = np.nan
    neighbors: Any = 0
    source: Any = Source.NEIGHBORS
    noise: Any = np.nan
    """Variance of an outcome around its mean, to check the intervals on held-out outcomes."""
    margin: Any = None
    """What the arm adds, in quadrature, to the half-width of an effect."""

    @staticmethod
    def of_layers(layers: Iterable[tuple[Layer, "Answer"]], arms: int, block: Block) -> "Answer":
        """Layers' answers over (units, times) as one over (arms, units, times)."""
        shape = arms, *block.outcome.shape
        estimate, lower, upper, noise = (np.full(shape, np.nan) for _ in range(4))
        counts, source = np.zeros(shape, np.int32), np.zeros(shape, np.int8)
        whole: list[np.ndarray] = [estimate, lower, upper, counts, source, noise]
        for layer, answer in layers:
            holds = layer.holds(block)
            for array, part in zip(whole, answer, strict=False):
                np.copyto(array[layer.arm], part, "unsafe", holds)
        return Answer(*whole)


def paper_half_width(near: Neighbours, sigma: float, interval: str, alpha: float) -> np.ndarray:
    """z·σ̂/√n, or z·(σ̂ + s)/√n when adjusted, as in the paper; NaN without a neighbour."""
    scale = sigma + (near.spread if interval == "adjusted" and near.spread is not None else 0)
    count = np.where(near.count > 0, near.count, np.nan)
    return z_value(alpha) * scale / np.sqrt(count)


def with_bare_intervals(answer: Answer, count: np.ndarray, spread: float, alpha: float) -> Answer:
    """± z·spread·√(1 + 1/n) where n outcomes were averaged and nothing could be calibrated.

    That allows the neighbours to be no closer than any two cells.
    """
    if (bare := (count > 0) & np.isnan(answer.lower)).any():
        half_width = z_value(alpha) * spread * np.sqrt(1 + 1 / count[bare])
        answer.lower[bare] = answer.estimate[bare] - half_width
        answer.upper[bare] = answer.estimate[bare] + half_width
    return answer


def with_fallbacks(answer: Answer, work: Work, precision: str) -> dict[str, np.ndarray]:
    """The variables of the cells store, each (arms, units, times).

    A cell without an estimate takes its own outcome, or else the mean of all units at its time.
    """
    kinds = {"neighbors": "int32", "source": "int8"}
    out = {
        name: np.broadcast_to(values, answer.estimate.shape).astype(kinds.get(name, precision))
        for name, values in answer._asdict().items()
        if name != "noise" and values is not None
    }
    lacking = np.isnan(answer.estimate)
    out["source"][lacking] = Source.NONE
    for layer in work.finder.rule.layers if lacking.any() else ():
        rows, times = np.nonzero(lacking[layer.arm] & layer.holds(work.targets.block))
        own, typical = work.known(layer)[rows, times], work.finder.time_mean[layer][times]
        out["estimate"][layer.arm, rows, times] = np.where(np.isnan(own), typical, own)
        out["source"][layer.arm, rows, times] = np.select(
            [~np.isnan(own), ~np.isnan(typical)],
            [Source.OWN_OUTCOME, Source.TIME_MEAN],
            Source.NONE,
        )
    return out
