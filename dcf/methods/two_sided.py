"""Similar units at similar times (Sadhukhan, Paul and Dwivedi, 2024)."""

import numpy as np

from dcf.core.cells import Source
from dcf.methods import register
from dcf.methods._base import Cost, Reason
from dcf.methods._times import OverTimes, TimeAverage
from dcf.neighbours.finder import Work
from dcf.neighbours.search import Neighbours
from dcf.neighbours.times import Window


def _sums(own: np.ndarray, near: Neighbours) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At each time: the neighbours' total, and the total and count with the unit itself."""
    theirs, seen = np.where(near.count > 0, near.count * near.mean, 0.0), ~np.isnan(own)
    return theirs, theirs + np.where(seen, own, 0.0), near.count + seen.astype(np.float64)


@register
class TwoSided(OverTimes):
    """θ̂[a, i, t] is the mean of the Y[j, s] seen under a, but for Y[i, t] itself.

    j is i or one of its neighbours, and s is t or one of its similar times.
    """

    name = "two-sided"
    summary = "The mean outcome of the unit and similar units, at this time and similar times."
    options = frozenset({"eta_time", "nearest"})
    cost = Cost(cell=4.8e-7, sampled_cell=2.2e-6, time_pair=2e-6)
    source = Source.TWO_SIDED

    @staticmethod
    def average(own: np.ndarray, near: Neighbours, window: Window) -> TimeAverage:
        theirs, total, cells = _sums(own, near)
        count = window.at(near.count) + window.total(cells)
        with np.errstate(invalid="ignore"):
            mean = (window.at(theirs) + window.total(total)) / count
        return TimeAverage(mean, count, count, Source.TWO_SIDED)

    def explain(self, work: Work, time: int, arm: int, source: Source) -> Reason:
        layer = work.layer_at(time, arm)
        own = work.known(layer)
        own[0, time] = np.nan
        _, (total,), (cells,) = _sums(own, work.neighbours(layer))
        rows = self.similar(layer, time, cells > 0)
        text = (
            "The mean outcome at this time of {neighbours}, pooled with the outcomes of the unit "
            f"and its neighbours at {self.within_words(len(rows['time']), arm)}."
        )
        if cells[time]:
            rows = {"time": np.r_[time, rows["time"]], "distance": np.r_[0, rows["distance"]]}
        count = cells[rows["time"]].astype(np.int64)
        return Reason(
            text, evidence={**rows, "cells": count, "outcome": total[rows["time"]] / count}
        )
