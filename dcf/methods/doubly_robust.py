"""The paper's estimator, corrected by the unit's own residuals (after Dwivedi et al., 2022)."""

import numpy as np

from dcf.core.cells import Source
from dcf.methods import register
from dcf.methods._base import Cost, Reason
from dcf.methods._times import OverTimes, TimeAverage
from dcf.methods.time import own_times
from dcf.neighbours.finder import Work
from dcf.neighbours.search import Neighbours
from dcf.neighbours.times import Window


@register
class DoublyRobust(OverTimes):
    """θ̂[a, i, t] = nn[i, t] + the mean of Y[i, s] − nn[i, s] over the times s similar to t.

    With nothing missing that is the published estimator, at a cost of N²·T + N·T² and not N²·T².
    A cell with no such residual takes nn, and one with no neighbour takes the method `time`.
    """

    name = "doubly-robust"
    summary = "`nn`, plus the unit's mean residual from it at similar times."
    options = frozenset({"eta_time", "nearest"})
    cost = Cost(cell=5.6e-7, sampled_cell=2.8e-6, time_pair=2.2e-6)
    source = Source.DOUBLY_ROBUST

    @staticmethod
    def average(own: np.ndarray, near: Neighbours, window: Window) -> TimeAverage:
        nn, units = window.at(near.mean), window.at(near.count)
        correction, residuals = window.mean(own - near.mean)
        alone, times = window.mean(own)
        cases = [(units > 0) & (residuals > 0), np.broadcast_to(units > 0, residuals.shape)]
        # n units and m times leave the noise σ²·(1/n + 1/m + 1/(n·m)).
        worth = units * residuals / (units + residuals + 1)
        return TimeAverage(
            np.select(cases, [nn + correction, nn], alone),
            np.where(units > 0, units, times),
            np.select(cases, [worth, units], times),
            np.select(cases, [Source.DOUBLY_ROBUST, Source.NEIGHBORS], Source.SIMILAR_TIMES),
        )

    def explain(self, work: Work, time: int, arm: int, source: Source) -> Reason:
        if source == Source.SIMILAR_TIMES:
            return own_times(self, work, time, arm)
        text = "The mean outcome at this time of {neighbours}"
        if source == Source.NEIGHBORS:
            return Reason(f"{text}. No similar time has a residual to correct it with.")
        layer = work.layer_at(time, arm)
        own, nn = work.known(layer)[0], work.neighbours(layer).mean[0]
        rows = self.similar(layer, time, ~np.isnan(own - nn))
        times, residual = rows["time"], (own - nn)[rows["time"]]
        return Reason(
            f"{text}, plus the unit's mean residual at {self.within_words(len(times), arm)}.",
            {"neighbour mean": nn[time], "correction": residual.mean()},
            {**rows, "outcome": own[times], "residual": residual},
        )
