"""Covariates in the joint model: x'(β + Σ_c coding[a, c]·γ[c]), in the baseline and the effect."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dcf.model.regression import chosen_variance, solve_apart
from dcf.trial import Block, Feature

_NUMBER, _MISSING = -1, -2
"""In `Columns.level`: the covariate itself, and whether it is missing."""
_TAIL = 0.1
"""Percent at each end that is drawn in, so that a wild value cannot make a wild estimate."""


def _values(block: Block, covariates: Sequence[Feature]) -> list[np.ndarray]:
    """The covariates as (units, times) arrays; a context is one more, categorical."""
    values = [feature.values(block) for feature in covariates]
    if block.context is not None:
        values.append(np.where(block.context >= 0, block.context, np.nan))
    return values


class Columns(NamedTuple):
    """How covariates become standardised columns; each array is (columns,)."""

    covariate: np.ndarray
    level: np.ndarray
    low: np.ndarray
    high: np.ndarray
    centre: np.ndarray
    scale: np.ndarray

    @staticmethod
    def of(block: Block, covariates: Sequence[Feature], seen: np.ndarray) -> "Columns":
        """A column for each number, each level and each pattern of missing values that varies."""
        found = []
        for index, values in enumerate(_values(block, covariates)):
            values = values[seen]
            known = values[~np.isnan(values)]
            marks = {_MISSING: np.isnan(values)}
            if index == len(covariates) or covariates[index].levels is not None:
                marks |= {level: values == level for level in np.unique(known)}
            elif known.size:
                low, high = np.percentile(known, [_TAIL, 100 - _TAIL], method="nearest")
                low, high = (low, high) if low < high else (known.min(), known.max())
                if low < high:
                    known = known.clip(low, high)
                    found.append((index, _NUMBER, low, high, known.mean(), known.std()))
            found += [(index, k, 0, 1, m.mean(), 0.5) for k, m in marks.items() if m.std() > 0]
        return Columns(*np.reshape(found, (-1, len(Columns._fields))).T)

    def matrix(self, block: Block, covariates: Sequence[Feature]) -> np.ndarray:
        """(units, times, columns); a missing number counts as the mean."""
        values, out = _values(block, covariates), np.empty((*block.outcome.shape, len(self.level)))
        for k, (index, level, low, high, centre, scale) in enumerate(zip(*self, strict=True)):
            column = values[int(index)]
            if level == _NUMBER:
                column = np.where(np.isnan(column), centre, column.clip(low, high))
            else:
                column = np.isnan(column) if level == _MISSING else column == level
            out[..., k] = (column - centre) / scale
        return out


@dataclass(frozen=True)
class Slopes:
    """β and the γ of each contrast, as the rows of (1 + contrasts, columns) arrays."""

    value: np.ndarray
    prior: np.ndarray
    """Their prior variances: one for each covariate in the baseline, and one in the effect."""
    covariance: np.ndarray
    """(1 + contrasts, 1 + contrasts, columns) between the slopes of one column."""

    @staticmethod
    def none(arms: int, columns: int) -> "Slopes":
        prior = np.zeros((arms, columns))
        prior[0] = 1.0
        return Slopes(0 * prior, prior, np.zeros((arms, arms, columns)))

    def by_arm(self, coding: np.ndarray) -> np.ndarray:
        """(3, arms, columns): each arm's slopes, their variance, and that less the arms' mean."""
        weights = np.column_stack([np.ones(len(coding)), coding])
        variances = [
            np.einsum("ac,cdf,ad->af", w, self.covariance, w)
            for w in (weights, weights - weights.mean(axis=0))
        ]
        return np.array([weights @ self.value, *variances])

    def stepped(
        self,
        x: np.ndarray,
        covariate: np.ndarray,
        arm: np.ndarray,
        coding: np.ndarray,
        weight: np.ndarray,
        residual: np.ndarray,
        level_variance: float,
    ) -> "Slopes":
        """One Newton step on (units, times) residuals, whose precisions are `weight`.

        Units' levels, of variance `level_variance`, are integrated out of the curvature. Otherwise
        a covariate that goes with the level would creep to its slope, and seem too well known.
        """
        size, columns = self.value.size, x.shape[2]
        gram, gradient = np.zeros((size, size)), np.zeros(size)
        by_unit = np.zeros((len(x), size))
        for number, weights in enumerate(np.column_stack([np.ones(len(coding)), coding])):
            weighted = x * np.where(arm == number, weight, 0)[..., None]
            flat = weighted.reshape(-1, columns).T
            gram += np.kron(np.outer(weights, weights), flat @ x.reshape(-1, columns))
            gradient += np.kron(weights, flat @ residual.ravel())
            by_unit += np.kron(weights, weighted.sum(axis=1))
        absorbed = level_variance / (1 + level_variance * weight.sum(axis=1))
        gram -= by_unit.T @ (by_unit * absorbed[:, None])
        found = solve_apart(gram, gradient + gram @ self.value.ravel(), self.prior.ravel())

        shape, prior = self.value.shape, np.empty(self.value.shape)
        information, score = found.information.reshape(shape), found.score.reshape(shape)
        for index in np.unique(covariate):
            own = covariate == index
            prior[0, own] = chosen_variance(information[0, own], score[0, own], needed=0)
            prior[1:, own] = chosen_variance(information[1:, own], score[1:, own])
        covariance = np.einsum("cfdf->cdf", found.covariance.reshape(*shape, *shape))
        return Slopes(found.mean.reshape(shape), prior, covariance)
