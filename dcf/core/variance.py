"""The one variance: scores summed by independent group, with a rule for small samples.

An estimate's error is a sum of scores s[g], one for each group g of cells that is independent of
the others: a unit, a cluster or a time. Whatever the dependence within a group, its variance is

    V = c · Σ_g s[g]·s[g]'                                             (Liang and Zeger 1986)

Scores are residuals, so they are too small when groups are few. One of two rules makes up for it:
c = G/(G − 1) for G groups, or c = 1 with each score inflated by its own group's leverage.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtr, stdtrit

from dcf.core.reduction import Arrays

MOST_GROUPS = 4096
"""More clusters are merged into this many. Merged ones are independent too, so the variance is as
valid, and its own noise moves an interval by 1%."""
_LEAST_GROUPS, _GROUP_VALUES = 128, 2**17
"""Where each group has many sums they are merged further, so that a block's take about 1 MB."""
_LEAST_SLACK = 1e-9
"""Keeps 1 − leverage from 0, where one group has the whole weight."""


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

    def shifted(self, step: ArrayLike) -> "Estimate":
        return self._replace(value=self.value + step)

    def scaled(self, factor: float | np.ndarray) -> "Estimate":
        """With a standard error that is larger by `factor`."""
        return self._replace(se=self.se * factor)

    def with_added(self, variance: ArrayLike) -> "Estimate":
        """With an independent error of that `variance`."""
        return Estimate.of(self.value, self.se**2 + variance, self.freedom)

    def quantile(self, alpha: float) -> np.ndarray:
        """Standard errors on each side of a 1 − `alpha` interval."""
        # A million units have few distinct counts, and the quantile is slow.
        distinct = np.unique(self.freedom)
        return stdtrit(distinct, 1 - alpha / 2)[np.searchsorted(distinct, self.freedom)]

    def half_width(self, alpha: float) -> np.ndarray:
        return self.quantile(alpha) * self.se

    def interval(self, alpha: float) -> Arrays:
        """The value and its ends, by the suffixes of their stored names."""
        half = self.half_width(alpha)
        return {"": self.value, "_lower": self.value - half, "_upper": self.value + half}

    @property
    def p(self) -> np.ndarray:
        """The two-sided p-value against 0."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return 2 * stdtr(self.freedom, -np.abs(self.value / self.se))

    def tested(self, alpha: float) -> Arrays:
        """`interval`, with the standard error and the p-value."""
        return {**self.interval(alpha), "_se": self.se, "_p": self.p}


UNKNOWN = Estimate.of(np.nan, np.nan, np.nan)


def quotient(top: ArrayLike, bottom: np.ndarray) -> np.ndarray:
    """top/bottom, and 0 where `bottom`, a count or a sum of weights, is not above 0."""
    return np.divide(top, bottom, np.zeros(np.broadcast(top, bottom).shape), where=bottom > 0)


def by_group(values: np.ndarray, group: np.ndarray, groups: int = 0) -> np.ndarray:
    """(rows, ...) `values` added up by their (rows,) `group`, to at least `groups` rows."""
    groups = max(groups, int(group.max(initial=-1)) + 1)
    shape = values.shape[1:]
    width = int(np.prod(shape))
    places = group.astype(np.intp)[:, None] * width + np.arange(width)
    totals = np.bincount(places.ravel(), values.ravel(), groups * width)
    return totals.astype(np.float64, copy=False).reshape(groups, *shape)


def small_sample(groups: ArrayLike) -> np.ndarray:
    """G/(G − 1); NaN for one group or less."""
    groups = np.asarray(groups, np.float64)
    return 1 / (1 - 1 / np.where(groups > 1, groups, np.nan))


def inflation(leverage: np.ndarray) -> np.ndarray:
    """1/(1 − h), by which a group of leverage h has its squared score raised.

    A group with the share h of a mean pulls that mean towards itself (Bell and McCaffrey 2002).
    With G equal shares this is G/(G − 1).
    """
    return 1 / np.maximum(1 - leverage, _LEAST_SLACK)


def sandwich(scores: np.ndarray, groups: float = np.inf) -> np.ndarray:
    """V, from (groups,) scores or as a matrix from (groups, k). c is 1 unless `groups` is given."""
    return scores.T @ scores * small_sample(groups)


def two_way(of_units: Any, of_times: Any, of_cells: Any) -> float:
    """V(units) + V(times) − V(cells), from a mean's V under each grouping, and at least each.

    It allows for dependence both within units and within times (Cameron, Gelbach and Miller 2011).
    """
    return np.max([of_units + of_times - of_cells, of_units, of_times, of_cells])


def shrunk(own: np.ndarray, size: np.ndarray, common: Any, prior: int) -> np.ndarray:
    """Variances from `size` outcomes each, as if `prior` more had shown the `common` one."""
    return (size * own + prior * common) / (size + prior)


class Groups(NamedTuple):
    """How a block's units fall into independent groups."""

    cluster: np.ndarray | None = None
    """(units,) positions among the trial's clusters; None if each unit is a group."""
    clusters: int = 0

    def count(self, width: int = 1) -> int:
        """The clusters that are kept apart, if each has `width` sums."""
        return min(self.clusters, MOST_GROUPS, max(_LEAST_GROUPS, _GROUP_VALUES // max(width, 1)))

    def by_cluster(self, values: np.ndarray, width: int = 1) -> np.ndarray:
        """(units, ...) `values` added up to (`count(width)`, ...)."""
        assert self.cluster is not None
        count = self.count(width)
        return by_group(values, self.cluster % count, count)

    def sums(self, *columns: np.ndarray) -> Arrays:
        """Of k (units,) totals, what `totals_of` needs, as sums that add over blocks.

        A unit lies in one block, so its products can be taken there. A cluster's must wait.
        """
        totals = np.column_stack(columns)
        if self.cluster is None:
            return {"total": totals.sum(axis=0), "products": sandwich(totals)}
        return {"by_cluster": self.by_cluster(totals)}


@dataclass(frozen=True)
class Statistic:
    """A smooth function of k totals over the groups, built from them by arithmetic.

    With v[g] a group's own totals, its score is gradient·v[g] (the delta method). That needs a
    function which a common factor of the totals leaves as it is, such as a ratio.
    """

    value: float
    gradient: np.ndarray
    """(k,)"""
    products: np.ndarray
    """(k, k) Σ v[g]·v[g]'"""

    def __add__(self, other: "Statistic") -> "Statistic":
        return Statistic(self.value + other.value, self.gradient + other.gradient, self.products)

    def __sub__(self, other: "Statistic") -> "Statistic":
        return Statistic(self.value - other.value, self.gradient - other.gradient, self.products)

    def __mul__(self, other: "Statistic") -> "Statistic":
        gradient = self.gradient * other.value + other.gradient * self.value
        return Statistic(self.value * other.value, gradient, self.products)

    def __truediv__(self, other: "Statistic") -> "Statistic":
        inverse = 1 / other.value if other.value else np.nan
        value = self.value * inverse
        return Statistic(value, (self.gradient - value * other.gradient) * inverse, self.products)

    def shifted(self, step: float) -> "Statistic":
        return replace(self, value=self.value + step)

    def log(self) -> "Statistic":
        return Statistic(np.log(self.value), self.gradient / self.value, self.products)

    @property
    def _squares(self) -> float:
        return float(self.gradient @ self.products @ self.gradient)

    @property
    def groups(self) -> float:
        """Of a total of weights, the effective number of groups (Σ v)²/Σ v² (Kish 1965)."""
        return float(self.value**2 / max(self._squares, np.finfo(float).tiny))

    def variance(self, groups: float) -> float:
        return float(self._squares * small_sample(groups))

    def estimate(self, groups: float) -> Estimate:
        """On G − 1 degrees of freedom."""
        return Estimate.of(self.value if groups else np.nan, self.variance(groups), groups - 1)


def totals_of(sums: Mapping[str, np.ndarray]) -> list[Statistic]:
    """The whole trial's total of each column, from the added `Groups.sums`."""
    if "by_cluster" in sums:
        sums = Groups().sums(sums["by_cluster"])
    totals, gradients = sums["total"], np.eye(len(sums["total"]))
    return [Statistic(*pair, sums["products"]) for pair in zip(totals, gradients, strict=True)]


class Moments(NamedTuple):
    """Sums over the groups behind many weighted means at once, such as one for each time.

    A group has the weight w and the mean z.
    """

    groups: np.ndarray
    mass: np.ndarray
    """Σ w"""
    total: np.ndarray
    """Σ w·z"""
    mass_squares: np.ndarray
    """Σ w²"""
    product: np.ndarray
    """Σ w²·z"""
    total_squares: np.ndarray
    """Σ w²·z²"""

    @staticmethod
    def of_groups(mass: np.ndarray, total: np.ndarray) -> "Moments":
        """From each group's (groups, ...) w and w·z."""
        terms = mass > 0, mass, total, mass**2, mass * total, total**2
        return Moments(*(term.sum(axis=0) for term in terms))

    def mean(self) -> tuple[np.ndarray, np.ndarray]:
        """m = Σ w·z/Σ w and its V, with s[g] = w·(z − m)/Σ w and Kish's G: `Statistic` in bulk."""
        with np.errstate(divide="ignore", invalid="ignore"):
            mean = self.total / self.mass
            squares = self.total_squares - 2 * mean * self.product + mean**2 * self.mass_squares
            groups = np.where(self.groups > 1, self.mass**2 / self.mass_squares, 1)
            return mean, np.maximum(squares, 0) / self.mass**2 * small_sample(groups)
