"""Estimates that are ratios of totals, with variances that take units or clusters as independent.

An estimate's gradient g in the totals gives it the variance Σ (g·v)² over the groups' own totals v
(the delta method; Liang and Zeger 1986). So a block need only return Σ v and Σ v·v'.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtr, stdtrit

from dcf.core.reduction import Arrays

MOST_CLUSTERS = 4096
"""More are merged at random into this many, which is as valid and moves an interval by 1%."""


class Estimate(NamedTuple):
    """Values with their standard errors and Student's degrees of freedom, in equal shapes."""

    value: np.ndarray
    se: np.ndarray
    freedom: np.ndarray

    @staticmethod
    def of(value: ArrayLike, variance: ArrayLike, freedom: ArrayLike) -> "Estimate":
        """With under half a degree of freedom, or no value, there is no standard error."""
        value, variance, freedom = np.broadcast_arrays(value, variance, freedom)
        known = (freedom >= 0.5) & ~np.isnan(value)
        se = np.where(known, np.sqrt(np.maximum(variance, 0)), np.nan)
        return Estimate(value, se, np.where(known, freedom, np.nan))

    def scaled(self, factor: float | np.ndarray) -> "Estimate":
        """With a standard error that is larger by `factor`."""
        return self._replace(se=self.se * factor)

    def with_added(self, variance: ArrayLike) -> "Estimate":
        """With an independent error of that `variance`."""
        return Estimate.of(self.value, self.se**2 + variance, self.freedom)

    def half_width(self, alpha: float) -> np.ndarray:
        # A million units have few distinct counts, and the quantile is slow.
        distinct = np.unique(self.freedom)
        return stdtrit(distinct, 1 - alpha / 2)[np.searchsorted(distinct, self.freedom)] * self.se

    def interval(self, alpha: float) -> Arrays:
        """The value and its ends, by the suffixes of their names."""
        half = self.half_width(alpha)
        return {"": self.value, "_lower": self.value - half, "_upper": self.value + half}

    def tested(self, alpha: float) -> Arrays:
        """`interval`, with the standard error and the two-sided p-value."""
        with np.errstate(divide="ignore", invalid="ignore"):
            p = 2 * stdtr(self.freedom, -np.abs(self.value / self.se))
        return {**self.interval(alpha), "_se": self.se, "_p": p}


class Grouping(NamedTuple):
    """How a block's units fall into independent groups."""

    cluster: np.ndarray | None = None
    """(units,) positions among the trial's clusters; None if each unit is a group."""
    clusters: int = 0

    def by_cluster(self, values: np.ndarray, most: int = MOST_CLUSTERS) -> np.ndarray:
        """(units, ...) `values` added up to (clusters, ...), with at most `most` clusters."""
        assert self.cluster is not None
        added = np.zeros((min(self.clusters, most), *values.shape[1:]))
        np.add.at(added, self.cluster % most, values)
        return added

    def sums(self, columns: np.ndarray) -> Arrays:
        """Of (units, totals), what `Totals` needs, in arrays that add up over blocks."""
        if self.cluster is None:
            return {"total": columns.sum(axis=0), "gram": columns.T @ columns}
        return {"by_cluster": self.by_cluster(columns)}


@dataclass(frozen=True)
class Linear:
    """A function of the totals, by its value and its gradient."""

    value: float
    gradient: np.ndarray

    def __add__(self, other: "Linear") -> "Linear":
        return Linear(self.value + other.value, self.gradient + other.gradient)

    def __sub__(self, other: "Linear") -> "Linear":
        return Linear(self.value - other.value, self.gradient - other.gradient)

    def __mul__(self, other: "Linear") -> "Linear":
        gradient = self.gradient * other.value + other.gradient * self.value
        return Linear(self.value * other.value, gradient)

    def __truediv__(self, other: "Linear") -> "Linear":
        inverse = 1 / other.value if other.value else np.nan
        value = self.value * inverse
        return Linear(value, (self.gradient - value * other.gradient) * inverse)


class Totals:
    """The whole trial's totals, from the added `Grouping.sums` of columns with these `names`."""

    def __init__(self, sums: Mapping[str, np.ndarray], names: Sequence[object]) -> None:
        self._index = {name: index for index, name in enumerate(names)}
        if "by_cluster" in sums:
            self._total = sums["by_cluster"].sum(axis=0)
            self._gram = sums["by_cluster"].T @ sums["by_cluster"]
        else:
            self._total, self._gram = sums["total"], sums["gram"]

    def __getitem__(self, name: object) -> Linear:
        gradient = np.zeros(len(self._total))
        gradient[self._index[name]] = 1
        return Linear(self._total[self._index[name]], gradient)

    def groups(self, *names: object) -> float:
        """The fewest effective groups, (Σ v)²/Σ v² (Kish 1965), of the named totals."""
        index = [self._index[name] for name in names]
        squares = np.maximum(self._gram.diagonal()[index], np.finfo(float).tiny)
        return float((self._total[index] ** 2 / squares).min())

    def variance(self, function: Linear, groups: float) -> float:
        """Σ (g·v)² times G/(G − 1), for a function that a common factor of the totals leaves be."""
        squares = float(function.gradient @ self._gram @ function.gradient)
        return squares * groups / (groups - 1) if groups > 1 else np.nan

    def estimate(self, function: Linear, groups: float) -> Estimate:
        value = function.value if groups else np.nan
        return Estimate.of(value, self.variance(function, groups), groups - 1)


def prefixed(prefix: str, sums: Mapping[str, np.ndarray]) -> Arrays:
    return {f"{prefix}/{name}": value for name, value in sums.items()}


def _joined(parts: Sequence[np.ndarray]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def merged(blocks: Iterable[Mapping[str, np.ndarray]]) -> Arrays:
    """Several blocks' sums as one's: joined if the last part of the key starts with "unit_"."""
    joined: dict[str, list[np.ndarray]] = {}
    added: Arrays = {}
    for block in blocks:
        for key, value in block.items():
            if key.rpartition("/")[2].startswith("unit_"):
                joined.setdefault(key, []).append(value)
            else:
                added[key] = added.get(key, 0) + value
    return added | {key: _joined(values) for key, values in joined.items()}


def combine(blocks: Sequence[Mapping[str, np.ndarray]], part: str) -> Arrays:
    """The whole trial's sums under one prefix, without it."""
    keys = {key: key.removeprefix(part + "/") for key in blocks[0] if key.startswith(part + "/")}
    return merged({name: block[key] for key, name in keys.items()} for block in blocks)
