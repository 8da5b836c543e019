"""What the methods share that fit each arm alone: a calibrated low-rank model of every layer."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from dcf.core.cells import z_value
from dcf.core.draws import generator
from dcf.core.layers import Layer
from dcf.core.reduction import Arrays, Passes, Sums
from dcf.core.state import from_arrays, stacked, to_arrays
from dcf.core.trial import Donors
from dcf.methods import _calibration as calibration
from dcf.methods._base import Answer, Estimator, Fitted, Setting, Training
from dcf.methods._calibration import LAYER_MODELS, Calibrated, Combine, LayerModel, predict
from dcf.methods._heldout import TuningSample
from dcf.neighbours.finder import Finder, Work
from dcf.neighbours.search import Neighbours, Spread

PAPER_INTERVALS = ("asymptotic", "adjusted")
_WIDTH_UNITS = 256
"""Enough to give a mean width to about a percent."""


def paper_half_width(near: Neighbours, sigma: float, interval: str, alpha: float) -> np.ndarray:
    """z·σ̂/√n, or z·(σ̂ + s)/√n when adjusted, as in the paper; NaN without a neighbour."""
    scale = sigma + (near.spread if interval == "adjusted" and near.spread is not None else 0)
    count = np.where(near.count > 0, near.count, np.nan)
    return z_value(alpha) * scale / np.sqrt(count)


def _held_out_neighbours(
    sample: TuningSample, rows: slice, donors: Donors, finder: Finder, layer: Layer
) -> Neighbours:
    spread: Spread = "rough" if rows.start < _WIDTH_UNITS else "none"
    return sample.work(finder, layer, rows, donors).neighbours(layer, spread)


def held_out_neighbours(
    passes: Passes, training: Training, finder: Finder, layer: Layer
) -> list[Any]:
    """Handles to the sample's `Neighbours` in pieces, from distances without the choosing cells."""
    return [
        passes.later(_held_out_neighbours, training.sample, rows, training.donors, finder, layer)
        for rows in training.pieces(training.sizes[layer.arm])
    ]


def joined(pieces: Sequence[Neighbours]) -> Neighbours:
    count = np.concatenate([piece.count for piece in pieces])
    return Neighbours(count, np.concatenate([piece.mean for piece in pieces]))


def calibrated(
    sample: TuningSample, setting: Setting, layer: Layer, near: Neighbours
) -> Calibrated:
    time_mean, sigma = setting.finder.time_mean[layer], setting.sigma[layer.arm]
    rng = generator(setting.options.seed, "fit", *layer)
    return calibration.fit(sample.layer(layer), near, time_mean, sigma, rng, setting.options.rank)


def layer_arrays(fit: Calibrated) -> Sums:
    """A layer's fit as a task returns it, for `layer_models`."""
    return {
        "final": to_arrays(fit.final, "model"),
        "held_out": to_arrays(fit.held_out, "model"),
        "converged": np.array(fit.final.converged),
    }


def layer_models(layers: Sequence[Sums], arms: int) -> Fitted:
    """Every layer's `layer_arrays` as variables over (arms, strata, …)."""

    def variables(fit: str) -> Arrays:
        # Ranks differ, and the zero components that pad them change nothing.
        arrays = {name: stacked([layer[fit][name] for layer in layers]) for name in LAYER_MODELS}
        return {name: array.reshape(arms, -1, *array.shape[1:]) for name, array in arrays.items()}

    converged = all(layer["converged"] for layer in layers)
    notes = [] if converged else ["An arm's low-rank model was still moving at its last step."]
    return Fitted(variables("final"), variables("held_out"), notes)


def _fit_layer(sample: TuningSample, setting: Setting, layer: Layer, *pieces: Neighbours) -> Sums:
    """The layer's model, and the total width of each kind of interval on a few units."""
    near, alpha, sigma = joined(pieces), setting.options.alpha, setting.sigma[layer.arm]
    fit = calibrated(sample, setting, layer, near)

    few = slice(_WIDTH_UNITS)
    held = sample.layer(layer).take(few)
    spread = np.concatenate([piece.spread for piece in pieces if piece.spread is not None])
    near = Neighbours(near.count[few], near.mean[few], spread[few])
    visible = held.without(held.choosing)
    found = predict(fit.final, visible, near, calibration.from_neighbours, alpha)
    has_interval = found.upper >= found.lower
    papers = [2 * paper_half_width(near, sigma, name, alpha) for name in PAPER_INTERVALS]
    return {
        **layer_arrays(fit),
        "paper_widths": np.array([np.sum(width, where=has_interval) for width in papers]),
        "calibrated_width": np.sum(found.upper - found.lower, where=has_interval),
        "blend_errors": fit.blend_errors,
    }


def layer_calls(passes: Passes, training: Training) -> list[tuple[Any, ...]]:
    """For `Passes.run`: the fit of each layer, after the searches that it needs."""
    setting, calls = training.setting, []
    for layer in setting.finder.rule.layers:
        near = held_out_neighbours(passes, training, setting.finder, layer)
        calls.append((_fit_layer, training.sample, setting, layer, *near))
    return calls


def collected(layers: Sequence[Sums], arms: int) -> Fitted:
    """The results of `layer_calls` as variables of the tuning store."""

    def by_arm(name: str) -> np.ndarray:
        widths = np.array([layer[name] for layer in layers])
        return widths.reshape(arms, len(layers) // arms, -1).sum(axis=1)

    fitted = layer_models(layers, arms)
    with np.errstate(invalid="ignore"):
        fitted.final["relative_width"] = by_arm("paper_widths") / by_arm("calibrated_width")
    return fitted


class Apart(Estimator):
    """A method that estimates each layer on its own."""

    rivals: ClassVar[tuple[str, ...]] = ("nn", "factor", "blend")
    stores = LAYER_MODELS

    @classmethod
    def fit(cls, passes: Passes, training: Training) -> Fitted:
        return collected(passes.run("model", layer_calls(passes, training)), len(training.sizes))

    def calibrated_answer(
        self, work: Work, layer: Layer, combine: Combine, near: Neighbours | None = None
    ) -> Answer:
        """The layer's cells as `combine` makes them of its model and of the neighbours.

        Where n outcomes were averaged and nothing could be calibrated, the interval is
        ± z·spread·√(1 + 1/n), which allows the neighbours to be no closer than any two cells.
        """
        model = from_arrays(LayerModel, self.stored, "model", at=layer)
        alpha = self.setting.options.alpha
        answer = predict(model, work.known(layer), near, combine, alpha)
        if near and (bare := (near.count > 0) & np.isnan(answer.lower)).any():
            half_width = z_value(alpha) * work.finder.spread * np.sqrt(1 + 1 / near.count[bare])
            answer.lower[bare] = answer.estimate[bare] - half_width
            answer.upper[bare] = answer.estimate[bare] + half_width
        return answer

    @abstractmethod
    def estimate_layer(self, work: Work, layer: Layer) -> Answer:
        """Like `estimate`, with arrays over (units, times)."""

    def estimate(self, work: Work) -> Answer:
        shape = work.finder.rule.arms, *work.shape
        estimate, lower, upper, noise = (np.full(shape, np.nan) for _ in range(4))
        counts, source = np.zeros(shape, np.int32), np.zeros(shape, np.int8)
        whole: list[np.ndarray] = [estimate, lower, upper, counts, source, noise]
        for layer in work.finder.rule.layers:
            holds = layer.holds(work.targets.block)
            for array, part in zip(whole, self.estimate_layer(work, layer), strict=False):
                np.copyto(array[layer.arm], part, "unsafe", holds)
        return Answer(*whole)

    def from_model(self, work: Work) -> np.ndarray:
        """The low-rank model's. At seen cells, neighbours' residuals understate their bias."""
        estimate = np.full((work.finder.rule.arms, *work.shape), np.nan)
        for layer in work.finder.rule.layers:
            fitted = self.calibrated_answer(work, layer, calibration.from_factors).estimate
            np.copyto(estimate[layer.arm], fitted, where=layer.holds(work.targets.block))
        return estimate

    def stored_gap(self, name: str) -> np.ndarray:
        return np.nan_to_num(self.stored[name]).mean(axis=1)
