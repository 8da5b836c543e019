"""The effect as a linear function of moderators, from estimating equations added up by blocks.

S is an intercept and the moderators, and Z is S and the covariates. With p̃ = 1/arms, a cell has the
weight W = p̃/p and the row X = [Z, (1(A = a) − p̃)·S for each arm a but the control].

    difference:  Σ W·X·(Y − X'θ) = 0                        WCLS; Boruvka et al. 2018
    ratio:       Σ W·X·(Y·exp(−A·S'β) − exp(Z'α)) = 0       EMEE; Qian et al. 2021
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dcf.core.covariates import Term
from dcf.core.reduction import Arrays
from dcf.core.trial import Block
from dcf.effects.groups import Estimate, Grouping
from dcf.effects.scoring.basis import Cells
from dcf.effects.scoring.tallies import by_arm

_ROW_VALUES = 2**17
"""Entries of X that are built at a time, so that many terms take no more memory than few."""
_FEW_GROUPS = 4096
"""Up to here each group's leverage is allowed for. Beyond, that is under 0.1% for most terms."""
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


def _one_for_each_arm(cells: Cells, arms: int) -> Cells:
    """(units, arms) cells with ΣW and ΣW·Y/ΣW, which give the same sums if X is the arm alone."""
    mass, total = (
        by_arm(cells.given, x, arms)[0].T for x in (cells.weight, cells.weight * cells.outcome)
    )
    return Cells(np.where(mass > 0, np.arange(arms), -1), total / np.where(mass > 0, mass, 1), mass)


@dataclass(frozen=True)
class Equations:
    moderators: Sequence[Term]
    covariates: Sequence[Term]
    arms: int
    control: int
    ratio: bool
    units: int
    clusters: int = 0

    @property
    def nuisance(self) -> int:
        """The columns of Z."""
        return 1 + len(self.moderators) + len(self.covariates)

    @property
    def columns(self) -> int:
        return self.nuisance + (self.arms - 1) * (1 + len(self.moderators))

    @property
    def _few_groups(self) -> bool:
        groups = self.clusters or self.units
        return groups <= _FEW_GROUPS and groups * self.columns**2 <= _MOST_LEVERAGE_VALUES

    def _by_unit(self, block: Block, cells: Cells, theta: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each unit's sum u of the terms, its Jacobian, and that through the residual alone."""
        s = np.stack([np.ones(cells.given.shape), *(m.values(block) for m in self.moderators)], 1)
        used = (cells.given >= 0) & ~np.isnan(s).any(axis=1)
        s = np.nan_to_num(s, copy=False)
        # A covariate only adds precision, so its mean may stand in where it is missing.
        z = [s, *(np.nan_to_num(term.values(block))[:, None] for term in self.covariates)]
        others = [arm for arm in range(self.arms) if arm != self.control]
        treated = [np.where(cells.given == arm, 1.0, 0.0)[:, None] for arm in others]
        x = np.concatenate([*z, *((a - 1 / self.arms) * s for a in treated)], axis=1)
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

    def block_sums(self, block: Block, cells: Cells, theta: np.ndarray) -> Arrays:
        """Join the keys that start with "unit_", and add up the others."""
        if not self.moderators and not self.covariates:
            cells = _one_for_each_arm(cells, self.arms)
        rows = max(1, _ROW_VALUES // (max(cells.given.shape[1], self.columns) * self.columns))
        scores, partials, jacobian = [], [], np.zeros((self.columns, self.columns))
        for start in range(0, len(block), rows):
            part = slice(start, start + rows)
            u, whole, partial = self._by_unit(
                block.take(part), Cells(*(x[part] for x in cells)), theta
            )
            scores.append(u)
            jacobian += whole.sum(axis=0)
            if self._few_groups:
                partials.append(partial)
        u, grouping = np.concatenate(scores), Grouping(block.cluster, self.clusters)
        known = np.ones(cells.given.shape, bool)
        for term in self.moderators:
            known &= ~np.isnan(term.values(block))
        used = (cells.given >= 0) & (cells.weight > 0)
        sums = {"jacobian": jacobian, "lacking": (used & ~known).sum()}
        present = np.where((used & known).any(axis=1), 1.0, 0.0)
        if block.cluster is not None:
            sums |= {"scores": grouping.by_cluster(u), "present": grouping.by_cluster(present)}
            if self._few_groups:
                sums["partial"] = grouping.by_cluster(np.concatenate(partials))
        elif self._few_groups:
            sums |= {"unit_scores": u, "unit_present": present}
            sums["unit_partial"] = np.concatenate(partials)
        else:
            sums |= {**grouping.sums(u), "groups": present.sum()}
        return sums


def _identified(jacobian: np.ndarray) -> np.ndarray:
    """The columns that are no combination of those before them, by Gaussian elimination."""
    left, kept = jacobian.copy(), []
    for column in range(len(left)):
        if abs(left[column, column]) > _ALIASED * abs(jacobian[column, column]):
            kept.append(column)
            left -= np.outer(left[:, column], left[column]) / left[column, column]
    return np.array(kept, np.intp)


class Solution(NamedTuple):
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


def _newton_step(sums: Mapping[str, np.ndarray], theta: np.ndarray, ratio: bool) -> Solution:
    """θ + B⁻¹·Σu, and the variance Σ g·g', where g = (B − B[i])⁻¹·u[i] (Mancl and DeRouen 2001).

    B is the whole Jacobian. B[i], a group's part of it through the residual alone, is taken as 0
    when the groups are many.
    """
    sums = {name.removeprefix("unit_"): value for name, value in sums.items()}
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
        meat = u.T @ u
    else:
        total, meat, groups = sums["total"][kept], sums["gram"][square], int(sums["groups"])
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
    return Solution(updated, covariance, groups, identified, moving, lone, int(sums["lacking"]))


def solve(
    equations: Equations, sums_at: Callable[[int, np.ndarray], Arrays], start: np.ndarray
) -> Solution:
    """Newton's method from `start`. `sums_at(step, θ)` gives the combined `block_sums`."""
    # On the log scale the baseline of a level without events falls for ever, which does no harm.
    watched = slice(equations.nuisance if equations.ratio else 0, None)
    theta = start
    for step in range(_MOST_STEPS):
        found = _newton_step(sums_at(step, theta), theta, equations.ratio)
        dropped, theta = (theta != 0) & ~found.identified, found.theta
        if not found.moving[watched].any() and not dropped.any():
            break
    return found


def coefficients(equations: Equations, found: Solution) -> Estimate:
    """(arms, terms) β on the moderators' own scales; 0 for the control, NaN if not identified."""
    terms, size = equations.moderators, 1 + len(equations.moderators)
    restore = np.diag([1.0, *(1 / term.scale for term in terms)])
    restore[0, 1:] = [-term.mean / term.scale for term in terms]
    value, variance = np.zeros((2, equations.arms, size))
    for index, arm in enumerate(a for a in range(equations.arms) if a != equations.control):
        part = slice(equations.nuisance + index * size, equations.nuisance + (index + 1) * size)
        known = found.identified[part] & ~found.moving[part]
        value[arm] = np.where(known, restore @ found.theta[part], np.nan)
        variance[arm] = (restore @ found.covariance[part, part] @ restore.T).diagonal()
        variance[arm, (restore[:, found.lone[part]] != 0).any(axis=1)] = np.nan
    return Estimate.of(value, variance, found.groups - found.identified.sum())
