"""The effect as a linear function of moderators, from estimating equations added up by blocks.

S is an intercept and the moderators, and Z is S and the covariates. With p̃ = 1/arms, a cell has the
weight W = p̃/p and the row X = [Z, (1(A = a) − p̃)·S for each arm a but the control].

    difference:  Σ W·X·(Y − X'θ) = 0                        WCLS; Boruvka et al. 2018
    ratio:       Σ W·X·(Y·exp(−A·S'β) − exp(Z'α)) = 0       EMEE; Qian et al. 2021
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dcf.core.cells import EstimatedUnits
from dcf.core.covariates import terms_of
from dcf.core.reduction import STACKED, Passes, Reduction, Sums
from dcf.core.trial import Block, Units
from dcf.core.variance import MOST_GROUPS, Estimate, Groups, quotient, sandwich
from dcf.effects.checks import Check
from dcf.effects.designs import Design, WeightedCells
from dcf.effects.estimands import Variable, named
from dcf.effects.question import Findings
from dcf.effects.scores import by_arm
from dcf.effects.totals import TrialSums

VARIABLE = Variable(
    "moderation", "Coefficients of the effect, or its log ratio, on moderators.", ("term",)
)

_ROW_VALUES = 2**17
"""Entries of X that are built at a time, so that many terms take no more memory than few."""
_MOST_LEVERAGE_VALUES = 2**22
"""Groups × columns² that travel to the client for it: 32 MB."""
_ALIASED = 1e-10
"""The share of a column's size that must be left once the columns before it are taken out."""
_SLACK = 1e-7
"""Keeps 1 − leverage from 0. A variance that grows by its inverse root rests on one group."""
_SETTLED = 1e-7
"""A Newton step in standardised terms. The next one would be about its square."""
_SMALL_STEP, _SMALL_ERROR = 0.05, 0.1
"""Of one group's spread, and the root of a share of the standard error. Within these the standard
error and the estimate move by under 1% of that error, which is not worth a pass over the trial."""
_MOST_STEPS = 25
"""Five or six are usual. A log ratio that is still moving then is infinite."""


def _one_for_each_arm(cells: WeightedCells, arms: int) -> WeightedCells:
    """(units, arms) cells with ΣW and ΣW·Y/ΣW, which give the same sums if X is the arm alone."""
    mass, _ = by_arm(cells.given, cells.weight, arms)
    total, _ = by_arm(cells.given, cells.weight * cells.outcome, arms)
    return WeightedCells(np.where(mass.T > 0, np.arange(arms), -1), quotient(total, mass).T, mass.T)


class Equations:
    """Their terms are standardised on a `sample` of the trial."""

    def __init__(self, design: Design, sample: Block, ratio: bool) -> None:
        question, roles = design.question, design.question.roles
        self.design, self.question, self.ratio = design, question, ratio
        moderating = {feature.name for feature in roles.moderators}
        others = [feature for feature in roles.covariates if feature.name not in moderating]
        self.moderators = terms_of(roles.moderators, sample)
        self.covariates = terms_of(others, sample)
        self.nuisance = 1 + len(self.moderators) + len(self.covariates)
        """The columns of Z."""
        self.columns = self.nuisance + len(question.others) * (1 + len(self.moderators))
        groups = question.clusters or question.units
        self.few_groups = groups <= min(MOST_GROUPS, _MOST_LEVERAGE_VALUES / self.columns**2)
        """Whether each group's leverage is allowed for. Among more it is mostly under 0.1%."""

    def by_unit(
        self, block: Block, cells: WeightedCells, theta: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Each unit's sum u of the terms, its Jacobian, and that through the residual alone.

        They are (units, columns), and twice (units, columns, columns). S and X are built as (units,
        their columns, times).
        """
        s = np.stack([np.ones(cells.given.shape), *(m.values(block) for m in self.moderators)], 1)
        used = (cells.given >= 0) & ~np.isnan(s).any(axis=1)
        s = np.nan_to_num(s, copy=False)
        # A covariate only adds precision, so its mean may stand in where it is missing.
        z = [s, *(np.nan_to_num(term.values(block))[:, None] for term in self.covariates)]
        treated = [np.where(cells.given == arm, 1.0, 0.0)[:, None] for arm in self.question.others]
        x = np.concatenate([*z, *((a - 1 / self.question.arms) * s for a in treated)], axis=1)
        weighted = x * np.where(used, cells.weight, 0.0)[:, None]
        outcome, split = np.where(used, cells.outcome, 0.0), self.nuisance
        if self.ratio:
            slope = np.concatenate([*z, *(a * s for a in treated)], axis=1)
            baseline = np.exp(np.where(used, theta[:split] @ slope[:, :split], 0.0))
            untreated = outcome * np.exp(np.where(used, -theta[split:] @ slope[:, split:], 0.0))
            residual = untreated - baseline
            partial = weighted @ (slope * baseline[:, None]).mT
            whole = partial.copy()
            whole[:, :, split:] = weighted @ (slope[:, split:] * untreated[:, None]).mT
        else:
            residual, whole = outcome - theta @ x, weighted @ x.mT
            partial = whole
        return (weighted @ residual[:, :, None])[:, :, 0], whole, partial


def _block_sums(estimated: EstimatedUnits, equations: Equations, theta: np.ndarray) -> Sums:
    """The Jacobian at θ, and the groups' terms as far as `_newton_step` needs them apart."""
    block = estimated.units.block
    cells = equations.design.weighted_cells(estimated, equations.ratio)
    if block.weight is not None:
        cells = cells._replace(weight=cells.weight * block.weight)
    if not equations.moderators and not equations.covariates:
        cells = _one_for_each_arm(cells, equations.question.arms)
    rows = max(1, _ROW_VALUES // (max(cells.given.shape[1], equations.columns) * equations.columns))
    scores, partials, jacobian = [], [], np.zeros((equations.columns, equations.columns))
    for start in range(0, len(block), rows):
        part = slice(start, start + rows)
        of_part = WeightedCells(*(x[part] for x in cells))
        u, whole, partial = equations.by_unit(block.take(part), of_part, theta)
        scores.append(u)
        jacobian += whole.sum(axis=0)
        if equations.few_groups:
            partials.append(partial)
    u, groups = np.concatenate(scores), Groups(block.cluster, equations.question.clusters)
    known = np.ones(cells.given.shape, bool)
    for term in equations.moderators:
        known &= ~np.isnan(term.values(block))
    used = (cells.given >= 0) & (cells.weight > 0)
    sums: Sums = {"jacobian": jacobian, "lacking": (used & ~known).sum()}
    present = np.where((used & known).any(axis=1), 1.0, 0.0)
    by_unit = {"scores": u, "present": present}
    if equations.few_groups:
        by_unit["partial"] = np.concatenate(partials)
    if block.cluster is not None:
        return sums | {name: groups.by_cluster(values) for name, values in by_unit.items()}
    if equations.few_groups:
        return sums | {STACKED: by_unit}
    return sums | groups.sums(u) | {"groups": present.sum()}


def _identified(jacobian: np.ndarray) -> np.ndarray:
    """The columns that are no combination of those before them, by Gaussian elimination."""
    left, kept = jacobian.copy(), []
    for column in range(len(left)):
        if abs(left[column, column]) > _ALIASED * abs(jacobian[column, column]):
            kept.append(column)
            left -= np.outer(left[:, column], left[column]) / left[column, column]
    return np.array(kept, np.intp)


class Root(NamedTuple):
    """Of the equations."""

    theta: np.ndarray
    covariance: np.ndarray
    groups: int
    identified: np.ndarray
    """(columns,) bool; the others have θ = 0."""
    moving: np.ndarray
    """(columns,) bool: Newton's method has not settled."""
    lone: np.ndarray
    """(columns,) bool: one group alone decides it, so its error does not show."""
    lacking: int
    """Cells left out for want of a moderator."""


def _newton_step(sums: Sums, theta: np.ndarray, ratio: bool) -> Root:
    """θ + B⁻¹·Σu, and the variance Σ g·g', where g = (B − B[i])⁻¹·u[i] (Mancl and DeRouen 2001).

    B is the whole Jacobian. B[i], a group's part of it through the residual alone, is taken as 0
    when the groups are many.
    """
    sums = sums | sums.get(STACKED, {})
    kept = _identified(sums["jacobian"])
    square, lone = np.ix_(kept, kept), np.zeros(len(theta), bool)
    inverse = np.linalg.inv(sums["jacobian"][square])
    if "scores" in sums:
        u, groups = sums["scores"][:, kept], int(np.count_nonzero(sums["present"]))
        total = u.sum(axis=0)
        if "partial" in sums:
            leverage = sums["partial"][:, kept][:, :, kept] @ inverse
            without = np.linalg.inv((1 + _SLACK) * np.eye(len(kept)) - leverage)
            u = (without @ u[:, :, None])[:, :, 0]
            growth = np.einsum("jk,gkj->gj", inverse, without) / inverse.diagonal()
            lone[kept] = np.abs(growth).max(axis=0, initial=0) > _SLACK**-0.5
        meat = sandwich(u)
    else:
        total, meat, groups = sums["total"][kept], sums["products"][square], int(sums["groups"])
    step, covariance = np.zeros(len(theta)), np.zeros((len(theta), len(theta)))
    step[kept], covariance[square] = inverse @ total, inverse @ meat @ inverse.T

    tolerance = np.full(len(theta), _SETTLED) * np.maximum(np.abs(theta + step).max(initial=0), 1)
    if "partial" not in sums:
        # The variance was taken before the step. It holds if that is small beside one group's
        # spread, and a ratio's own error, the step's square, must be small beside the whole's.
        se = np.sqrt(np.abs(covariance.diagonal()))
        allowed = _SMALL_STEP * se * np.sqrt(groups)
        if ratio:
            allowed = np.minimum(allowed, _SMALL_ERROR * se**0.5)
        tolerance = np.maximum(tolerance, allowed)
    identified = np.isin(np.arange(len(theta)), kept)
    damped = step / max(np.abs(step).max(), 1) if ratio else step
    updated = np.where(identified, theta + damped, 0.0)
    moving = np.abs(step) > tolerance
    return Root(updated, covariance, groups, identified, moving, lone, int(sums["lacking"]))


def solve(equations: Equations, sums_at: Callable[..., Sums], theta: np.ndarray) -> Root:
    """Newton's method from this θ. `sums_at(step, θ)` gives the added `_block_sums`."""
    # On the log scale the baseline of a level without events falls for ever, which does no harm.
    watched = slice(equations.nuisance if equations.ratio else 0, None)
    for step in range(_MOST_STEPS):
        found = _newton_step(sums_at(step, theta), theta, equations.ratio)
        dropped, theta = (theta != 0) & ~found.identified, found.theta
        if not found.moving[watched].any() and not dropped.any():
            break
    return found


def coefficients(equations: Equations, found: Root) -> Estimate:
    """(arms, terms) β on the moderators' own scales; 0 for the control, NaN if not identified."""
    terms, size = equations.moderators, 1 + len(equations.moderators)
    restore = np.diag([1.0, *(1 / term.scale for term in terms)])
    restore[0, 1:] = [-term.mean / term.scale for term in terms]
    value, variance = np.zeros((2, equations.question.arms, size))
    for index, arm in enumerate(equations.question.others):
        part = slice(equations.nuisance + index * size, equations.nuisance + (index + 1) * size)
        known = found.identified[part] & ~found.moving[part]
        value[arm] = np.where(known, restore @ found.theta[part], np.nan)
        variance[arm] = (restore @ found.covariance[part, part] @ restore.T).diagonal()
        variance[arm, (restore[:, found.lone[part]] != 0).any(axis=1)] = np.nan
    return Estimate.of(value, variance, found.groups - found.identified.sum())


class Moderators:
    """Their fit, a pass for each step. The first, from `theta`, rides on the population's pass.

    In a randomised trial it starts from the sample's root, which is the trial's if the sample is
    the whole trial, and else about one step from it.
    """

    def __init__(self, design: Design, sample: Units, ratio: bool) -> None:
        question = design.question
        self.equations = equations = Equations(design, sample.block, ratio)
        self.theta = np.zeros(equations.columns)
        if ratio and question.centre > 0:
            self.theta[0] = np.log(question.centre)
        self._root: Root | None = None
        if design.randomised and not design.reads:
            block = EstimatedUnits(sample, {})
            root = solve(equations, lambda _, at: _block_sums(block, equations, at), self.theta)
            if len(sample.ids) == question.units:
                self._root = root
            elif not root.moving.any():
                self.theta = root.theta

    def chunk(self, block: EstimatedUnits) -> Sums:
        """A block's sums for the first step, if one is needed."""
        return {} if self._root else _block_sums(block, self.equations, self.theta)

    def findings(self, first_sums: Sums, trial: TrialSums, passes: Passes) -> Findings:
        """`first_sums` are the added `chunk`s."""
        equations, design, question = self.equations, trial.design, trial.question

        def sums_at(step: int, theta: np.ndarray) -> Sums:
            if not step:
                return first_sums
            reduction: Reduction[Sums] = Reduction(f"moderators {step}", _block_sums)
            return passes.reduce(reduction, equations, theta, cells=design.reads)

        root = self._root or solve(equations, sums_at, self.theta)
        terms = ["intercept", *(term.name for term in equations.moderators)]
        # They allow for what the effect's own interval does; a shared error is the intercept's.
        widening, shared = np.ones((question.arms, 1)), np.zeros((question.arms, len(terms)))
        for arm in map(trial.arm, question.others):
            widening[arm.number], shared[arm.number, 0] = arm.widening, arm.shared_variance
        found = coefficients(equations, root).scaled(widening).with_added(shared)

        has_effect = np.isfinite(trial.variables["effect"]) | design.on_treated
        lacking = np.isnan(found.value[has_effect]).any(axis=0)
        checks = self._checks(root, len(terms), [terms[k] for k in np.flatnonzero(lacking)])
        return Findings(
            named(VARIABLE.name, found.tested(question.options.alpha)),
            {"term": np.array(terms, object)},
            checks=[check._replace(bears_on=VARIABLE.name) for check in checks],
        )

    def _checks(self, root: Root, terms: int, unknown: list[str]) -> Iterator[Check]:
        if unknown and root.moving.any():
            yield Check("moderators.unsettled", {"terms": unknown})
        elif unknown and terms > 1:
            yield Check("moderators.aliased", {"terms": unknown})
        columns = int(root.identified.sum())
        if terms > 1 and 0 < root.groups <= columns:
            group = "cluster" if self.equations.question.clusters else "unit"
            figures = {"columns": columns, "groups": root.groups, "group": group}
            yield Check("moderators.too_many", figures)
        if root.lacking:
            yield Check("moderators.missing", {"cells": root.lacking})
