"""The imputation estimator as sums over blocks (Borusyak, Jaravel and Spiess 2024).

On control cells, Y[i,t] = m[t] + x[i,t]'β + ⟨F[t], λ[i]⟩ + noise, by weighted least squares. F[t]
is 1 and the factors, which are given. Each unit's λ is solved for within its block, which leaves
normal equations in θ = (m, β) that add up over blocks. An effect is a mean of Y less the fit,
and its variance is that of the clusters' scores.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from dcf.core.reduction import Arrays
from dcf.core.variance import Estimate, inflation, quotient
from dcf.effects.imputation.panel import Panel, Targets

_JITTERS = (1e-10, 1e-8, 1e-6, 1e-4)
"""On a unit diagonal. It settles what the data leave open, such as a constant added to m."""
_LEAST_RIDGE = 1e-9
"""As a share of a unit's sum of squares. It keeps outcomes that have no noise solvable."""
_FEW = 10
"""Below so many treated clusters, their scatter is too poor a guide to their error."""
_ROUNDED = 1e-6
"""Keeps rounding from putting a count of clusters, or of degrees of freedom, below a bound."""


def grams(weight: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """(rows, k, k) Σₛ weight[r,s]·terms[s]·terms[s]', from (rows, s) and (s, k)."""
    size = terms.shape[1]
    products = (terms[:, :, None] * terms[:, None, :]).reshape(len(terms), size * size)
    return (weight @ products).reshape(len(weight), size, size)


def _inverse_root(gram: np.ndarray) -> np.ndarray:
    """(rows, k, k) R with R'R = gram⁻¹. Substituting by hand is faster on many small matrices."""
    lower, root = np.linalg.cholesky(gram), np.zeros_like(gram)
    for row, unit in enumerate(np.eye(gram.shape[1])):
        known = np.einsum("ia,iab->ib", lower[:, row, :row], root[:, :row])
        root[:, row] = (unit - known) / lower[:, row, row, None]
    return root


class Projection:
    """Each unit's regression on a level and (times, rank) `factors`, over its weighted cells.

    Loadings have a ridge of 1 at the unit's mean weight, so the factors' scale sets how much they
    are shrunk. The level never is.
    """

    def __init__(self, weight: np.ndarray, factors: np.ndarray) -> None:
        self.weight = weight
        self.terms = np.column_stack([np.ones(len(factors)), factors])
        gram, count = grams(weight, self.terms), np.count_nonzero(weight, axis=1)
        gram[count == 0, 0, 0] = 1
        loadings = np.arange(1, self.terms.shape[1])
        ridge = gram[:, 0, 0] / np.maximum(count, 1)
        ridge = np.maximum(ridge, _LEAST_RIDGE * np.einsum("iaa->i", gram))
        gram[:, loadings, loadings] += ridge[:, None]
        self.root = _inverse_root(gram)

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        whitened = np.einsum("iab,ib->ia", self.root, (self.weight * values) @ self.terms)
        return np.einsum("iab,ia->ib", self.root, whitened)

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """(units, times) values less their fit, at every time."""
        return values - self.coefficients(values) @ self.terms.T


class BlockFit:
    """A block's part in one of the two fits."""

    def __init__(self, panel: Panel, layout: Targets) -> None:
        self.panel, self.layout = panel, layout
        self.cells = cells = layout.split(panel)
        self.at = cells.unit, cells.time
        self.mass, self.column = panel.weight[self.at], layout.column(cells)
        # The level absorbs these, and without them an offset would cost digits.
        first = (cells.base > 0).argmax(axis=1)[:, None]
        self.outcome, *self.covariates = (
            values - np.take_along_axis(values, first, axis=1)
            for values in (panel.outcome, *panel.covariates)
        )

    def total(self, values: np.ndarray | float) -> np.ndarray:
        """(columns,) weighted sums of the targets' values."""
        sums = np.bincount(self.column, self.mass * values, self.layout.width)
        return self.layout.with_wholes(sums)

    def less_covariates(self, theta: np.ndarray) -> np.ndarray:
        slopes = theta[self.outcome.shape[1] :]
        return self.outcome - sum(b * x for b, x in zip(slopes, self.covariates, strict=True))

    def _residuals(self, factors: np.ndarray, theta: np.ndarray) -> np.ndarray:
        centred = self.less_covariates(theta) - theta[: len(factors)]
        return Projection(self.cells.base, factors).residuals(centred)

    def fitted(self, factors: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """(units, times) the fit at the control cells and the targets, and NaN elsewhere."""
        known = self.cells.base > 0
        known[self.at] = True
        return np.where(known, self.panel.outcome - self._residuals(factors, theta), np.nan)

    def errors(self, factors: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The targets' errors, and each unit's (units, len θ) term of the normal equations."""
        residuals = self._residuals(factors, theta)
        return residuals[self.at], self._terms(residuals)

    def _terms(self, residuals: np.ndarray) -> np.ndarray:
        weighted = self.cells.base * residuals
        slopes = [np.einsum("it,it->i", weighted, x) for x in self.covariates]
        return np.column_stack([weighted, *slopes]) if slopes else weighted

    def sums(self, factors: np.ndarray) -> Arrays:
        """The normal equations, and the targets' total error as a linear function of θ.

        Both have a row for each entry of θ, and a last one for the outcome.
        """
        cells, layout, (units, times) = self.cells, self.layout, self.outcome.shape
        projection = Projection(cells.base, factors)
        by_time = layout.tally(cells, cells.time, times, self.mass)
        normal, target = np.diag(cells.base.sum(axis=0)), by_time.copy()
        for root in projection.root.transpose(1, 0, 2):
            direction = root @ projection.terms.T
            weighted = cells.base * direction
            normal -= weighted.T @ weighted
            by_unit = layout.tally(cells, cells.unit, units, self.mass * direction[self.at])
            target -= weighted.T @ by_unit
        rows, totals = [], []
        for values in (*self.covariates, self.outcome):
            residuals = projection.residuals(values)
            rows.append(self._terms(residuals).sum(axis=0))
            totals.append(self.total(residuals[self.at]))
        lower = np.array(rows)
        treated = np.zeros((units, layout.treated_arms), bool)
        treated[cells.unit, cells.arm - 1] = True
        return {
            "normal": np.vstack([np.hstack([normal, lower[:-1, :times].T]), lower]),
            "target": np.vstack([layout.with_wholes(target), *totals]),
            "mass": layout.with_wholes(by_time),
            "base": cells.base.sum(axis=0),
            "squares": np.array([(cells.base * x**2).sum() for x in self.covariates]),
            "observed": self.total(self.panel.outcome[self.at]),
            "cells": layout.with_wholes(np.bincount(self.column, minlength=layout.width)),
            "units": treated.sum(axis=0),
        }

    def scores(self, factors: np.ndarray, solution: "Solution") -> Arrays:
        """Each unit's part in each effect; arrays are (units, columns) but for the last.

        `own` is its part in the error through its targets, and `lent` through θ. `share` is its
        share of the targets' weight, and `lent_share` of the control weight at their times.
        `observed` is its (units, treated arms) part in the error of the targets' mean outcome.
        """
        errors, terms = self.errors(factors, solution.theta)
        own, share = (
            self.layout.with_wholes(self.layout.tally(self.cells, self.cells.unit, len(terms), v))
            * solution.per_mass
            for v in (self.mass * errors, self.mass)
        )
        arms, wholes = self.layout.treated_arms, slice(self.layout.width, None)
        arm = self.cells.arm.astype(np.intp) - 1
        apart = self.mass * (self.panel.outcome[self.at] - solution.observed[wholes][arm])
        observed = np.bincount(self.cells.unit * arms + arm, apart, len(terms) * arms)
        return {
            "own": own - share * solution.effect,
            "lent": terms @ solution.influence,
            "share": share,
            "lent_share": self.cells.base @ solution.lending,
            "observed": observed.reshape(len(terms), arms) * solution.per_mass[wholes],
        }


@dataclass(frozen=True)
class Solution:
    theta: np.ndarray
    effect: np.ndarray
    """(columns,) 0 where a column has no target, as are the others."""
    observed: np.ndarray
    """(columns,) the targets' mean outcome."""
    per_mass: np.ndarray
    """(columns,) one over the targets' weight."""
    influence: np.ndarray
    """(len θ, columns) what a term of the normal equations takes from each effect."""
    lending: np.ndarray
    """(times, columns) a column's share of weight at a time, over the control weight there."""

    @staticmethod
    def of(sums: Arrays) -> "Solution":
        """From the added `BlockFit.sums`: N·θ = b, and each effect is a − T'θ.

        N and b are the rows of `normal`, and T and a those of `target` over the targets' weight.
        The `influence` is N⁻¹·T.
        """
        diagonal = np.concatenate([sums["base"], sums["squares"]])
        scale = np.sqrt(quotient(1, diagonal))[:, None]
        factor = _cholesky(scale * sums["normal"][:-1] * scale.T)
        per_mass = quotient(1, sums["mass"].sum(axis=0))
        target = sums["target"] * per_mass
        right_sides = np.column_stack([sums["normal"][-1], target[:-1]])
        solved = scale * cho_solve(factor, scale * right_sides)
        theta, influence = solved[:, 0], solved[:, 1:]
        # One step of refinement takes the jitter's bias out of the effects.
        effect = target[-1] - theta @ target[:-1]
        effect -= (sums["normal"][-1] - sums["normal"][:-1] @ theta) @ influence
        lending = quotient(sums["mass"], sums["base"][:, None]) * per_mass
        return Solution(theta, effect, sums["observed"] * per_mass, per_mass, influence, lending)


def _cholesky(normal: np.ndarray) -> tuple[np.ndarray, bool]:
    """With the least of the jitters that outweighs the sums' rounding."""
    diagonal = normal.diagonal().copy()
    for jitter in _JITTERS[:-1]:
        np.fill_diagonal(normal, diagonal + jitter)
        with suppress(LinAlgError):
            return cho_factor(normal)
    np.fill_diagonal(normal, diagonal + _JITTERS[-1])
    return cho_factor(normal)


def moments(scores: Arrays) -> Arrays:
    """(columns,) sums over the rows of `BlockFit.scores`, which must be whole clusters.

    Each score is inflated by its cluster's share of the mean. The `fourth` powers of the shares
    give degrees of freedom (Bell and McCaffrey 2002). The `observed` sums are (treated arms,).
    """
    found, scaled = {}, []
    for side, share in (("own", scores["share"]), ("lent", scores["lent_share"])):
        inflated, squared = inflation(share), share**2
        scaled.append(scores[side] * np.sqrt(inflated))
        found[f"{side}_variance"] = np.einsum("gc,gc->c", scaled[-1], scaled[-1])
        found[f"{side}_second"] = squared.sum(axis=0)
        found[f"{side}_fourth"] = np.einsum("gc,gc,gc->c", squared, squared, inflated)
    wholes = slice(scores["share"].shape[1] - scores["observed"].shape[1], None)
    observed = scores["observed"] * np.sqrt(inflation(scores["share"][:, wholes]))
    error = scaled[0][:, wholes] - scaled[1][:, wholes]
    return found | {
        "covariance": np.einsum("gc,gc->c", *scaled),
        "observed_variance": (observed**2).sum(axis=0),
        "observed_covariance": (observed * error).sum(axis=0),
    }


def are_few(sums: Arrays) -> np.ndarray:
    """(columns,) whether the weight lies on too few treated clusters to show their error."""
    return sums["own_second"] * _FEW > 1 + _ROUNDED


def with_error(effect: np.ndarray, sums: Arrays) -> tuple[Estimate, np.ndarray]:
    """The (columns,) effects with their errors, and where those are Conley and Taber's.

    `sums` are the `moments`, with whatever `learning.resample` gave. Independent parts of a
    variance join by Satterthwaite's rule. There is no error on less than one degree of freedom.
    """
    second = sums["own_second"] + sums["lent_second"]
    variance = np.maximum(sums["own_variance"] + sums["lent_variance"] - 2 * sums["covariance"], 0)
    freedom = quotient(second**2, sums["own_fourth"] + sums["lent_fourth"])
    from_donors = np.zeros(len(effect), bool)
    if "donors" in sums:
        from_donors = are_few(sums) & (sums["donors"] > 1)
        own = sums["donor_variance"] * sums["own_second"]
        variance = np.where(from_donors, own + sums["lent_variance"], variance)
        freedom = np.where(from_donors, sums["donors"] - 1, freedom)
    known = freedom > 1 - _ROUNDED
    if "factor_variance" in sums:
        added = sums["factor_variance"]
        scatter = quotient(variance**2, freedom) + quotient(added**2, sums["factor_dof"])
        variance = variance + added
        freedom = np.where(scatter > 0, quotient(variance**2, scatter), freedom)
    return Estimate.of(effect, variance, np.where(known, freedom, np.nan)), from_donors


def p_value(effect: Estimate) -> np.ndarray:
    """Outcomes without noise can give exactly 0 ± 0, which is no evidence of an effect."""
    return np.where((effect.value == 0) & (effect.se == 0), 1.0, effect.p)


def ratios(
    whole: Estimate, observed: np.ndarray, from_donors: np.ndarray, sums: Arrays, alpha: float
) -> Arrays:
    """(treated arms,) the mean outcome y over its baseline b = y − effect, with Fieller's interval.

    That holds each ratio 1 + g for which effect − g·b, whose mean is 0 at the true one, is within
    its margin of error. So it excludes 1 just when the effect's excludes 0, and has no upper end if
    b may be 0. An interval from donors is about the treated units themselves, whose y is exact.
    `se` is that of the logarithm.
    """
    effect, variance = whole.value, whole.se**2
    baseline = np.where((observed > effect) & (observed >= 0), observed - effect, np.nan)
    of_observed, shared = (
        np.where(from_donors, 0, sums[f"observed_{name}"]) for name in ("variance", "covariance")
    )
    of_baseline, with_baseline = of_observed - 2 * shared + variance, shared - variance
    quantile = quotient(whole.half_width(alpha), whole.se) ** 2
    # The interval is where a·g² − 2h·g + c ≤ 0.
    a, c = baseline**2 - quantile * of_baseline, effect**2 - quantile * variance
    h, gain = effect * baseline - quantile * with_baseline, effect / baseline
    with np.errstate(divide="ignore", invalid="ignore"):
        root = np.sqrt(np.maximum(h**2 - a * c, 0))
        spread = np.maximum(variance - 2 * gain * with_baseline + gain**2 * of_baseline, 0)
        se = np.sqrt(spread) / np.where(observed > 0, observed, np.nan)
        lower, upper = (h - root) / a, np.where(a <= 0, np.inf, (h + root) / a)
    lower = np.where((a <= 0) & ((root == 0) | (lower > gain)), -1, lower)
    gains = {"": gain, "_lower": lower, "_upper": upper}
    ends = {end: np.maximum(1 + g, 0) for end, g in gains.items()}
    return ends | {"_se": se, "_p": p_value(whole)}
