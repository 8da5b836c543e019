"""The second half of tuning: fit each layer's model, and score every method on held-out cells."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from dcf.draws import generator
from dcf.inference.calibration import MODEL_FIELDS, Model, Neighbours, Scores, fit, hide, predict
from dcf.inference.cells import Finder, paper_half_width
from dcf.neighbours.layers import Donors, Layer, Units
from dcf.stages.analysis import Analysis
from dcf.stages.tasks import Arrays, Runner, Task, shared, spans

PAPER_INTERVALS = ("asymptotic", "adjusted")
_PIECE_WORK = 2**34
"""Targets × donors × times in one task of tuning: about a second."""
_WIDTH_UNITS = 256


def pieces(analysis: Analysis, units: int, weight: float = 1.0) -> list[slice]:
    """Cut a sample into tasks, when each unit takes `weight` times the memory of a block's."""
    by_work = _PIECE_WORK // (analysis.donor_count * len(analysis.axes.times))
    rows = min(max(256, by_work), max(1, int(analysis.donor_rows / max(weight, 1))))
    return [slice(*span) for span in spans(units, rows)]


def _hidden(sample: Units, finder: Finder, layer: Layer) -> tuple[np.ndarray, np.ndarray]:
    outcome = finder.rule.known(layer, sample.block)
    return outcome, hide(outcome, generator(finder.rule.seed, "hide", *layer))


def _blind_neighbours(
    sample: Units, rows: slice, donors: Donors, finder: Finder, layer: Layer
) -> Neighbours:
    """Neighbours of some of the sample, from distances that never saw the hidden cells."""
    outcome, hidden = _hidden(sample, finder, layer)
    own_distances = finder.rule.distance_arm(layer.arm) == layer.arm
    kept = 1 - own_distances * hidden.sum() / max(1, np.count_nonzero(~np.isnan(outcome)))
    return finder.neighbours(layer, sample.take(rows), donors, "rough", hidden[rows], kept)


def _fit_layer(
    sample: Units, finder: Finder, layer: Layer, sigma: float, alpha: float, *parts: Neighbours
) -> Arrays:
    outcome, hidden = _hidden(sample, finder, layer)
    count, mean, spread = (np.concatenate(arrays) for arrays in list(zip(*parts, strict=True))[:3])
    near = Neighbours(count, mean, spread, finder.time_mean[layer])
    rng = generator(finder.rule.seed, "fit", *layer)
    model, scores = fit(outcome, hidden, near, sigma, alpha, rng)

    few = slice(_WIDTH_UNITS)
    near = Neighbours(count[few], mean[few], spread[few], near.time_mean)
    _, lower, upper = predict(model, np.where(hidden, np.nan, outcome)[few], near, "nn", alpha)
    widths = [2 * paper_half_width(near, sigma, name, alpha) for name in PAPER_INTERVALS]
    widths = [np.sum(w, where=upper >= lower) for w in [*widths, upper - lower]]
    found = {f"model_{name}": getattr(model, name) for name in MODEL_FIELDS}
    return {n: np.asarray(v) for n, v in {**found, **scores._asdict(), "widths": widths}.items()}


def _stacked(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Layers' models differ in rank; zero components change nothing."""
    shape = np.max([array.shape for array in arrays], axis=0).astype(int)
    out = np.zeros((len(arrays), *shape))
    for index, array in enumerate(arrays):
        out[index, ...][tuple(slice(size) for size in array.shape)] = array
    return out


def fit_models(
    analysis: Analysis,
    runner: Runner,
    finder: Finder,
    sigma: np.ndarray,
    samples: Sequence[tuple[Delayed, int]],
    donors: Delayed,
) -> Arrays:
    """The `model_*`, `heldout_*` and `relative_width` variables of the tuning store."""
    rule, found_by = analysis.rule, shared(finder)
    tasks = []
    for layer in rule.layers:
        (sample, size), place = samples[layer.arm], shared(layer)
        near = [
            Task(_blind_neighbours, sample, rows, donors, found_by, place).delayed("held-out")
            for rows in pieces(analysis, size)
        ]
        alpha = analysis.options.alpha
        tasks.append(Task(_fit_layer, sample, found_by, place, sigma[layer.arm], alpha, *near))
    fitted = runner.results("model", tasks)
    layers = {name: _stacked([layer[name] for layer in fitted]) for name in fitted[0]}
    layers = {n: a.reshape(rule.arms, rule.strata, *a.shape[1:]) for n, a in layers.items()}
    scores = Scores(*(layers.pop(name).sum(axis=1) for name in Scores._fields))
    widths = layers.pop("widths").sum(axis=1)
    cells = np.asarray(scores.cells)[:, None]
    gain = scores.squared_error[:, None, :] - scores.squared_error[:, :, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        scatter = np.sqrt(np.maximum(scores.gap_squares - gain**2 / cells[..., None], 0))
        return {
            **layers,
            "heldout_cells": cells[:, 0],
            "heldout_rmse": np.sqrt(scores.squared_error / cells),
            "heldout_mae": scores.absolute_error / cells,
            "heldout_coverage": scores.covered / cells,
            "heldout_lead": np.where(scatter > 0, gain / scatter, 0),
            "relative_width": widths[:, :-1] / widths[:, -1:],
        }


def stored_model(tuning: xr.Dataset, layer: Layer) -> Model:
    return Model(**{name: tuning[f"model_{name}"].values[layer] for name in MODEL_FIELDS})
