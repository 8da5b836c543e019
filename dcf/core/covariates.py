"""Moderators and covariates as the columns of a regression."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dcf.core.trial import Block, Feature

MISSING = -2
"""As a `Term.level`: the indicator that the feature has no value."""
_TAIL = 0.1
"""Percent at each end that is drawn in, so that a wild value cannot make a wild estimate."""
_INDICATOR_SCALE = 0.5
"""The standard deviation of an even split. A rare level's own would blow its column up."""


@dataclass(frozen=True)
class Term:
    """A number, or the indicator of one level of a category, less `mean` and over `scale`."""

    feature: Feature
    level: int | None = None
    mean: float = 0.0
    scale: float = 1.0
    low: float = -np.inf
    """A number is first brought within `low` and `high`."""
    high: float = np.inf

    @property
    def name(self) -> str:
        if self.level == MISSING:
            return f"{self.feature.name} missing"
        if self.feature.levels is None or self.level is None:
            return self.feature.name
        return f"{self.feature.name}={self.feature.levels[self.level]}"

    def values(self, block: Block) -> np.ndarray:
        """(units, times); NaN where missing."""
        values = self.feature.values(block)
        encoded = self._encoded(values)
        return encoded if self.level is None else np.where(np.isnan(values), np.nan, encoded)

    def filled(self, block: Block) -> np.ndarray:
        """(units, times); a missing number counts as the mean, and a missing category as none."""
        values = self.feature.values(block)
        if self.level is None:
            values = np.where(np.isnan(values), self.mean, values)
        return self._encoded(values)

    def _encoded(self, values: np.ndarray) -> np.ndarray:
        if self.level is None:
            column = values.clip(self.low, self.high)
        else:
            column = np.isnan(values) if self.level == MISSING else values == self.level
        return (column - self.mean) / self.scale


def terms_of(features: Iterable[Feature], sample: Block) -> list[Term]:
    """A term for each number, and for each level but the first that the `sample` has."""
    terms = []
    for feature in features:
        values = feature.values(sample)[sample.treatment >= 0]
        values = values[~np.isnan(values)] if not np.isnan(values).all() else np.zeros(1)
        if feature.levels is None:
            constant = np.ptp(values) == 0
            mean, scale = (values[0], 1.0) if constant else (values.mean(), values.std())
            terms.append(Term(feature, None, float(mean), float(scale)))
        else:
            terms += [Term(feature, k) for k in range(len(feature.levels)) if k != values.min()]
    return terms


def centred_terms(feature: Feature, sample: Block, seen: np.ndarray) -> list[Term]:
    """A feature's terms for a regression that shrinks its slopes, and that keeps every cell.

    Each varies over the `seen` cells of the sample, and has mean 0 there. Being missing is a level.
    """
    values = feature.values(sample)[seen]
    known = values[~np.isnan(values)]
    terms, indicators = [], {MISSING: np.isnan(values)}
    if feature.levels is not None:
        indicators |= {int(level): values == level for level in np.unique(known)}
        # The commonest level follows from the rest, and would hide them.
        del indicators[max(indicators, key=lambda level: indicators[level].sum())]
    elif known.size:
        low, high = np.percentile(known, [_TAIL, 100 - _TAIL], method="nearest")
        if low == high:
            low, high = known.min(), known.max()
        if low < high:
            known = known.clip(low, high)
            terms.append(Term(feature, None, known.mean(), known.std(), low, high))
    for level, indicator in indicators.items():
        if indicator.std() > 0:
            terms.append(Term(feature, level, indicator.mean(), _INDICATOR_SCALE))
    return terms


def categories(
    features: Iterable[Feature], block: Block, contexts: int
) -> list[tuple[np.ndarray, int]]:
    """For each categorical feature and then the context, (units, times) codes and their number.

    A code is 1 + the level's position, and 0 where it is missing. For tables by level, this spares
    a `Term` for each.
    """
    found = [
        (np.nan_to_num(feature.values(block) + 1).astype(np.intp), len(feature.levels) + 1)
        for feature in features
        if feature.levels is not None
    ]
    if block.context is not None:
        found.append((block.context.astype(np.intp) + 1, contexts + 1))
    return found
