"""The population stage's part for the moderators: a pass for each step of Newton's method."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from dcf.core.covariates import terms_of
from dcf.core.reduction import Arrays
from dcf.core.trial import Units
from dcf.effects.groups import Estimate, combine, prefixed
from dcf.effects.population.moderation import Equations, Solution, coefficients, solve
from dcf.effects.scoring.basis import Basis
from dcf.execution.executor import Executor
from dcf.execution.tasks import Part, Task, parts, read, shared
from dcf.stages.blocks import Loader
from dcf.stages.design import Surveyed

INTERCEPT = "intercept"


class Moderation(NamedTuple):
    terms: list[str]
    coefficients: Estimate
    solution: Solution


@dataclass(frozen=True)
class Step:
    """The equations at one θ."""

    basis: Basis
    equations: Equations
    centre: float | None
    theta: np.ndarray

    def sums(self, units: Units, estimate: np.ndarray | None) -> Arrays:
        cells = self.basis.cells(units, estimate, self.centre)
        return prefixed("moderation", self.equations.block_sums(units.block, cells, self.theta))


def _sums(units: Units, cells: Part | None, step: Step) -> Arrays:
    return step.sums(units, None if cells is None else read(cells)["estimate"])


class Moderating:
    """The moderators' fit. Its `first` step, if it needs one, is for the stage's main pass to take.

    With probabilities it starts from the sample's solution, which is the trial's if the sample is
    the whole trial, and else one step from it. `centre` is about the outcomes' mean.
    """

    def __init__(self, surveyed: Surveyed, centre: float, ratio: bool) -> None:
        analysis, sample, roles = surveyed.analysis, surveyed.sample, surveyed.analysis.roles
        moderating = {feature.name for feature in roles.moderators}
        equations = Equations(
            terms_of(roles.moderators, sample.block),
            terms_of((f for f in roles.covariates if f.name not in moderating), sample.block),
            len(analysis.arms),
            analysis.control,
            ratio,
            len(analysis.ids),
            surveyed.clusters,
        )
        theta = np.zeros(equations.columns)
        if ratio and centre > 0:
            theta[0] = np.log(centre)
        start = Step(surveyed.basis, equations, None if ratio else centre, theta)
        self._analysis, self._equations = analysis, equations
        self.first: Step | None = start
        if surveyed.basis.weighting is None:
            return

        def on_sample(number: int, theta: np.ndarray) -> Arrays:
            return combine([replace(start, theta=theta).sums(sample, None)], "moderation")

        self._on_sample = solve(equations, on_sample, theta)
        if len(sample.ids) == len(analysis.ids):
            self.first = None
        elif not self._on_sample.moving.any():
            self.first = replace(start, theta=self._on_sample.theta)

    def _on_trial(
        self, first: Step, taken: list[Arrays], cells: xr.Dataset, executor: Executor
    ) -> Solution:
        rows = self._analysis.rows

        def sums_at(number: int, theta: np.ndarray) -> Arrays:
            if not number:
                return combine(taken, "moderation")
            blocks, step = self._analysis.blocks(rows), shared(replace(first, theta=theta))
            needed = first.basis.kind == "switching"
            estimates = parts(cells, ["estimate"], rows) if needed else [None] * len(blocks)
            tasks = [
                Task(Loader.load, *block).then(_sums, part, step)
                for block, part in zip(blocks, estimates, strict=True)
            ]
            return combine(executor.map(f"moderators {number}", tasks), "moderation")

        return solve(self._equations, sums_at, first.theta)

    def finish(self, taken: list[Arrays], cells: xr.Dataset, executor: Executor) -> Moderation:
        """`taken` holds every block's sums of the `first` step."""
        first = self.first
        found = self._on_sample if first is None else self._on_trial(first, taken, cells, executor)
        names = [INTERCEPT, *(term.name for term in self._equations.moderators)]
        return Moderation(names, coefficients(self._equations, found), found)
