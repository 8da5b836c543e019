"""The estimates at a run's test times, against the outcomes that were observed there."""

import numpy as np
import xarray as xr

from dcf import methods
from dcf.core.cells import FALLBACKS, z_value
from dcf.core.errors import InputError
from dcf.core.reduction import Arrays
from dcf.core.trial import Units
from dcf.effects.groups import combine
from dcf.execution.executor import Executor
from dcf.execution.tasks import Part, Task, parts, read, shared
from dcf.methods._base import Estimator
from dcf.neighbours.finder import Work
from dcf.results.results import Results
from dcf.stages.analysis import Analysis
from dcf.stages.blocks import Loader
from dcf.stages.estimate import estimator_of
from dcf.store.files import Location
from dcf.studies.passes import analysis_of, opened


def _noise_model(analysis: Analysis, tuning: xr.Dataset) -> Estimator | np.ndarray:
    """The run's model that gives each cell a noise without a search; else (arms, categories) σ."""
    for name in (analysis.estimator.name, *analysis.estimator.rivals):
        if not (method := methods.find(name)).searches and "test_times" in method.options:
            run = estimator_of(analysis, tuning)
            return method(run.setting, run.stored)
    return np.sqrt(tuning.model_pure_noise).fillna(tuning.sigma).values


def _noise(units: Units, model: Estimator | np.ndarray) -> np.ndarray:
    """(arms, units, times) standard deviation of an outcome around its mean."""
    block = units.block
    if isinstance(model, Estimator):
        return np.sqrt(model.estimate(Work(model.setting.finder, units)).noise)
    return model[:, np.zeros_like(block.treatment) if block.context is None else block.context]


def _score_block(
    units: Units,
    part: Part,
    tested: np.ndarray,
    noise_model: Estimator | np.ndarray,
    alpha: float,
    min_neighbors: int,
) -> Arrays:
    """Sums keyed "<arm>/<name>"."""
    block, cells = units.block, read(part)
    outcome, treatment = block.outcome[:, tested], block.treatment[:, tested]
    sums: Arrays = {}
    for arm, width in enumerate(z_value(alpha) * _noise(units, noise_model)[..., tested]):
        estimate, lower, upper, count = (
            cells[name][arm][:, tested].astype(np.float64)
            for name in ("estimate", "lower", "upper", "neighbors")
        )
        estimated = (treatment >= 0) & ~np.isin(cells["source"][arm][:, tested], FALLBACKS)
        if min_neighbors > 1:
            estimated &= count >= min_neighbors
        seen = (treatment == arm) & ~np.isnan(outcome)
        scored, error = seen & estimated, np.abs(outcome - estimate)
        judged, half_width = scored & (upper >= lower), (upper - lower) / 2
        covered = judged & (error <= half_width)
        predicted = judged & (error <= np.hypot(half_width, width))
        # The baseline's error is taken around each block's own mean, whatever the offset.
        scored_mean = np.sum(outcome, 0, where=scored) / np.maximum(scored.sum(0), 1)
        found = {
            "squares": np.sum(error**2, where=scored),
            "errors": np.sum(error, where=scored),
            "unit_cells": scored.sum(1),
            "unit_judged": judged.sum(1),
            "unit_coverage": covered.sum(1),
            "unit_predictive_coverage": predicted.sum(1),
            "seen": seen.sum(0),
            "observed": np.sum(outcome, 0, where=seen),
            "estimated_cells": estimated.sum(0),
            "estimated": np.sum(estimate, 0, where=estimated),
            "scored": scored.sum(0),
            "scored_mean": scored_mean,
            "scatter": np.sum((outcome - scored_mean) ** 2, 0, where=scored),
        }
        sums |= {f"{arm}/{name}": value for name, value in found.items()}
    return sums


def _baseline_rmse(blocks: list[Arrays], arm: int, seen: np.ndarray, mean: np.ndarray) -> float:
    """The error, on the scored cells, of the mean of the other units seen at the time."""
    squares = sum(
        b[f"{arm}/scatter"] + b[f"{arm}/scored"] * (b[f"{arm}/scored_mean"] - mean) ** 2
        for b in blocks
    )
    cells = sum(b[f"{arm}/scored"].sum() for b in blocks)
    return np.sqrt(np.sum(squares * (seen / (seen - 1)) ** 2, where=seen > 1) / cells)


def _correlation(x: np.ndarray, y: np.ndarray) -> float:
    both = ~np.isnan(x + y)
    return np.corrcoef(x[both], y[both])[0, 1] if both.sum() > 2 else np.nan


def _arm_scores(blocks: list[Arrays], arm: int) -> xr.Dataset:
    sums = combine(blocks, str(arm))
    cells = sums["unit_cells"].sum()
    observed, estimated = (
        sums["observed"] / sums["seen"],
        sums["estimated"] / sums["estimated_cells"],
    )
    scores = {
        "cells": cells,
        "rmse": np.sqrt(sums["squares"] / cells),
        "mae": sums["errors"] / cells,
        "baseline_rmse": _baseline_rmse(blocks, arm, sums["seen"], observed),
        "correlation": _correlation(observed, estimated),
        "cells_by_unit": ("unit", sums["unit_cells"]),
        "observed_mean": ("time", observed),
        "estimated_mean": ("time", estimated),
    }
    for name in ("coverage", "predictive_coverage"):
        scores[name] = sums[f"unit_{name}"].sum() / sums["unit_judged"].sum()
        scores[f"{name}_by_unit"] = "unit", sums[f"unit_{name}"] / sums["unit_judged"]
    return xr.Dataset(scores)


def validate(results: Results | Location, *, min_neighbors: int = 1) -> xr.Dataset:
    """After a run with `test_times`, compare the estimates there with the observed outcomes.

    Parameters
    ----------
    results
        A finished analysis, or its folder.
    min_neighbors
        Above 1, only cells with at least this many neighbours are scored. Fallbacks never are.

    Returns
    -------
    xarray.Dataset
        Over (arm): the `cells` scored, their `rmse` and `mae`, and `baseline_rmse`, the error of
        the other units' mean at the time. `coverage` is the share of outcomes inside the interval
        of their mean, and `predictive_coverage` the share within √(half-width² + z²σ²) of the
        estimate; only the second should reach 1 − alpha. Those two and `cells` also come
        `_by_unit`, over (arm, unit). Over (arm, test time): `observed_mean` and `estimated_mean`,
        whose `correlation` is over (arm).

    Examples
    --------
    >>> dcf.validate("results").rmse.dims
    ('arm',)
    """
    results = opened(results)
    analysis = analysis_of(results)
    analysis = analysis.reading(*analysis.estimator.reads)
    if not analysis.options.test_times:
        raise InputError("This run held no times out. Run again with --test-times, then validate.")
    if min_neighbors < 1:
        raise InputError(f"--min-neighbors cannot be {min_neighbors}: it must be at least 1.")
    alpha, tested = analysis.options.alpha, analysis.rule.test_times
    settings = shared(tested), shared(_noise_model(analysis, results.tuning)), alpha, min_neighbors
    names = "estimate", "lower", "upper", "neighbors", "source"
    cells = parts(results.cells, names, analysis.rows)
    tasks = [
        Task(Loader.load, *block).then(_score_block, part, *settings)
        for block, part in zip(analysis.blocks(analysis.rows), cells, strict=True)
    ]
    blocks = Executor().map("validate", tasks)
    with np.errstate(divide="ignore", invalid="ignore"):
        arms = [_arm_scores(blocks, arm) for arm in range(len(analysis.arms))]
    coords = {
        "arm": analysis.arms,
        "unit": analysis.axes.units,
        "time": analysis.axes.times[tested],
    }
    scores = xr.concat(arms, "arm").assign_coords(coords)
    return scores.assign_attrs(alpha=alpha, min_neighbors=min_neighbors)
