"""Scoring methods and plain baselines on held-out outcomes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcf import methods
from dcf.core.cells import z_value
from dcf.core.layers import LayerCounts
from dcf.core.reduction import STACKED, Arrays, Passes, Sums, add
from dcf.core.trial import Donors
from dcf.methods._base import Estimator, Setting, Training
from dcf.methods._heldout import TuningSample
from dcf.neighbours.finder import Work

BASELINES = ("time mean", "unit mean", "unit + time")
_SWEEPS = 30
"""Of the two-way fit. Simulated trials took 3 or 4 where arms were randomised, and rollouts 10."""
_TOLERANCE = 1e-5
"""The share of its squared error that a last sweep removes: far below the digits that are shown."""
_RELEASED = ("nn", "factor", "blend", "time mean", "unit mean")
"""These keep their places, for programs that take them by position."""


class Comparison(NamedTuple):
    names: list[str]
    """Of the method, its rivals and the baselines."""
    variables: Arrays
    """The `heldout_*` variables."""
    notes: list[str]


def _line_means(values: np.ndarray, seen: np.ndarray, axis: int) -> np.ndarray:
    total = np.sum(values, axis, where=seen, keepdims=True)
    return total / np.maximum(seen.sum(axis, keepdims=True), 1)


def _two_way(y: np.ndarray, arm: np.ndarray, arms: int) -> tuple[np.ndarray, bool]:
    """The least-squares fit of unit + time + arm effects to `y`, and whether it converged."""
    seen = ~np.isnan(y)
    centre, given = np.mean(y[seen]), arm[seen]
    y, fit = np.where(seen, y - centre, 0), np.zeros(y.shape)
    counts = np.maximum(np.bincount(given, minlength=arms), 1)
    before = error = np.inf
    for _ in range(_SWEEPS):
        fit += _line_means(y - fit, seen, 1)
        fit += _line_means(y - fit, seen, 0)
        left = (y - fit)[seen]
        fit += (np.bincount(given, left, arms) / counts)[arm]
        before, error = error, left @ left
        if error >= before * (1 - _TOLERANCE):
            return centre + fit, True
    # Without noise the error falls for ever, by steps that are nothing beside the outcomes' spread.
    return centre + fit, bool(before - error <= _TOLERANCE * np.vdot(y, y))


def baselines(sample: TuningSample, counts: LayerCounts) -> Arrays:
    """Each baseline's estimate at the combined sample's scoring cells, and those cells' outcomes.

    The time mean is of all other units in the layer, and the unit mean of its other cells there.
    """
    held, block = sample.held, sample.combined.block
    visible = held.without(held.scoring)
    time_mean, unit_mean = np.zeros((2, *visible.shape))
    for layer in sample.rule.layers:
        ours = ~np.isnan(layer.outcome(block))
        np.copyto(time_mean, counts.others_mean(layer, held.outcome), where=ours)
        np.copyto(unit_mean, _line_means(visible, ours & ~np.isnan(visible), 1), where=ours)
    two_way, converged = visible, True
    if held.scoring.any():
        two_way, converged = _two_way(visible, block.treatment, sample.rule.arms)
    found = dict(zip(BASELINES, (time_mean, unit_mean, two_way), strict=True))
    found |= {"outcome": held.outcome, "arm": block.treatment}
    at_cells = {name: values[held.scoring] for name, values in found.items()}
    return {**at_cells, "converged": np.array(converged)}


def _held_out_answers(
    sample: TuningSample,
    rows: slice,
    donors: Donors,
    compared: Sequence[Estimator],
) -> Sums:
    """(cells, methods) estimates and predictive half-widths at some units' scoring cells."""
    held, setting = sample.held, compared[0].setting
    units, scoring = sample.combined.take(rows), held.scoring[rows]
    estimates, half_widths = np.empty((2, scoring.sum(), len(compared)))
    if scoring.any():
        seen = np.count_nonzero(~np.isnan(held.outcome[held.scoring.any(axis=1)]))
        kept = 1 - held.scoring.sum() / seen
        work = Work(setting.finder, units.without(scoring), donors, kept=kept, remembered={})
        cells = units.block.treatment[scoring], *np.nonzero(scoring)
        for column, method in enumerate(compared):
            answer = method.estimate(work)
            estimates[:, column], lower, upper, noise = (
                np.broadcast_to(values, answer.estimate.shape)[cells]
                for values in (answer.estimate, answer.lower, answer.upper, answer.noise)
            )
            noise_width = z_value(setting.options.alpha) * np.sqrt(noise)
            half_widths[:, column] = np.hypot((upper - lower) / 2, noise_width)
    return {STACKED: {"estimate": estimates, "half_width": half_widths}}


def _estimators(
    kinds: Sequence[type[Estimator]], setting: Setting, stored: Mapping[str, np.ndarray]
) -> list[Estimator]:
    options = setting.options.model_copy(update={"interval": "calibrated"})
    # A method may have tuned an η of its own, which takes the paper's place in the store.
    finder = replace(setting.finder, eta=stored.get("eta", setting.finder.eta))
    return [kind(replace(setting, options=options, finder=finder), stored) for kind in kinds]


def compare(
    passes: Passes,
    training: Training,
    held_out_fit: Mapping[str, np.ndarray],
    scored_units: int,
    counts: LayerCounts,
) -> Comparison:
    """Score the method, its rivals and the baselines on the sample's scoring cells."""
    chosen = methods.find(training.setting.options.method)
    names = [*dict.fromkeys([*chosen.rivals, chosen.name])]
    kinds = [methods.find(name) for name in names]
    compared = passes.later(_estimators, kinds, training.setting, held_out_fit)
    calls = [
        (_held_out_answers, training.sample, rows, training.donors, compared)
        for rows in training.pieces(scored_units)
    ]
    plain, *parts = passes.run("scores", [(baselines, training.sample, counts), *calls])
    answers = add(parts)[STACKED]
    # The usual fallback, but for the cell's own outcome.
    estimates = np.where(np.isnan(answers["estimate"].T), plain["time mean"], answers["estimate"].T)
    errors = plain["outcome"] - np.vstack([estimates, *(plain[name] for name in BASELINES)])
    half_widths = np.full_like(errors, np.nan)
    half_widths[: len(names)] = answers["half_width"].T

    names += BASELINES
    ordered = [*dict.fromkeys([*(name for name in _RELEASED if name in names), *names])]
    order = [names.index(name) for name in ordered]
    variables = tally(errors[order], half_widths[order], plain["arm"], len(training.sizes))
    note = (
        "The baseline `unit + time` was still moving at its last step, and may do a little better."
    )
    return Comparison(ordered, variables, [] if plain["converged"] else [note])


def tally(errors: np.ndarray, half_widths: np.ndarray, arm: np.ndarray, arms: int) -> Arrays:
    """The `heldout_*` variables, from (methods, cells) errors and predictive half-widths.

    A method's lead over a rival is the sum of the cells' differences in squared error, over its
    standard error.
    """

    def of_arm(cells: np.ndarray) -> Arrays:
        error, count = errors[:, cells], np.float64(cells.sum())
        squares, widths = error**2, half_widths[:, cells]
        gain = squares.sum(axis=1) - squares.sum(axis=1)[:, None]
        scatter = np.array([((squares - row) ** 2).sum(axis=1) for row in squares])
        scatter = np.sqrt(np.maximum(scatter - gain**2 / count, 0))
        covered = (np.abs(error) <= widths).sum(axis=1)
        return {
            "heldout_cells": np.asarray(count),
            "heldout_rmse": np.sqrt(squares.sum(axis=1) / count),
            "heldout_mae": np.abs(error).sum(axis=1) / count,
            "heldout_coverage": covered / (~np.isnan(widths)).sum(axis=1),
            "heldout_lead": np.where(scatter > 0, gain / scatter, 0),
        }

    with np.errstate(divide="ignore", invalid="ignore"):
        by_arm = [of_arm(arm == number) for number in range(arms)]
    return {name: np.array([scores[name] for scores in by_arm]) for name in by_arm[0]}
