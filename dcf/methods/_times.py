"""What the methods share that use similar times. Each of them adds one formula."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from dcf.core.cells import Source
from dcf.core.draws import generator
from dcf.core.families import FAMILIES
from dcf.core.labels import counted
from dcf.core.layers import Layer
from dcf.core.reduction import Arrays
from dcf.methods import _calibration as calibration
from dcf.methods import _time_distances, _time_tuning
from dcf.methods._apart import Apart, blind_neighbours, stacked
from dcf.methods._base import Bench, Fitted, Setting, Stored
from dcf.methods._blend import MODEL_FIELDS, from_neighbours
from dcf.methods._cells import Answer, with_bare_intervals
from dcf.methods._heldout import Sample
from dcf.methods._time_tuning import Average, Formula
from dcf.neighbours.finder import Neighbours, Work
from dcf.neighbours.times import EveryCell, Window, within


def _calibrate(
    sample: Sample,
    setting: Setting,
    layer: Layer,
    formula: Formula,
    distance: np.ndarray,
    eta_time: float,
    *parts: Neighbours,
) -> Arrays:
    """The layer's low-rank model, calibrated with the formula in the place of the neighbours."""
    held, options, near = sample.layer(layer), setting.options, None
    if parts:
        near = Neighbours(*(np.concatenate([part[k] for part in parts]) for k in (0, 1)))
    own = np.where(held.choosing, np.nan, held.outcome)
    found = formula.average(own, near, EveryCell(distance, eta_time))
    near = Neighbours(found.worth, found.mean, None, setting.finder.time_mean[layer])
    rng = generator(options.seed, "fit", *layer)
    fit = calibration.fit(held, near, setting.sigma[layer.arm], rng, options.rank)
    return {
        f"{kind} {name}": np.asarray(getattr(getattr(fit, kind), name))
        for kind in ("final", "blind")
        for name in MODEL_FIELDS
    }


class OverTimes(Apart):
    """A method whose cells draw on the other times within `eta_time` of their own.

    Its intervals are those of `nn`: the low-rank model's error, plus the known gap between them.
    """

    source: ClassVar[Source]
    paper_average = True
    # The others would be scored at an η that was tuned for this method, and not for them.
    rivals = ("factor",)  # type: ignore[misc]
    stores = {  # type: ignore[misc]  # noqa: RUF012
        **Apart.stores,
        "eta": Stored(("arm",), "Largest distance of a neighbour."),
        "eta_time": Stored(("arm",), "Largest distance of a similar time; NaN if no pair has one."),
        "time_distance": Stored(
            ("arm", "stratum", "time", "other_time"),
            "Distance of two times; NaN if too few units were seen at both.",
        ),
    }

    @staticmethod
    @abstractmethod
    def average(own: np.ndarray, near: Any, window: Window) -> Average:
        """From the units' own outcomes, and their `Neighbours` if the method searches."""

    @classmethod
    def refuse(cls, layers: int, times: int) -> None:
        _time_distances.refuse_long(cls.name, layers, times)

    @classmethod
    def fit(cls, bench: Bench) -> Fitted:
        setting, rule = bench.setting, bench.setting.finder.rule
        distance = _time_distances.distances(bench)
        chosen = _time_tuning.thresholds(bench, cls, distance["choosing"], distance["final"])
        finder, calls = replace(setting.finder, eta=chosen["eta"]), []
        for layer in rule.layers:
            near = [
                bench.later(blind_neighbours, bench.sample, rows, bench.donors, finder, layer)
                for rows in (bench.pieces(bench.sizes[layer.arm]) if cls.searches else ())
            ]
            times = distance["choosing"][layer], chosen["eta_time"][layer.arm]
            calls.append((_calibrate, bench.sample, setting, layer, cls, *times, *near))
        fits = bench.run("model", calls)
        final, blind = (
            {
                f"model_{n}": stacked([f[f"{kind} {n}"] for f in fits], rule.arms)
                for n in MODEL_FIELDS
            }
            for kind in ("final", "blind")
        )
        return Fitted(
            {**final, **chosen, "time_distance": distance["final"]},
            {**blind, "time_distance": distance["scoring"]},
        )

    def neighbours(self, work: Work, layer: Layer) -> Neighbours:
        """At the stored η, which is not yet the finder's while the method is being scored."""
        finder = replace(work.finder, eta=self.stored["eta"])
        return replace(work, finder=finder, remembered=None).neighbours(layer)

    def estimate_layer(self, work: Work, layer: Layer) -> Answer:
        own, alpha = work.known(layer), self.setting.options.alpha
        window = EveryCell(self.stored["time_distance"][layer], self.stored["eta_time"][layer.arm])
        found = self.average(own, self.neighbours(work, layer) if self.searches else None, window)
        near = Neighbours(found.worth, found.mean)
        answer = calibration.predict(self.model(layer), own, near, from_neighbours, alpha)
        answer = with_bare_intervals(answer, found.worth, work.finder.spread, alpha)
        # The estimate stays the method's own, even where `doubly-robust` leaves the range.
        least, most = FAMILIES[self.setting.options.family].bounds()
        lower = np.maximum(answer.lower, np.minimum(least, answer.estimate))
        upper = np.minimum(answer.upper, np.maximum(most, answer.estimate))
        count = np.minimum(found.neighbors, np.iinfo(np.int32).max)
        return answer._replace(lower=lower, upper=upper, neighbors=count, source=found.source)

    def similar(self, layer: Layer, time: int, usable: np.ndarray) -> Arrays:
        """The `usable` times that are similar to `time`, nearest first, with their distances."""
        distance = self.stored["time_distance"][layer][time]
        times = np.flatnonzero(within(distance, self.stored["eta_time"][layer.arm]) & usable)
        times = times[np.argsort(distance[times], kind="stable")]
        return {"time": times, "distance": distance[times]}

    def within_words(self, count: int, arm: int) -> str:
        times = counted(count, "similar time")
        return f"{times} within eta_time = {self.stored['eta_time'][arm]:.3g}"

    def gap(self) -> np.ndarray:
        return self.stored_gap("model_nn_gap")
