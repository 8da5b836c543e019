"""The population stage's passes for the moderators: one for each step of Newton's method."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from dcf.inference.groups import Estimate, combine, prefixed
from dcf.inference.population.moderation import Equations, Solution, coefficients, solve
from dcf.inference.population.terms import terms_of
from dcf.inference.scoring.basis import Basis
from dcf.neighbours.layers import Units
from dcf.stages.blocks import Loader, Part, parts, read
from dcf.stages.design import Surveyed
from dcf.stages.tasks import Arrays, Runner, Task, shared

INTERCEPT = "intercept"


class Moderation(NamedTuple):
    terms: list[str]
    coefficients: Estimate
    solution: Solution


def _sums(
    units: Units,
    cells: Part | None,
    fixed: tuple[Basis, Equations, float | None],
    theta: np.ndarray,
) -> Arrays:
    basis, equations, centre = fixed
    estimate = None if cells is None else read(cells)["estimate"]
    sums = equations.block_sums(units.block, basis.cells(units, estimate, centre), theta)
    return prefixed("moderation", sums)


def moderation(
    surveyed: Surveyed, cells: xr.Dataset, runner: Runner, centre: float, ratio: bool
) -> Moderation:
    """`centre` is about the outcomes' mean."""
    analysis, sample, basis = surveyed.analysis, surveyed.sample, surveyed.basis
    roles = analysis.roles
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
    fixed = basis, equations, None if ratio else centre
    blocks, start = analysis.blocks(analysis.rows), np.zeros(equations.columns)
    if ratio and centre > 0:
        start[0] = np.log(centre)
    estimates = (
        [None] * len(blocks) if basis.weighting else parts(cells, ["estimate"], analysis.rows)
    )

    def on_sample(step: int, theta: np.ndarray) -> Arrays:
        return combine([_sums(sample, None, fixed, theta)], "moderation")

    def on_trial(step: int, theta: np.ndarray) -> Arrays:
        common = shared(fixed)
        tasks = [
            Task(Loader.load, *block).then(_sums, part, common, theta)
            for block, part in zip(blocks, estimates, strict=True)
        ]
        return combine(runner.results(f"moderators {step + 1}", tasks), "moderation")

    # The sample's solution is the trial's if it is the whole trial, and else one step from it.
    found = solve(equations, on_sample, start) if basis.weighting else None
    if found is None or len(sample.ids) < len(analysis.ids):
        settled = found is not None and not found.moving.any()
        found = solve(equations, on_trial, found.theta if found and settled else start)
    names = [INTERCEPT, *(term.name for term in equations.moderators)]
    return Moderation(names, coefficients(equations, found), found)
