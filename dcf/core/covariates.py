"""Moderators and covariates as the columns of a regression."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dcf.core.trial import Block, Feature


@dataclass(frozen=True)
class Term:
    """A number in standard units, or the indicator of one level of a category."""

    feature: Feature
    level: int | None = None
    mean: float = 0.0
    scale: float = 1.0

    @property
    def name(self) -> str:
        if self.feature.levels is None or self.level is None:
            return self.feature.name
        return f"{self.feature.name}={self.feature.levels[self.level]}"

    def values(self, block: Block) -> np.ndarray:
        """(units, times); NaN where missing."""
        values = self.feature.values(block)
        if self.level is None:
            return (values - self.mean) / self.scale
        return np.where(np.isnan(values), np.nan, values == self.level)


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
