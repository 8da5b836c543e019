"""Covariates in the joint model: x'(β + Σ_c coding[a, c]·γ[c]), in the baseline and the effect."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcf.core.covariates import Term, centred_terms
from dcf.core.errors import InputError
from dcf.core.families import Family
from dcf.core.state import stored
from dcf.core.trial import Block, Feature
from dcf.lowrank.regression import chosen_variance, solve_apart
from dcf.methods._heldout import TuningSample
from dcf.methods.auto.arms import ENOUGH_WITHIN, within_share
from dcf.methods.auto.model import Coefficients, Observations

_NUMBER = -1
"""The stored level of a term that is the covariate itself."""
_MOST_SHARES = 8
"""Arms up to which their shares may be covariates, each with a slope in every arm."""


class _Context(Feature):
    """The context, as a categorical covariate."""

    def values(self, block: Block) -> np.ndarray:
        assert block.context is not None
        return np.where(block.context >= 0, block.context, np.nan)


class _ArmShare(Feature):
    """The share of a unit's times that it spent in the arm at `position`, times `by_time`.

    With these in the baseline (Mundlak, 1978), a unit's level and drift are not shrunk towards
    those of units that were treated differently.
    """

    def values(self, block: Block) -> np.ndarray:
        available = np.maximum((block.treatment >= 0).sum(axis=1, keepdims=True), 1)
        share = (block.treatment == self.position).sum(axis=1, keepdims=True) / available
        return share * self.by_time


def _may_go_with_level(block: Block, arms: int) -> bool:
    """Whether units chose their arms, or were chosen for them, in some way that was not recorded.

    That is so without probabilities, where units' shares of the arms differ by far more than
    chance, yet enough units see several arms to compare them within units.
    """
    if block.propensity is not None or not 1 < arms <= _MOST_SHARES:
        return False
    counts = np.array([(block.treatment == arm).sum(axis=1) for arm in range(arms)], np.float64)
    totals = counts.sum(axis=0)
    chance = np.count_nonzero(totals) / totals.sum()
    return bool(ENOUGH_WITHIN < within_share(counts) < 1 - 2 * chance)


@dataclass(frozen=True)
class StoredTerm:
    """A `Term` in numbers alone."""

    feature: int = stored("Its covariate's position.")
    level: int = stored("The level that it marks; -1 for a number, -2 for missing.")
    low: float = stored("The value to which smaller numbers are raised.")
    high: float = stored("The value to which larger numbers are lowered.")
    mean: float = stored("What is subtracted from it.")
    scale: float = stored("What it is then divided by.")

    @staticmethod
    def of(term: Term, feature: int) -> "StoredTerm":
        level = _NUMBER if term.level is None else term.level
        return StoredTerm(feature, level, term.low, term.high, term.mean, term.scale)

    def term(self, features: Sequence[Feature]) -> Term:
        level = None if self.level == _NUMBER else self.level
        return Term(features[self.feature], level, self.mean, self.scale, self.low, self.high)


@dataclass(frozen=True)
class JointEncoding:
    """How a block becomes the model's observations."""

    covariates: Sequence[Feature]
    test_times: np.ndarray
    columns: list[StoredTerm] = stored("A column of x.", "column")
    share_arms: int = stored("The number of arms, if their shares are covariates; else 0.")
    arm_numbers: np.ndarray = stored(
        "Each arm's `model_arm`; -1 if nobody was seen in it.", "arm", dtype="int64"
    )
    centre: float = stored("What is subtracted from the outcomes.")
    scale: float = stored("What they are then divided by.")

    @staticmethod
    def of(sample: TuningSample, covariates: Sequence[Feature], family: Family) -> "JointEncoding":
        block, y, arms = sample.combined.block, sample.held.outcome, sample.rule.arms
        seen = ~np.isnan(y)
        if not seen.any():
            raise InputError(
                "Every outcome lies at one of the --test-times, which leaves the model nothing to "
                "learn from. Use fewer, or another --seed."
            )
        given = np.bincount(block.treatment[seen], minlength=arms) > 0
        centre, scale = (y[seen].mean(), y[seen].std() or 1.0) if family.linear else (0.0, 1.0)
        encoding = JointEncoding(
            covariates,
            sample.rule.test_times,
            columns=[],
            share_arms=arms if _may_go_with_level(block, arms) else 0,
            arm_numbers=np.where(given, given.cumsum() - 1, -1),
            centre=centre,
            scale=scale,
        )
        columns = [
            StoredTerm.of(term, position)
            for position, feature in enumerate(encoding._features(block))
            for term in centred_terms(feature, block, seen)
        ]
        return replace(encoding, columns=columns)

    def _features(self, block: Block) -> list[Feature]:
        features = [*self.covariates]
        if block.context is not None:
            features.append(_Context("context", None, levels=()))
        trend = np.linspace(-1, 1, len(self.test_times))
        for arm in range(1, self.share_arms):
            features.append(_ArmShare("share", arm, by_time=np.ones_like(trend)))
            features.append(_ArmShare("share × trend", arm, by_time=trend))
        return features

    def in_effect(self, block: Block) -> np.ndarray:
        """(columns,) whether the effect may vary with each."""
        features = self._features(block)
        is_share = [isinstance(features[column.feature], _ArmShare) for column in self.columns]
        return ~np.array(is_share, bool)

    def observations(self, block: Block, at_test_times: bool = False) -> Observations:
        arm = np.append(self.arm_numbers, -1)[block.treatment]
        seen = (arm >= 0) & (at_test_times | ~self.test_times)
        y = np.where(seen, (block.outcome - self.centre) / self.scale, np.nan)
        features, x = self._features(block), np.empty((*y.shape, len(self.columns)))
        for position, column in enumerate(self.columns):
            x[..., position] = column.term(features).filled(block)
        return Observations(y, np.maximum(arm, 0), x)


@dataclass(frozen=True)
class Slopes:
    """β and the γ of each contrast, as the rows of (1 + contrasts, columns) arrays."""

    mean: np.ndarray
    prior: np.ndarray
    """Their prior variances: one for each covariate in the baseline, and one in the effect."""
    covariance: np.ndarray
    """(1 + contrasts, 1 + contrasts, columns) between the slopes of one column."""

    @staticmethod
    def none(arms: int, columns: int) -> "Slopes":
        prior = np.zeros((arms, columns))
        prior[0] = 1.0
        return Slopes(np.zeros_like(prior), prior, np.zeros((arms, arms, columns)))

    def by_arm(self, coding: np.ndarray) -> Coefficients:
        """Each arm's (arms, columns) slopes, where `coding` is (arms, 1 + contrasts)."""

        def variance(weights: np.ndarray) -> np.ndarray:
            return np.einsum("ac,cdf,ad->af", weights, self.covariance, weights)

        contrasts = coding - coding.mean(axis=0)
        return Coefficients(coding @ self.mean, variance(coding), variance(contrasts))

    def stepped(self, gram: np.ndarray, gradient: np.ndarray, feature: np.ndarray) -> "Slopes":
        """One Newton step, from what `JointPosterior.regression` gives, and new prior variances.

        `feature` says which covariate each column comes from.
        """
        products, shape = gradient + gram @ self.mean.ravel(), self.mean.shape
        found = latest = solve_apart(gram, products, self.prior.ravel())

        prior = self.prior.copy()
        for position in np.unique(feature):
            own = feature == position
            information, score = latest.information.reshape(shape), latest.score.reshape(shape)
            prior[0, own] = chosen_variance(information[0, own], score[0, own], 0, needed=0)
            before = self.prior[1:, own].max(initial=0)
            prior[1:, own] = chosen_variance(information[1:, own], score[1:, own], before)
            # Covariates that say the same would otherwise come and go together at every step.
            if ((prior[:, own] > 0) != (self.prior[:, own] > 0)).any():
                latest = solve_apart(gram, products, prior.ravel())
        covariance = np.einsum("cfdf->cdf", found.covariance.reshape(*shape, *shape))
        return Slopes(found.mean.reshape(shape), prior, covariance)
