"""Covariates in the joint model: x'(β + Σ_c coding[a, c]·γ[c]), in the baseline and the effect."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dcf.core.trial import Block, Feature
from dcf.lowrank.regression import chosen_variance, solve_apart

_NUMBER, _MISSING = -1, -2
"""In `Columns.level`: the covariate itself, and whether it is missing."""
_TAIL = 0.1
"""Percent at each end that is drawn in, so that a wild value cannot make a wild estimate."""


class Predictor(NamedTuple):
    values: np.ndarray
    """(units, times)"""
    categorical: bool
    in_effect: bool = True


@dataclass(frozen=True)
class Predictors:
    """What the model takes from a block besides outcomes and arms; a context is a covariate."""

    covariates: Sequence[Feature]
    shares: int = 0
    """With this many arms, each one's share of the unit's times enters the baseline (Mundlak,
    1978), alone and times a trend. Then a unit's level and drift are not shrunk towards those of
    units that were treated differently."""

    def values(self, block: Block) -> list[Predictor]:
        found = [Predictor(f.values(block), f.levels is not None) for f in self.covariates]
        if block.context is not None:
            found.append(Predictor(np.where(block.context >= 0, block.context, np.nan), True))
        available = np.maximum((block.treatment >= 0).sum(axis=1, keepdims=True), 1)
        trend = np.linspace(-1, 1, block.outcome.shape[1])
        for arm in range(1, self.shares):
            share = (block.treatment == arm).sum(axis=1, keepdims=True) / available
            found += [Predictor(share * shape, False, False) for shape in (1 + 0 * trend, trend)]
        return found


class Columns(NamedTuple):
    """How covariates become standardised columns; each array is (columns,)."""

    covariate: np.ndarray
    level: np.ndarray
    low: np.ndarray
    high: np.ndarray
    centre: np.ndarray
    scale: np.ndarray

    @staticmethod
    def of(block: Block, predictors: Predictors, seen: np.ndarray) -> "Columns":
        """A column for each number, each level but one, and each pattern of missing values."""
        found = []
        for index, (values, categorical, _) in enumerate(predictors.values(block)):
            values = values[seen]
            known = values[~np.isnan(values)]
            marks = {_MISSING: np.isnan(values)}
            if categorical:
                marks |= {level: values == level for level in np.unique(known)}
            elif known.size:
                low, high = np.percentile(known, [_TAIL, 100 - _TAIL], method="nearest")
                low, high = (low, high) if low < high else (known.min(), known.max())
                if low < high:
                    known = known.clip(low, high)
                    found.append((index, _NUMBER, low, high, known.mean(), known.std()))
            if categorical:  # The commonest level follows from the rest, and would hide them.
                del marks[max(marks, key=lambda k: marks[k].sum())]
            found += [(index, k, 0, 1, m.mean(), 0.5) for k, m in marks.items() if m.std() > 0]
        return Columns(*np.reshape(found, (-1, len(Columns._fields))).T)

    def in_effect(self, block: Block, predictors: Predictors) -> np.ndarray:
        """(columns,) whether the effect may vary with each."""
        allowed = np.array([predictor.in_effect for predictor in predictors.values(block)], bool)
        return allowed[self.covariate.astype(np.intp)]

    def matrix(self, block: Block, predictors: Predictors) -> np.ndarray:
        """(units, times, columns); a missing number counts as the mean."""
        values, out = predictors.values(block), np.empty((*block.outcome.shape, len(self.level)))
        for k, (index, level, low, high, centre, scale) in enumerate(zip(*self, strict=True)):
            column = values[int(index)].values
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

    def stepped(self, sums: tuple[np.ndarray, np.ndarray], covariate: np.ndarray) -> "Slopes":
        """One Newton step, from the curvature and the gradient that `Belief.regression` gives.

        `covariate` says which one each column comes from.
        """
        gram, gradient = sums
        products, shape = gradient + gram @ self.value.ravel(), self.value.shape
        found = latest = solve_apart(gram, products, self.prior.ravel())

        prior = self.prior.copy()
        for index in np.unique(covariate):
            own = covariate == index
            information, score = latest.information.reshape(shape), latest.score.reshape(shape)
            prior[0, own] = chosen_variance(information[0, own], score[0, own], 0, needed=0)
            before = self.prior[1:, own].max(initial=0)
            prior[1:, own] = chosen_variance(information[1:, own], score[1:, own], before)
            # Covariates that say the same would otherwise come and go together at every step.
            if ((prior[:, own] > 0) != (self.prior[:, own] > 0)).any():
                latest = solve_apart(gram, products, prior.ravel())
        covariance = np.einsum("cfdf->cdf", found.covariance.reshape(*shape, *shape))
        return Slopes(found.mean.reshape(shape), prior, covariance)
