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
from dcf.methods._calibration import (
    LAYER_MODELS,
    Calibrated,
    LayerModel,
    from_factors,
    from_neighbours,
)
from dcf.methods._heldout import TuningSample
from dcf.neighbours.finder import Finder, Neighbours, Work
from dcf.neighbours.search import Spread

PAPER_INTERVALS = ("asymptotic", "adjusted")
_WIDTH_UNITS = 256
"""Enough to give a mean width to about a percent."""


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


def _held_out_neighbours(
    sample: TuningSample, rows: slice, donors: Donors, finder: Finder, layer: Layer
) -> Neighbours:
    targets, choosing = sample.by_arm[layer.arm].take(rows), sample.layer(layer).choosing[rows]
    spread: Spread = "rough" if rows.start < _WIDTH_UNITS else "none"
    return finder.neighbours(layer, targets, donors, spread, choosing, sample.kept_share(layer))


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
    options, sigma = setting.options, setting.sigma[layer.arm]
    near = near._replace(time_mean=setting.finder.time_mean[layer])
    rng = generator(options.seed, "fit", *layer)
    return calibration.fit(sample.layer(layer), near, sigma, rng, options.rank)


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
    found = calibration.predict(
        fit.final, held.without(held.choosing), near, from_neighbours, alpha
    )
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

    def model(self, layer: Layer) -> LayerModel:
        return from_arrays(LayerModel, self.stored, "model", at=layer)

    @abstractmethod
    def estimate_layer(self, work: Work, layer: Layer) -> Answer:
        """Like `estimate`, with arrays over (units, times)."""

    def estimate(self, work: Work) -> Answer:
        rule = self.setting.finder.rule
        layers = ((layer, self.estimate_layer(work, layer)) for layer in rule.layers)
        return Answer.of_layers(layers, rule.arms, work.targets.block)

    def predict(self, work: Work, folds: np.ndarray) -> np.ndarray:
        """The low-rank model's. At seen cells, neighbours' residuals understate their bias."""
        estimate = super().predict(work, folds)
        for layer in self.setting.finder.rule.layers:
            known, model = work.known(layer), self.model(layer)
            for hidden in folds:
                rest = np.where(hidden, np.nan, known)
                fitted = calibration.predict(model, rest, None, from_factors, 0.5).estimate
                cells = hidden & layer.holds(work.targets.block)
                np.copyto(estimate[layer.arm], fitted, where=cells)
        return estimate

    def stored_gap(self, name: str) -> np.ndarray:
        return np.nan_to_num(self.stored[name]).mean(axis=1)
