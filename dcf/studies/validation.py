"""The estimates at a run's test times, against the outcomes that were observed there."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from dcf import methods
from dcf.core.cells import FALLBACKS, EstimatedUnits, z_value
from dcf.core.errors import InputError
from dcf.core.reduction import STACKED, Reduction, Sums
from dcf.core.trial import Block, Units
from dcf.methods._base import Estimator
from dcf.neighbours.finder import Work
from dcf.results.results import Results
from dcf.stages.analysis import Analysis
from dcf.stages.estimate import estimator_of
from dcf.store.files import Location
from dcf.studies import analysis_of, opened, passes_over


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


def _arm_sums(
    block: Block,
    arm: int,
    cells: Mapping[str, np.ndarray],
    noise_width: np.ndarray,
    min_neighbors: int,
) -> Sums:
    """One arm's sums. Its `cells` and z·σ, the `noise_width`, are (units, test times)."""
    outcome = block.outcome
    estimate, lower, upper = (cells[n].astype(np.float64) for n in ("estimate", "lower", "upper"))
    estimated = (block.treatment >= 0) & ~np.isin(cells["source"], FALLBACKS)
    if min_neighbors > 1:
        estimated &= cells["neighbors"] >= min_neighbors
    seen = (block.treatment == arm) & ~np.isnan(outcome)
    scored = seen & estimated
    has_interval = scored & (upper >= lower)
    error, half_width = np.abs(outcome - estimate), (upper - lower) / 2
    covered = has_interval & (error <= half_width)
    predicted = has_interval & (error <= np.hypot(half_width, noise_width))
    # Squares are taken around each block's own mean, so that no offset costs precision.
    scored_mean = np.sum(outcome, 0, where=scored) / np.maximum(scored.sum(0), 1)
    scatter = np.sum((outcome - scored_mean) ** 2, 0, where=scored)
    return {
        "squared_error": np.sum(error**2, where=scored),
        "absolute_error": np.sum(error, where=scored),
        "seen_cells": seen.sum(0),
        "outcome": np.sum(outcome, 0, where=seen),
        "estimated_cells": estimated.sum(0),
        "estimate": np.sum(estimate, 0, where=estimated),
        "scatter": scatter,
        STACKED: {
            "by_unit": {
                "cells": scored.sum(1),
                "intervals": has_interval.sum(1),
                "coverage": covered.sum(1),
                "predictive_coverage": predicted.sum(1),
            },
            "by_block": {"cells": scored.sum(0)[None], "mean": scored_mean[None]},
        },
    }


def _block_sums(
    estimated: EstimatedUnits,
    tested: np.ndarray,
    noise_model: Estimator | np.ndarray,
    alpha: float,
    min_neighbors: int,
) -> Sums:
    """By arm. `tested` is (times,), and says which are the test times."""
    whole = estimated.units.block
    block = Block(whole.outcome[:, tested], whole.treatment[:, tested])
    noise_widths = z_value(alpha) * _noise(estimated.units, noise_model)[..., tested]
    sums = {}
    for arm, noise_width in enumerate(noise_widths):
        cells = {name: values[arm][:, tested] for name, values in estimated.cells.items()}
        sums[arm] = _arm_sums(block, arm, cells, noise_width, min_neighbors)
    return sums


def _baseline_rmse(sums: Sums) -> float:
    """The error, on the scored cells, of the mean of the other units seen at the time.

    With n outcomes of mean m seen at a time, Y less the mean of the others is (Y − m)·n/(n − 1).
    Σ(Y − m)² is the scatter within blocks, plus that of the blocks' means around m.
    """
    seen, blocks = sums["seen_cells"], sums[STACKED]["by_block"]
    between = blocks["cells"] * (blocks["mean"] - sums["outcome"] / seen) ** 2
    squares = (sums["scatter"] + between.sum(axis=0)) * (seen / (seen - 1)) ** 2
    return np.sqrt(np.sum(squares, where=seen > 1) / blocks["cells"].sum())


def _correlation(x: np.ndarray, y: np.ndarray) -> float:
    both = ~np.isnan(x + y)
    return np.corrcoef(x[both], y[both])[0, 1] if both.sum() > 2 else np.nan


def _arm_scores(sums: Sums) -> xr.Dataset:
    by_unit = sums[STACKED]["by_unit"]
    cells = by_unit["cells"].sum()
    observed = sums["outcome"] / sums["seen_cells"]
    estimated = sums["estimate"] / sums["estimated_cells"]
    scores = {
        "cells": cells,
        "rmse": np.sqrt(sums["squared_error"] / cells),
        "mae": sums["absolute_error"] / cells,
        "baseline_rmse": _baseline_rmse(sums),
        "correlation": _correlation(observed, estimated),
        "cells_by_unit": ("unit", by_unit["cells"]),
        "observed_mean": ("time", observed),
        "estimated_mean": ("time", estimated),
    }
    for name in ("coverage", "predictive_coverage"):
        scores[name] = by_unit[name].sum() / by_unit["intervals"].sum()
        scores[f"{name}_by_unit"] = "unit", by_unit[name] / by_unit["intervals"]
    return xr.Dataset(scores)


def _scores(sums: Sums) -> xr.Dataset:
    with np.errstate(divide="ignore", invalid="ignore"):
        return xr.concat([*map(_arm_scores, sums.values())], "arm")


_VALIDATION = Reduction("validate", _block_sums, finalise=_scores)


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
    noise_model = _noise_model(analysis, results.tuning)
    names = "estimate", "lower", "upper", "neighbors", "source"
    scores = passes_over(results, analysis).reduce(
        _VALIDATION, tested, noise_model, alpha, min_neighbors, cells=names
    )
    axes = analysis.axes
    scores = scores.assign_coords(arm=analysis.arms, unit=axes.units, time=axes.times[tested])
    return scores.assign_attrs(alpha=alpha, min_neighbors=min_neighbors)
