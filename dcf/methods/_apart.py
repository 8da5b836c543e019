"""What the methods share that fit each arm alone: a calibrated low-rank model of every layer."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from dcf.core.draws import generator
from dcf.core.layers import Layer
from dcf.core.reduction import Arrays
from dcf.core.trial import Donors
from dcf.methods import _calibration as calibration
from dcf.methods._base import Bench, Estimator, Fitted, Setting, Stored
from dcf.methods._blend import MODEL_FIELDS, Model, from_factors, from_neighbours
from dcf.methods._cells import PAPER_INTERVALS, Answer, paper_half_width
from dcf.methods._heldout import Sample
from dcf.neighbours.finder import Finder, Neighbours, Work

_WIDTH_UNITS = 256
"""Enough to give a mean width to about a percent."""


def blind_neighbours(
    sample: Sample, rows: slice, donors: Donors, finder: Finder, layer: Layer
) -> Neighbours:
    """Neighbours of some of the sample, from distances that never saw the choosing cells."""
    held, kept = sample.layer(layer), 1.0
    if finder.rule.distance_arm(layer.arm) == layer.arm:
        kept -= held.choosing.sum() / max(1, np.count_nonzero(~np.isnan(held.outcome)))
    targets = sample.by_arm[layer.arm].take(rows)
    spread: Any = "rough" if rows.start < _WIDTH_UNITS else "none"
    return finder.neighbours(layer, targets, donors, spread, held.choosing[rows], kept)


def _fit_layer(sample: Sample, setting: Setting, layer: Layer, *parts: Neighbours) -> Arrays:
    held, options, sigma = sample.layer(layer), setting.options, setting.sigma[layer.arm]
    count, mean = (np.concatenate([getattr(p, n) for p in parts]) for n in ("count", "mean"))
    near = Neighbours(count, mean, None, setting.finder.time_mean[layer])
    fit = calibration.fit(held, near, sigma, generator(options.seed, "fit", *layer), options.rank)

    few = slice(_WIDTH_UNITS)
    spread = np.concatenate([part.spread for part in parts if part.spread is not None])
    near = Neighbours(count[few], mean[few], spread[few])
    visible = np.where(held.choosing[few], np.nan, held.outcome[few])
    found = calibration.predict(fit.final, visible, near, from_neighbours, options.alpha)
    widths = [2 * paper_half_width(near, sigma, name, options.alpha) for name in PAPER_INTERVALS]
    widths.append(found.upper - found.lower)
    return {
        **{f"model_{name}": np.asarray(getattr(fit.final, name)) for name in MODEL_FIELDS},
        **{f"blind_{name}": np.asarray(getattr(fit.blind, name)) for name in MODEL_FIELDS},
        "widths": np.array([np.sum(width, where=found.upper >= found.lower) for width in widths]),
        "settled": np.array(fit.final.settled),
        "blend_errors": fit.blend_errors,
    }


def stacked(arrays: Sequence[np.ndarray], arms: int) -> np.ndarray:
    """Layers' arrays as (arms, strata, …). Ranks differ, and zero components change nothing."""
    shape = np.max([array.shape for array in arrays], axis=0).astype(int)
    out = np.zeros((len(arrays), *shape))
    for index, array in enumerate(arrays):
        out[index, ...][tuple(slice(size) for size in array.shape)] = array
    return out.reshape(arms, len(arrays) // arms, *shape)


def layer_calls(bench: Bench) -> list[tuple[Any, ...]]:
    """For `Bench.run`: the fit of each layer, after the searches that it needs."""
    setting, calls = bench.setting, []
    for layer in setting.finder.rule.layers:
        near = [
            bench.later(blind_neighbours, bench.sample, rows, bench.donors, setting.finder, layer)
            for rows in bench.pieces(bench.sizes[layer.arm])
        ]
        calls.append((_fit_layer, bench.sample, setting, layer, *near))
    return calls


def collected(layers: Sequence[Arrays], arms: int) -> Fitted:
    """The results of `layer_calls` as variables of the tuning store."""
    final, blind = (
        {f"model_{n}": stacked([fit[f"{kind}_{n}"] for fit in layers], arms) for n in MODEL_FIELDS}
        for kind in ("model", "blind")
    )
    widths = stacked([fit["widths"] for fit in layers], arms).sum(axis=1)
    with np.errstate(invalid="ignore"):
        final["relative_width"] = widths[:, :-1] / widths[:, -1:]
    if all(fit["settled"] for fit in layers):
        return Fitted(final, blind)
    return Fitted(final, blind, ["An arm's low-rank model was still moving at its last step."])


class Apart(Estimator):
    """A method that estimates each layer on its own."""

    rivals: tuple[str, ...] = ("nn", "factor", "blend")  # type: ignore[misc]
    stores: Mapping[str, Stored] = {  # type: ignore[misc]
        f"model_{name}": Stored(("arm", "stratum", *dims), meaning)
        for name, (dims, meaning) in MODEL_FIELDS.items()
    }

    @classmethod
    def fit(cls, bench: Bench) -> Fitted:
        return collected(bench.run("model", layer_calls(bench)), len(bench.sizes))

    def model(self, layer: Layer) -> Model:
        values: dict[str, Any] = {n: self.stored[f"model_{n}"][layer] for n in MODEL_FIELDS}
        return Model(**values)

    @abstractmethod
    def estimate_layer(self, work: Work, layer: Layer) -> Answer:
        """Like `estimate`, with arrays over (units, times)."""

    def estimate(self, work: Work) -> Answer:
        rule = self.setting.finder.rule
        layers: Iterable = ((layer, self.estimate_layer(work, layer)) for layer in rule.layers)
        return Answer.of_layers(layers, rule.arms, work.targets.block)

    def predict(self, work: Work, folds: np.ndarray) -> np.ndarray:
        """The low-rank model's. At seen cells, neighbours' residuals understate their bias."""
        estimate = super().predict(work, folds)
        for layer in self.setting.finder.rule.layers:
            known, model = work.known(layer), self.model(layer)
            for hidden in folds:
                rest = np.where(hidden, np.nan, known)
                fitted = calibration.predict(model, rest, None, from_factors, 0.5).estimate
                np.copyto(
                    estimate[layer.arm], fitted, where=hidden & layer.holds(work.targets.block)
                )
        return estimate

    def stored_gap(self, name: str) -> np.ndarray:
        return np.nan_to_num(self.stored[name]).mean(axis=1)
