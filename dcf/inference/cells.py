"""From a layer's neighbour means to what is stored for each cell."""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from dcf.inference.calibration import Model, Neighbours, predict
from dcf.inference.normal import z_value
from dcf.neighbours.fast.mirror import Mirror
from dcf.neighbours.layers import Donors, Layer, Rule, Units
from dcf.neighbours.search import Spread
from dcf.survey import centres

_FLOAT32_SQUARES = 1e-12, 1e12
"""Spreads of the outcomes at which float32 holds their squares with room to spare."""


class Source(IntEnum):
    """What an estimate rests on. Fallbacks carry no guarantee, and so no interval."""

    NEIGHBORS = 0
    OWN_OUTCOME = 1
    TIME_MEAN = 2
    NONE = 3
    FACTOR = 4
    BLEND = 5


def paper_half_width(near: Neighbours, sigma: float, interval: str, alpha: float) -> np.ndarray:
    """z·σ̂/√n, or z·(σ̂ + s)/√n when adjusted; NaN without a neighbour."""
    scale = sigma + (near.spread if interval == "adjusted" and near.spread is not None else 0)
    count = np.where(near.count > 0, near.count, np.nan)
    return z_value(alpha) * scale / np.sqrt(count)


@dataclass(frozen=True)
class Finder:
    """Neighbours at a tuned threshold."""

    rule: Rule
    eta: np.ndarray
    """(arms,)"""
    time_mean: np.ndarray
    """(arms, strata, times)"""
    spread: float

    def centre(self, layer: Layer) -> np.ndarray:
        return centres(self.time_mean[layer], self.spread)

    def neighbours(
        self,
        layer: Layer,
        targets: Units,
        donors: Donors,
        spread: Spread,
        hidden: np.ndarray | None = None,
        kept: float = 1.0,
        mirror: Mirror | None = None,
    ) -> Neighbours:
        eta = self.eta[layer.arm : layer.arm + 1]
        if spread == "rough" and not _FLOAT32_SQUARES[0] < self.spread < _FLOAT32_SQUARES[1]:
            spread = "precise"
        # Without a threshold no pair has a distance, and the search need not run.
        stream = donors if eta >= 0 else tuple
        search = self.rule.search(layer, targets, stream, self.centre(layer), hidden, kept)
        search = replace(search, mirror=mirror and mirror.of_layer(*layer))
        count, mean, sd = search.means(eta, spread, self.rule.cap(layer))
        return Neighbours(count[0], mean[0], None if sd is None else sd[0], self.time_mean[layer])


@dataclass(frozen=True)
class Estimator:
    """All that a task needs to estimate a block of units."""

    finder: Finder
    sigma: np.ndarray
    models: dict[Layer, Model]
    method: str
    interval: str
    alpha: float
    precision: str

    def estimate(
        self, targets: Units, donors: Donors, mirror: Mirror | None
    ) -> dict[str, np.ndarray]:
        """The variables of the cells store, each (arms, units, times)."""
        shape = self.finder.rule.arms, *targets.block.outcome.shape
        out = {n: np.full(shape, np.nan, self.precision) for n in ("estimate", "lower", "upper")}
        out["neighbors"] = np.zeros(shape, np.int32)
        out["source"] = np.full(shape, Source.NONE, np.int8)
        for layer in self.finder.rule.layers:
            holds = layer.holds(targets.block)
            for name, values in self._layer(layer, targets, donors, mirror).items():
                np.copyto(out[name][layer.arm], values, where=holds)
        return out

    def _layer(
        self, layer: Layer, targets: Units, donors: Donors, mirror: Mirror | None
    ) -> dict[str, np.ndarray]:
        own = self.finder.rule.known(layer, targets.block)
        near = None
        if self.method != "factor":
            spread: Spread = "precise" if self.interval == "adjusted" else "none"
            near = self.finder.neighbours(layer, targets, donors, spread, mirror=mirror)
        if near is None or self.interval == "calibrated":
            estimate, lower, upper = predict(self.models[layer], own, near, self.method, self.alpha)
        else:
            half_width = paper_half_width(near, self.sigma[layer.arm], self.interval, self.alpha)
            estimate, lower, upper = near.mean, near.mean - half_width, near.mean + half_width
        count = np.zeros(own.shape, np.int32) if near is None else near.count
        if self.interval == "calibrated" and (bare := (count > 0) & np.isnan(lower)).any():
            # With nothing to calibrate on, allow the neighbours to be no closer than any two cells.
            half_width = z_value(self.alpha) * self.finder.spread * np.sqrt(1 + 1 / count[bare])
            lower[bare], upper[bare] = estimate[bare] - half_width, estimate[bare] + half_width

        source = np.full(
            own.shape, Source.NEIGHBORS if self.method == "nn" else Source.FACTOR, "i1"
        )
        if self.method == "blend":
            source[count > 0] = Source.BLEND
        rows, times = np.nonzero(np.isnan(estimate))
        seen, typical = own[rows, times], self.finder.time_mean[layer][times]
        estimate[rows, times] = np.where(np.isnan(seen), typical, seen)
        source[rows, times] = np.select(
            [~np.isnan(seen), ~np.isnan(typical)],
            [Source.OWN_OUTCOME, Source.TIME_MEAN],
            Source.NONE,
        )
        return {
            "estimate": estimate,
            "lower": lower,
            "upper": upper,
            "neighbors": count,
            "source": source,
        }
