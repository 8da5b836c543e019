"""The tuning stage: η and σ̂ for each arm, then the model behind the calibrated intervals."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from dcf import schema
from dcf.errors import InputError
from dcf.inference.calibration import SCORED
from dcf.inference.cells import Finder
from dcf.neighbours import threshold
from dcf.neighbours.layers import Layer, Units
from dcf.neighbours.threshold import Curve
from dcf.stages.analysis import Analysis
from dcf.stages.blocks import Loader
from dcf.stages.heldout import PAPER_INTERVALS, fit_models, pieces
from dcf.stages.sizing import sample_units
from dcf.stages.tasks import Arrays, Runner, Task, shared
from dcf.survey import Survey, survey_block

_CURVE_CELLS = 2**17
"""Seen cells in the rows that score the thresholds; a fifth of them are validation cells."""
_CURVE_UNITS = 512
_FIXED_POINT_STEPS = 20
_FIXED_POINT_TOLERANCE = 1e-3


def _survey_units(units: Units, arms: int, strata: int) -> Arrays:
    return survey_block(units.block, arms, strata)


class Tuner:
    """The passes of tuning. Each is over a sample of units, and costs at most sample × donors."""

    def __init__(self, analysis: Analysis, runner: Runner) -> None:
        self.analysis, self.runner = analysis, runner
        self.rule, self.options = analysis.rule, analysis.options
        self.split = threshold.split_times(
            ~self.rule.test_times, self.options.split, self.rule.seed
        )
        self.survey = self._survey()
        self.samples = self._samples()
        self.donors = runner.keep(analysis.donors)

    def _survey(self) -> Survey:
        tasks = [
            Task(Loader.load, *block).then(_survey_units, self.rule.arms, self.rule.strata)
            for block in self.analysis.blocks(self.analysis.donor_rows)
        ]
        survey = Survey.combine(self.runner.results("survey", tasks))
        if not survey.count.any():
            transformed = self.options.lag is not None or self.options.spillover > 1
            when = " once --lag or --spillover is applied" if transformed else ""
            raise InputError(f"No cell has both an arm and an outcome{when}: nothing to go on.")
        return survey

    def _samples(self) -> list[tuple[Delayed, int]]:
        """For each arm, a random sample of the units ever seen in it, and the sample's size."""
        order, size = self.analysis.shuffled("sample"), sample_units(*self.analysis.axes.shape)
        gathered: dict[bytes, Delayed] = {}
        samples = []
        for arm in range(self.rule.arms):
            seen = order[self.survey.has_arm(arm)[order]]
            positions = seen[:size] if len(seen) else order[:1]
            if positions.tobytes() not in gathered:
                gathered[positions.tobytes()] = self.runner.keep(self.analysis.gather(positions))
            samples.append((gathered[positions.tobytes()], len(positions)))
        return samples

    def candidates(self) -> list[Arrays]:
        arms = sorted({self.rule.distance_arm(arm) for arm in range(self.rule.arms)})
        settings = shared(self.split), self.options.percentiles
        tasks = [
            Task(threshold.candidates, self.samples[a][0], self.rule, a, *settings) for a in arms
        ]
        found = dict(zip(arms, self.runner.results("candidates", tasks), strict=True))
        return [found[self.rule.distance_arm(arm)] for arm in range(self.rule.arms)]

    def curves(self, step: str, etas: Sequence[np.ndarray]) -> list[Curve]:
        """Score each arm's thresholds in one pass over the distances."""
        survey = shared(replace(self.survey, unit_arms=np.empty(0, np.uint64)))
        split, arms, tasks = shared(self.split), [], []
        for layer in self.rule.layers:
            sample, size = self.samples[layer.arm]
            if not len(etas[layer.arm]):
                continue
            seen_per_unit = self.survey.count[layer.arm].sum() / max(1, self._units_in(layer))
            size = min(size, max(_CURVE_UNITS, int(_CURVE_CELLS / max(seen_per_unit, 1))))
            weight = len(etas[layer.arm]) * self.split.scored.mean() / 3
            for rows in pieces(self.analysis, size, weight):
                arms.append(layer.arm)
                settings = self.rule, shared(layer), split, etas[layer.arm], survey
                task = Task(Units.take, sample, rows)
                tasks.append(task.then(threshold.score_thresholds, self.donors, *settings))
        scores = list(zip(arms, self.runner.results(step, tasks), strict=True))
        return [
            Curve.of(etas[arm], [s for a, s in scores if a == arm], self.options.score_fallbacks)
            for arm in range(self.rule.arms)
        ]

    def _units_in(self, layer: Layer) -> int:
        return int(self.survey.has_arm(layer.arm).sum())

    def thresholds(self, curves: Sequence[Curve]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each arm's η, with the validation error and the reach there."""
        lenders = [self.rule.distance_arm(arm) for arm in range(self.rule.arms)]
        fixed = self.options.eta
        eta = np.array([curves[arm].best() if fixed is None else fixed for arm in lenders])
        error, reach = np.array([c.at(e) for c, e in zip(curves, eta, strict=True)]).T
        for step in range(_FIXED_POINT_STEPS * (self.options.tuning == "fixed-point")):
            # Four digits, so that the rounding of sums over other blocks cannot move η.
            doubled = np.array([float(f"{2 * value:.4g}") for value in error[lenders]])
            proposed = np.where(np.isnan(doubled), eta, doubled)
            if np.allclose(proposed, eta, _FIXED_POINT_TOLERANCE, 0, equal_nan=True):
                break
            scored = self.curves(f"fixed point {step + 1}", [e[e >= 0] for e in proposed[:, None]])
            outcome = np.array([c.at(e) for c, e in zip(scored, proposed, strict=True)]).T
            # A threshold that leaves no cell a neighbour has no error to go on from.
            moved = ~np.isnan(outcome[0][lenders])
            eta, (error, reach) = (
                np.where(moved, proposed, eta),
                np.where(moved, outcome, (error, reach)),
            )
            if not moved.any():
                break
        return eta, error, reach


def _padded(rows: Sequence[np.ndarray]) -> np.ndarray:
    width = max(1, *map(len, rows))
    return np.array([np.pad(row, (0, width - len(row)), constant_values=np.nan) for row in rows])


def tune(analysis: Analysis, runner: Runner) -> xr.Dataset:
    tuner = Tuner(analysis, runner)
    found = tuner.candidates()
    fixed = [] if analysis.options.eta is None else [analysis.options.eta]
    curves = tuner.curves("thresholds", [np.union1d(arm["etas"], fixed) for arm in found])
    eta, error, reach = tuner.thresholds(curves)
    sigma = np.array([threshold.noise_level(*pair) for pair in zip(error, eta, strict=True)])
    survey = tuner.survey
    finder = Finder(analysis.rule, eta, survey.time_mean, survey.spread)
    arrays: Mapping[str, object] = {
        "eta": eta,
        "sigma": sigma,
        "reach": reach,
        "candidate_eta": _padded([curve.etas for curve in curves]),
        "validation_error": _padded([curve.error for curve in curves]),
        "validation_reach": _padded([curve.reach for curve in curves]),
        "time_role": tuner.split.hidden + 2 * analysis.rule.test_times,
        "time_mean": survey.time_mean,
        "distance_edges": [arm["edges"] for arm in found],
        "distance_counts": [arm["counts"] for arm in found],
        **fit_models(analysis, runner, finder, sigma, tuner.samples, tuner.donors),
    }
    names = np.array(SCORED, object)
    frame = analysis.frame("arm", "time").assign_coords(
        method=names, rival=names, interval=np.array(PAPER_INTERVALS, object)
    )
    frame.attrs |= {"outcome_spread": survey.spread, "precision": survey.precision}
    return schema.dataset("tuning", arrays, frame)
