"""The paper's estimator with the roles of units and times swapped."""

import numpy as np

from dcf.core.cells import Source
from dcf.core.reduction import Passes
from dcf.methods import register
from dcf.methods._base import Cost, Fitted, Reason, Training
from dcf.methods._times import OverTimes, TimeAverage
from dcf.neighbours.finder import Work
from dcf.neighbours.times import Window


@register
class SimilarTimes(OverTimes):
    """θ̂[a, i, t] is the mean of Y[i, s] over the s ≠ t with ρ[s, t] ≤ η_time, seen under a."""

    name = "time"
    summary = "The mean of the unit's own outcomes at similar times."
    options = frozenset({"eta_time"})
    searches = False
    cost = Cost(time_pair=1.3e-6)
    source = Source.SIMILAR_TIMES

    @classmethod
    def fit(cls, passes: Passes, training: Training) -> Fitted:
        fitted = super().fit(passes, training)
        if training.setting.options.eta is None:
            return fitted
        said = "--eta changes no estimate of --method time, whose threshold is --eta-time."
        return fitted._replace(notes=[said, *fitted.notes])

    @staticmethod
    def average(own: np.ndarray, near: None, window: Window) -> TimeAverage:
        mean, count = window.mean(own)
        return TimeAverage(mean, count, count, Source.SIMILAR_TIMES)

    def explain(self, work: Work, time: int, arm: int, source: Source) -> Reason:
        return own_times(self, work, time, arm)


def own_times(method: OverTimes, work: Work, time: int, arm: int) -> Reason:
    layer = work.layer_at(time, arm)
    own = work.known(layer)[0]
    rows = method.similar(layer, time, ~np.isnan(own))
    text = f"The mean of the unit's own outcomes at {method.within_words(len(rows['time']), arm)}."
    return Reason(text, evidence={**rows, "outcome": own[rows["time"]]})
