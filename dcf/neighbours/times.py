"""Similar times: the unit distance with the roles swapped, and sums over the times that it admits.

ρ[s, t] is the mean of (Y[i,s] − Y[i,t])² over the units seen at both times. Its numerator and its
denominator are sums over units, so blocks add up.
"""

from abc import ABC, abstractmethod

import numpy as np

from dcf.core.compiled import loop
from dcf.neighbours.distance import Histories

_TIE = 1e-11
"""A distance this close to the threshold, relatively, ties with it. Sums over other blocks of
units round differently, and that must not decide who is a neighbour."""
_TILE_UNITS = 32
"""Their rows stay in the cache while every time takes its turn."""


@loop
def _add_squares(values: np.ndarray, weight: np.ndarray, out: np.ndarray) -> None:
    for first in range(0, len(values), _TILE_UNITS):
        for time in range(len(out)):
            earlier = out[time, :time]
            for i in range(first, min(first + _TILE_UNITS, len(values))):
                row, row_weight = values[i], weight[i]
                value, own_weight = row[time], row_weight[time]
                if own_weight > 0:
                    for other in range(time):
                        earlier[other] += (row[other] - value) ** 2 * (
                            row_weight[other] * own_weight
                        )


def time_sums(histories: Histories) -> np.ndarray:
    """(times, times): below the diagonal the sums of squares, and above it the shared units.

    Differences are taken before they are squared, so an offset costs no precision, and the sums
    of whole numbers are exact.
    """
    seen = ~np.isnan(histories.outcome)
    present = seen.astype(np.float64)
    out = np.triu(present.T @ present, 1)
    weight = present if histories.weight is None else np.where(seen, histories.weight, 0.0)
    _add_squares(np.where(seen, histories.outcome, 0.0), weight, out)
    return out


def shared_units(sums: np.ndarray) -> np.ndarray:
    """(times, times) units seen at both times, from `time_sums`; 0 on the diagonal."""
    shared = np.triu(sums, 1)
    return shared + shared.T


def time_distances(sums: np.ndarray, min_overlap: int) -> np.ndarray:
    """(times, times) ρ from `time_sums`; NaN on the diagonal and with too few shared units."""
    squares, shared = np.tril(sums, -1), shared_units(sums)
    out = np.full(sums.shape, np.nan)
    return np.divide(squares + squares.T, shared, out, where=shared >= min_overlap)


def within(distance: np.ndarray, eta: float) -> np.ndarray:
    return distance <= eta * (1 + _TIE)


def time_candidates(distance: np.ndarray, percentiles: tuple[float, ...]) -> np.ndarray:
    """Rising thresholds: one below every positive distance, and the distances' percentiles.

    They are rounded upwards to six digits, so that the rounding of the sums cannot move them.
    """
    defined = distance[~np.isnan(distance)]
    if not defined.size:
        return np.array([np.nan])
    etas = [defined.min() / 2, *np.percentile(defined, percentiles)]
    return np.unique([float(f"{eta * 1.00001:.6g}") for eta in etas])


class Window(ABC):
    """Some cells, each with the other times that are similar to its own.

    The methods take (…, units, times) values, and their results broadcast with each other.
    """

    @abstractmethod
    def at(self, values: np.ndarray) -> np.ndarray:
        """The values at the cells themselves."""

    @abstractmethod
    def total(self, values: np.ndarray) -> np.ndarray:
        """For each cell, the sum of its unit's finite values over the similar times."""

    def mean(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean of those of them that are not NaN, or NaN if none is; and their number."""
        seen = ~np.isnan(values)
        count = self.total(seen.astype(np.float64))
        with np.errstate(invalid="ignore"):
            return self.total(np.where(seen, values, 0.0)) / count, count


class EveryCell(Window):
    """All cells at one threshold. Results are (…, units, times)."""

    def __init__(self, distance: np.ndarray, eta: float) -> None:
        self._similar = within(distance, eta).astype(np.float64)

    def at(self, values: np.ndarray) -> np.ndarray:
        return values

    def total(self, values: np.ndarray) -> np.ndarray:
        return values @ self._similar


@loop
def _add_to_rings(
    values: np.ndarray, rows: np.ndarray, times: np.ndarray, ring: np.ndarray, out: np.ndarray
) -> None:
    for cell in range(len(rows)):
        row, rings, sums = values[rows[cell]], ring[times[cell]], out[cell]
        for other in range(len(rings)):
            narrowest = rings[other]
            for version in range(row.shape[1]):
                sums[narrowest, version] += row[other, version]


class SomeCells(Window):
    """The cells that are true in `cells`, at rising thresholds. Results are (…, etas, cells)."""

    def __init__(self, distance: np.ndarray, etas: np.ndarray, cells: np.ndarray) -> None:
        self._etas, (self._rows, self._times) = len(etas), np.nonzero(cells)
        # Each pair of times is summed once, in the narrowest ring that holds it, or else the last.
        self._ring = np.full(distance.shape, len(etas), np.uint8)
        for ring in reversed(range(len(etas))):
            self._ring[within(distance, etas[ring])] = ring

    def at(self, values: np.ndarray) -> np.ndarray:
        return values[..., None, self._rows, self._times]

    def total(self, values: np.ndarray) -> np.ndarray:
        versions = np.moveaxis(values.reshape(-1, *values.shape[-2:]), 0, -1).copy()
        rings = np.zeros((len(self._rows), self._etas + 1, versions.shape[-1]))
        _add_to_rings(versions, self._rows, self._times, self._ring, rings)
        totals = np.cumsum(rings[:, :-1], axis=1).T
        return totals.reshape(*values.shape[:-2], self._etas, len(self._rows))
