"""Neighbours at a tuned threshold, for a block of targets."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dcf.core.layers import Layer, centres
from dcf.core.trial import Donors, Units
from dcf.neighbours.fast.mirror import Mirror
from dcf.neighbours.nearest import Nearest
from dcf.neighbours.rule import Rule
from dcf.neighbours.search import Listing, Search, Spread, Thresholds

_FLOAT32_SQUARES = 1e-12, 1e12
"""Spreads of the outcomes at which float32 holds their squares with room to spare."""


class Neighbours(NamedTuple):
    """The paper's estimator on some units; arrays are (units, times) unless said otherwise."""

    count: np.ndarray  # type: ignore[assignment]
    mean: np.ndarray
    """NaN where there is no neighbour."""
    spread: np.ndarray | None = None
    """Standard deviation of the neighbours' outcomes, with divisor n."""
    time_mean: np.ndarray | None = None
    """(times,) mean of all units seen at the time."""


def no_donors() -> list[Units]:
    return []


@dataclass(frozen=True)
class Finder:
    rule: Rule
    eta: np.ndarray
    """(arms,)"""
    time_mean: np.ndarray
    """(arms, strata, times)"""
    spread: float

    def centre(self, layer: Layer) -> np.ndarray:
        return centres(self.time_mean[layer], self.spread)

    def search(
        self,
        layer: Layer,
        targets: Units,
        donors: Donors,
        hidden: np.ndarray | None = None,
        kept: float = 1.0,
        mirror: Mirror | None = None,
    ) -> tuple[Search, Thresholds]:
        """The search for a layer's neighbours, and the one threshold that admits them.

        `hidden` cells enter no distance; the share `kept` of the targets' cells is not.
        """
        eta, nearest = self.eta[layer.arm : layer.arm + 1], self.rule.nearest
        if nearest is None and np.isnan(eta):  # No pair has a distance.
            donors = no_donors
        search = self.rule.search(layer, targets, donors, self.centre(layer), hidden, kept)
        if nearest is not None:
            return search, search.nearest([nearest])
        return replace(search, mirror=mirror and mirror.of_layer(*layer)), eta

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
        if spread == "rough" and not _FLOAT32_SQUARES[0] < self.spread < _FLOAT32_SQUARES[1]:
            spread = "precise"
        search, eta = self.search(layer, targets, donors, hidden, kept, mirror)
        count, mean, sd = search.means(eta, spread, self.rule.cap(layer))
        return Neighbours(count[0], mean[0], None if sd is None else sd[0], self.time_mean[layer])


@dataclass(frozen=True)
class Work:
    """A block of targets, and the donors that pass by it."""

    finder: Finder
    targets: Units
    donors: Donors = no_donors
    mirror: Mirror | None = None
    hidden_share: float = 0.0
    """The share of the targets' outcomes that was blanked to score a method."""
    remembered: dict[tuple[Layer, Spread], Neighbours] | None = field(default=None, repr=False)
    """Give a dict when several methods work on the same block, and they share their searches."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.targets.block.outcome.shape

    def layer_at(self, time: int, arm: int) -> Layer:
        """The layer that estimates the first target's cell; its stratum is -1 without a context."""
        context = self.targets.block.context
        return Layer(arm, 0 if context is None else int(context[0, time]))

    def known(self, layer: Layer) -> np.ndarray:
        return self.finder.rule.known(layer, self.targets.block)

    def neighbours(self, layer: Layer, spread: Spread = "none") -> Neighbours:
        found = {} if self.remembered is None else self.remembered
        if (layer, spread) not in found:
            found[layer, spread] = self.finder.neighbours(
                layer, self.targets, self.donors, spread, None, 1 - self.hidden_share, self.mirror
            )
        return found[layer, spread]

    def counts(self, layer: Layer) -> np.ndarray:
        """(units, times) `neighbours(layer).count`, without the cost of the means."""
        for (searched, _), near in (self.remembered or {}).items():
            if searched == layer:
                return near.count
        search, eta = self.finder.search(
            layer, self.targets, self.donors, None, 1 - self.hidden_share, self.mirror
        )
        counts, limit = search.counts(eta)[0], self.finder.rule.max_neighbors
        return counts if limit is None else np.minimum(counts, min(limit, counts.max()))

    def listing(self, layer: Layer, time: int) -> Listing:
        """The neighbours that are averaged for the first target at `time`, nearest first."""
        search, eta = self.finder.search(layer, self.targets.take(slice(1)), self.donors)
        own = eta.etas if isinstance(eta, Nearest) else eta
        return search.listing(0, time, own.item(), self.finder.rule.cap(layer))
