"""The settings of a search for neighbours, and the neighbours that they give a block of targets."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from dcf.core.draws import stream_key
from dcf.core.layers import Layer, centres
from dcf.core.trial import Block, Donors, Units
from dcf.neighbours.cap import Cap
from dcf.neighbours.distance import Histories, Metric
from dcf.neighbours.nearest import Nearest
from dcf.neighbours.search import (
    DonorBlock,
    Listing,
    Mirror,
    Neighbours,
    Search,
    Spread,
    Thresholds,
)

_FLOAT32_SQUARES = 1e-12, 1e12
"""Spreads of the outcomes at which float32 holds their squares with room to spare."""


@dataclass(frozen=True)
class Rule:
    """How neighbours are found in a trial of `arms` × `strata` layers."""

    arms: int
    strata: int
    test_times: np.ndarray
    """(times,) bool: times at which a unit's own outcome is never used."""
    weighted: bool
    min_overlap: int
    shared_arm: int | None
    max_neighbors: int | None
    seed: int
    nearest: int | None = None
    """Take so many nearest units, and those that tie with the last, in place of a threshold."""

    @property
    def layers(self) -> list[Layer]:
        return [Layer(arm, stratum) for arm in range(self.arms) for stratum in range(self.strata)]

    def distance_arm(self, arm: int) -> int:
        return arm if self.shared_arm is None else self.shared_arm

    def cap(self, layer: Layer) -> Cap | None:
        if self.max_neighbors is None:
            return None
        return Cap(self.max_neighbors, stream_key(self.seed, "cap", *layer))

    def known(self, layer: Layer, block: Block) -> np.ndarray:
        """The outcomes that may inform a unit's own estimates."""
        outcome = layer.outcome(block)
        outcome[:, self.test_times] = np.nan
        return outcome

    def histories(self, layer: Layer, block: Block) -> Histories:
        """What a layer's distances are taken on."""
        outcome = self.known(Layer(self.distance_arm(layer.arm), layer.stratum), block)
        if not self.weighted or block.propensity is None:
            return Histories(outcome)
        weight = np.divide(1, block.propensity, np.zeros(outcome.shape), where=~np.isnan(outcome))
        return Histories(outcome, weight)

    def metric(self, kept: float = 1.0) -> Metric:
        """The metric for histories of which the share `kept` is not hidden."""
        span = max(1, round(kept * (~self.test_times).sum()))
        return Metric(self.min_overlap, span if self.weighted else 0)

    def search(
        self,
        layer: Layer,
        targets: Units,
        donors: Donors,
        centre: np.ndarray,
        kept: float = 1.0,
        columns: np.ndarray | slice = slice(None),
    ) -> Search:
        """Look for the neighbours of targets that still hold the share `kept` of their outcomes.

        The neighbours' outcomes are averaged at `columns`, around `centre` (times,).
        """

        def blocks() -> Iterator[DonorBlock]:
            for ids, block in donors():
                histories = self.histories(layer, block)
                same = self.distance_arm(layer.arm) == layer.arm and not self.test_times.any()
                outcome = histories.outcome if same else layer.outcome(block)
                yield DonorBlock(ids, histories, outcome[:, columns])

        histories = self.histories(layer, targets.block)
        return Search(targets.ids, histories, blocks, self.metric(kept), centre[columns])


def no_donors() -> list[Units]:
    return []


@dataclass(frozen=True)
class Finder:
    """A rule with the thresholds that tuning chose, and what it found of the outcomes."""

    rule: Rule
    eta: np.ndarray
    """(arms,)"""
    time_mean: np.ndarray
    """(arms, strata, times)"""
    spread: float

    def centre(self, layer: Layer) -> np.ndarray:
        return centres(self.time_mean[layer], self.spread)


@dataclass(frozen=True)
class Work:
    """A block of targets, and the donors that pass by it."""

    finder: Finder
    targets: Units
    donors: Donors = no_donors
    mirror: Mirror | None = None
    kept: float = 1.0
    """The share of the targets' outcomes that is not held out."""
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

    def search(self, layer: Layer) -> tuple[Search, Thresholds]:
        """The search for a layer's neighbours, and the one threshold that admits them."""
        rule, eta = self.finder.rule, self.finder.eta[[layer.arm]]
        has_distances = rule.nearest is not None or not np.isnan(eta)
        donors = self.donors if has_distances else no_donors
        search = rule.search(layer, self.targets, donors, self.finder.centre(layer), self.kept)
        if rule.nearest is not None:
            return search, search.nearest([rule.nearest])
        return replace(search, mirror=self.mirror and self.mirror.of_layer(*layer)), eta

    def neighbours(self, layer: Layer, spread: Spread = "none") -> Neighbours:
        """Over (units, times)."""
        if spread == "rough" and not _FLOAT32_SQUARES[0] < self.finder.spread < _FLOAT32_SQUARES[1]:
            spread = "precise"
        found = {} if self.remembered is None else self.remembered
        if (layer, spread) not in found:
            search, eta = self.search(layer)
            found[layer, spread] = search.means(eta, spread, self.finder.rule.cap(layer)).take(0)
        return found[layer, spread]

    def counts(self, layer: Layer) -> np.ndarray:
        """(units, times) `neighbours(layer).count`, without the cost of the means."""
        for (searched, _), near in (self.remembered or {}).items():
            if searched == layer:
                return near.count
        search, eta = self.search(layer)
        counts, limit = search.counts(eta)[0], self.finder.rule.max_neighbors
        return counts if limit is None else np.minimum(counts, min(limit, counts.max()))

    def listing(self, layer: Layer, time: int) -> Listing:
        """The neighbours that are averaged at `time` for the one target, nearest first."""
        search, eta = self.search(layer)
        own = eta.etas if isinstance(eta, Nearest) else eta
        return search.listing(0, time, own.item(), self.finder.rule.cap(layer))
