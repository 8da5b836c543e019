"""Neighbours on what the joint model leaves: averages of its residuals, weighted on held-out cells.

This is matching with a bias correction. Where the model is right no average predicts a held-out
residual, and its weight is zero. Residuals are in standard deviations of their own unit's noise,
and all arms' are pooled, so a correction moves every arm alike.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dcf.lowrank.joint import Belief
from dcf.neighbours.distance import Histories, Metric
from dcf.neighbours.search import DonorBlock, Search

LAGS = ((1, 1), (2, 3), (4, 12), (13, 48))
"""Bands of adjacent times, on either side. Together they follow any slow decay."""
NEAREST = (4, 16, 64)
"""Counts of nearest units. Together they weigh the nearer ones more."""
LIKENESS = ("fit", "residuals")
"""What units are compared on."""
SIMILAR_TIMES = 16
"""Enough for the same hour on each day of a fortnight; further ones add mostly noise."""
TERMS = len(LAGS) + 1 + len(LIKENESS) * len(NEAREST)
_OVER_TIMES = len(LAGS) + 1
_MOST_TIMES = 2048
"""A longer trial's sample has too few units to tell which times are alike."""
_CLEAR = 3.0
"""Standard errors that an average needs for a weight: with eleven tried, chance gives one a weight
in about one run of thirty, and then a small one."""
_WILD = 6.0
"""A residual counts for no more, so that one wild outcome does not spread to its neighbours."""
_GRID = 64
"""Units are compared in steps of 1/64 sd, so that rounding elsewhere cannot break their ties."""


class Profiles(NamedTuple):
    """Some units as their neighbours see them; each array but `ids` is (units, times)."""

    ids: np.ndarray
    residuals: np.ndarray
    """NaN where not seen."""
    fit: np.ndarray
    """The model's η, as a mean over the arms."""

    @staticmethod
    def of(ids: np.ndarray, times: int, beliefs: Iterable[tuple[np.ndarray, Belief]]) -> "Profiles":
        residuals, fit = np.empty((2, len(ids), times))
        for rows, belief in beliefs:
            residuals[rows] = belief.residuals.clip(-_WILD, _WILD)
            fit[rows] = belief.eta.mean(axis=0) / np.sqrt(belief.model.noise.level)
        return Profiles(ids, residuals, fit)

    def histories(self, likeness: str) -> Histories:
        return Histories(np.round(_GRID * getattr(self, likeness)))


Peers = Callable[[], Iterable[Profiles]]


def similar_times(residuals: np.ndarray) -> np.ndarray:
    """(2, times, some): the times whose residuals go most with each time's, and their correlation.

    For standardised residuals the distance of two times is 2 − 2·correlation.
    """
    times = residuals.shape[1]
    if times > _MOST_TIMES:
        return np.zeros((2, times, 1))
    values = np.nan_to_num(residuals)
    norms = np.sqrt(np.einsum("it,it->t", values, values) + 1)
    correlation = values.T @ values / np.outer(norms, norms)
    np.fill_diagonal(correlation, 0)
    order = np.argsort(-np.abs(correlation), axis=1, kind="stable")[:, :SIMILAR_TIMES]
    return np.array([order, np.take_along_axis(correlation, order, axis=1)])


def _band_mean(totals: np.ndarray, counts: np.ndarray, band: tuple[int, int]) -> np.ndarray:
    """From running sums over times: Σ residuals in the band/(their number + 1)."""
    time, last = np.arange(totals.shape[1] - 1), totals.shape[1] - 1
    ends = [(time + step).clip(0, last) for step in (band[1] + 1, band[0], 1 - band[0], -band[1])]
    total, count = (
        x[:, ends[0]] - x[:, ends[1]] + x[:, ends[2]] - x[:, ends[3]] for x in (totals, counts)
    )
    return total / (count + 1)


@dataclass(frozen=True)
class Corrections:
    weights: np.ndarray
    """(TERMS,) for the bands of LAGS, the similar times, and each likeness's NEAREST."""
    similar: np.ndarray
    min_overlap: int
    """Times that two units must share for their residuals to be compared."""
    nearest: int | None = None
    """One count of nearest units, in place of NEAREST."""
    missed: float = 0.0
    """The variance that a correction is taken to leave: as much again as it finds."""

    def search(self, likeness: str, own: Profiles, peers: Peers) -> Search:
        def blocks() -> Iterable[DonorBlock]:
            return (DonorBlock(p.ids, p.histories(likeness), p.residuals) for p in peers())

        metric, centre = Metric(self.min_overlap), np.zeros(own.fit.shape[1])
        return Search(own.ids, own.histories(likeness), blocks, metric, centre)

    def counts(self, likeness: str) -> dict[int, int]:
        """For each term over units of this likeness that has a weight, its number of nearest."""
        first = _OVER_TIMES + LIKENESS.index(likeness) * len(NEAREST)
        counts = NEAREST if self.nearest is None else (self.nearest,)
        return {term: k for term, k in enumerate(counts, first) if self.weights[term]}

    def averages(self, own: Profiles, peers: Peers) -> Iterable[tuple[int, np.ndarray]]:
        """Each term that has a weight, with its (units, times) average; 0 where it has no cell."""
        values = np.nan_to_num(own.residuals)
        if self.weights[: len(LAGS)].any():
            sums = [
                np.pad(x.cumsum(axis=1), ((0, 0), (1, 0)))
                for x in (values, ~np.isnan(own.residuals))
            ]
            for term in np.flatnonzero(self.weights[: len(LAGS)]).tolist():
                yield term, _band_mean(sums[0], sums[1], LAGS[term])
        if self.weights[len(LAGS)]:
            pairs = zip(self.similar[0].T.astype(np.intp), self.similar[1].T, strict=True)
            yield len(LAGS), sum((values[:, s] * likeness for s, likeness in pairs), 0 * values)
        for likeness in LIKENESS:
            if counts := self.counts(likeness):
                search = self.search(likeness, own, peers)
                found = search.means(search.nearest([*counts.values()]))
                for term, count, mean in zip(counts, found.neighbors, found.mean, strict=True):
                    yield term, np.nan_to_num(mean) * (count / (count + 1))

    def shifts(self, own: Profiles, peers: Peers) -> np.ndarray:
        """(2, units, times) the corrections over times and over units."""
        total = np.zeros((2, *own.fit.shape))
        for term, average in self.averages(own, peers):
            total[int(term >= _OVER_TIMES)] += self.weights[term] * average
        return total

    @property
    def is_none(self) -> bool:
        return not self.weights.any()

    def arrays(self) -> dict[str, np.ndarray]:
        weights = np.r_[self.min_overlap, self.missed, self.weights]
        return {"correction_weights": weights, "correction_times": self.similar}

    @staticmethod
    def of(stored: Mapping[str, np.ndarray], nearest: int | None) -> "Corrections":
        """The inverse of `arrays`."""
        values, similar = stored["correction_weights"], stored["correction_times"]
        return Corrections(values[2:], similar, int(values[0]), nearest, values[1])


def candidates(residuals: np.ndarray, nearest: int | None) -> Corrections:
    """Every term with a weight of 1, for a sample's (units, times) residuals."""
    seen = np.mean(~np.isnan(residuals), axis=0)
    # Half of what two units can expect to share: with few times, a pair is close by chance.
    overlap = max(1, int(seen @ seen / 2))
    return Corrections(np.ones(TERMS), similar_times(residuals), overlap, nearest)


def weighed(
    averages: np.ndarray, errors: np.ndarray, groups: Sequence[int] | np.ndarray
) -> np.ndarray:
    """Least-squares weights of (cells, TERMS) `averages` for held-out `errors`, by forward steps.

    A term joins while its t statistic is clear, with errors clustered by the cells' `groups`.
    """
    chosen: list[int] = []
    rest, left = averages.copy(), errors.copy()
    floor = 1e-9 * np.einsum("ck,ck->k", averages, averages)
    while True:
        size = np.einsum("ck,ck->k", rest, rest)
        by_group = np.array([np.bincount(groups, column * left) for column in rest.T])
        scatter = np.sqrt((by_group**2).sum(axis=1))
        usable = (size > floor) & (scatter > 0)
        usable &= np.abs(by_group.sum(axis=1)) > _CLEAR * scatter
        if not usable.any():
            break
        gain = np.divide(by_group.sum(axis=1) ** 2, size, np.zeros(len(size)), where=usable)
        chosen.append(int(gain.argmax()))
        direction = rest[:, chosen[-1]] / np.sqrt(size[chosen[-1]])
        left -= direction * (direction @ left)
        rest -= np.outer(direction, direction @ rest)
    weights = np.zeros(averages.shape[1])
    if chosen:
        weights[chosen] = np.linalg.lstsq(averages[:, chosen], errors)[0]
    return weights
