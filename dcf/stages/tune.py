"""The tuning stage: η and σ̂ for each arm, then the method's fit and its scores."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from dcf import schema
from dcf.core import families
from dcf.core.draws import sample_size
from dcf.core.errors import InputError
from dcf.core.layers import COUNTS, LayerCounts
from dcf.core.reduction import add
from dcf.effects import wording
from dcf.effects.checks import Check
from dcf.execution.executor import Executor
from dcf.execution.tasks import shared
from dcf.methods import _heldout as heldout
from dcf.methods._apart import PAPER_INTERVALS
from dcf.methods._base import Fitted, Setting, Training
from dcf.methods._comparison import Comparison, compare
from dcf.neighbours import threshold
from dcf.neighbours.finder import Finder
from dcf.neighbours.threshold import Curve
from dcf.stages.analysis import Analysis
from dcf.stages.passes import TrialPasses
from dcf.stages.sizing import sample_units

_CURVE_CELLS = 2**17
"""Seen cells in the rows that score the thresholds; a fifth of them are validation cells."""
_CURVE_UNITS = 512
"""Fewer units would let a few odd ones choose η for all."""
_FIXED_POINT_STEPS = 20
"""Each is a search, and the iteration need not settle at all. A run in which it did not says so."""
_FIXED_POINT_TOLERANCE = 1e-3
"""η is kept to four digits."""


def curve_units(seen_per_unit: float) -> int:
    """The most units that score a layer's thresholds, if each has so many cells in it."""
    return sample_size(max(seen_per_unit, 1), _CURVE_CELLS, least=_CURVE_UNITS, most=np.inf)


class Tuner:
    """The passes of tuning. Each is over a sample of units, and costs at most sample × donors."""

    def __init__(self, analysis: Analysis, executor: Executor) -> None:
        self.analysis, self.executor = analysis, executor
        self.passes = TrialPasses(analysis, executor, analysis.donor_rows)
        self.rule, self.options = analysis.rule, analysis.options
        self.split = heldout.validation_times(
            ~self.rule.test_times, self.options.split, self.rule.seed
        )
        self.counts = self._counts()
        self.family = families.resolve(self.options.family, self.counts.outcomes)
        self.checks: list[Check] = []
        self.positions = self._sample_positions()
        self.samples = self._samples()
        self.donors = executor.keep(analysis.reading(*analysis.estimator.reads).donors)

    def _counts(self) -> LayerCounts:
        counts = self.passes.reduce(COUNTS, self.rule.arms, self.rule.strata)
        if not counts.count.any():
            transformed = self.options.lag is not None or self.options.spillover > 1
            when = " once --lag or --spillover is applied" if transformed else ""
            raise InputError(f"No cell has both an arm and an outcome{when}: nothing to go on.")
        return counts

    def _sample_positions(self) -> list[np.ndarray]:
        """For each arm, a random sample of the units ever seen in it."""
        order, size = self.passes.shuffled("sample"), sample_units(*self.analysis.axes.shape)
        seen = (order[self.counts.has_arm(arm)[order]] for arm in range(self.rule.arms))
        return [positions[:size] if len(positions) else order[:1] for positions in seen]

    def _samples(self) -> list[Delayed]:
        """Those units. Arms with the same sample share it."""
        analysis = self.analysis.reading("propensity", *self.analysis.estimator.reads)
        passes = replace(self.passes, analysis=analysis)
        distinct = {positions.tobytes(): positions for positions in self.positions}
        gathered = {key: passes.gather(p) for key, p in distinct.items()}
        return [gathered[positions.tobytes()] for positions in self.positions]

    def curves(self, step: str, etas: Sequence[np.ndarray]) -> list[Curve]:
        """Score each arm's thresholds in one pass over the distances."""
        rule, split = shared(self.rule), shared(self.split)
        counts, calls = shared(self.counts.without_units()), []
        for layer in self.rule.layers:
            sample, tried = self.samples[layer.arm], etas[layer.arm]
            if not len(tried):
                continue
            units = max(1, self.counts.has_arm(layer.arm).sum())
            seen_per_unit = self.counts.count[layer.arm].sum() / units
            size = min(len(self.positions[layer.arm]), curve_units(seen_per_unit))
            settings = rule, layer, split, tried, counts, self.options.score_fallbacks
            for rows in self.analysis.pieces(size, len(tried) * self.split.scored.mean() / 3):
                calls.append((threshold.score_thresholds, sample, rows, self.donors, *settings))
        scores = add(self.passes.run(step, calls))
        return [Curve.of(tried, scores.get(arm)) for arm, tried in enumerate(etas)]

    def thresholds(self, curves: Sequence[Curve]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each arm's η, with the validation error and the reach there."""
        lenders = [self.rule.distance_arm(arm) for arm in range(self.rule.arms)]
        fixed = self.options.eta
        eta = np.array([curves[arm].best() if fixed is None else fixed for arm in lenders])
        error, reach = np.array([c.at(e) for c, e in zip(curves, eta, strict=True)]).T
        if self.options.tuning != "fixed-point":
            return eta, error, reach
        for step in range(_FIXED_POINT_STEPS):
            # Four digits, so that the rounding of sums over other blocks cannot move η.
            doubled = np.array([float(f"{2 * value:.4g}") for value in error[lenders]])
            proposed = np.where(np.isnan(doubled), eta, doubled)
            if np.allclose(proposed, eta, _FIXED_POINT_TOLERANCE, 0, equal_nan=True):
                break
            scored = self.curves(f"fixed point {step + 1}", [e[e >= 0] for e in proposed[:, None]])
            outcome = np.array([c.at(e) for c, e in zip(scored, proposed, strict=True)]).T
            # A threshold that leaves no cell a neighbour has no error to go on from.
            moved = ~np.isnan(outcome[0][lenders])
            eta = np.where(moved, proposed, eta)
            error, reach = np.where(moved, outcome, (error, reach))
            if not moved.any():
                break
        else:
            self.checks.append(
                Check("eta.unsettled", {"steps": _FIXED_POINT_STEPS}, bears_on="cells")
            )
        return eta, error, reach

    def fit(self, setting: Setting) -> tuple[Fitted, Comparison]:
        """Fit the method on the sample, and score it on held-out cells."""
        core = heldout.core_size(self.positions, sample_units(*self.analysis.axes.shape))
        sample = self.passes.later(heldout.TuningSample, self.rule, core, *self.samples)
        sample, sizes = self.executor.keep(sample), [*map(len, self.positions)]
        training = Training(setting, sample, self.samples, self.donors, sizes, self.analysis.pieces)
        fitted = self.analysis.estimator.fit(self.passes, training)
        held_out_fit = {**fitted.final, **fitted.held_out}
        scored, counts = heldout.scored_units(self.positions, core), self.counts.without_units()
        return fitted, compare(self.passes, training, held_out_fit, scored, counts)


def tune(analysis: Analysis, executor: Executor) -> xr.Dataset:
    tuner = Tuner(analysis, executor)
    found = threshold.candidates(
        tuner.passes,
        "candidates",
        tuner.samples,
        tuner.rule,
        tuner.split,
        tuner.options.percentiles,
    )
    fixed = [] if analysis.options.eta is None else [analysis.options.eta]
    curves = tuner.curves("thresholds", [np.union1d(arm["etas"], fixed) for arm in found])
    eta, error, reach = tuner.thresholds(curves)
    sigma = np.array([threshold.noise_level(*pair) for pair in zip(error, eta, strict=True)])
    counts = tuner.counts
    finder = Finder(analysis.rule, eta, counts.time_mean, counts.spread)
    options = analysis.options.model_copy(update={"family": tuner.family})
    setting = Setting(options, finder, sigma, analysis.roles.covariates, analysis.sample_scores)
    fitted, comparison = tuner.fit(setting)
    arrays = {
        "eta": eta,
        "sigma": sigma,
        "reach": reach,
        **threshold.curve_variables(curves),
        "time_role": np.select([tuner.split.hidden, analysis.rule.test_times], [1, 2], 0),
        "time_mean": counts.time_mean,
        "distance_edges": [arm["edges"] for arm in found],
        "distance_counts": [arm["counts"] for arm in found],
        **fitted.final,
        **comparison.variables,
    }
    names = np.array(comparison.names, object)
    frame = analysis.frame("arm", "time").assign_coords(
        method=names, rival=names, interval=np.array(PAPER_INTERVALS, object)
    )
    frame.attrs |= {
        "settings": options.model_dump_json(),
        "outcome_spread": counts.spread,
        "precision": counts.precision,
        "warnings": wording.warnings(tuner.checks),
        "notes": [*fitted.notes, *comparison.notes],
    }
    return schema.dataset("tuning", arrays, frame, analysis.estimator.stores)
