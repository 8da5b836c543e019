"""The settings of a search for neighbours, and the search that they give in each layer."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dcf.core.draws import stream_key
from dcf.core.layers import Layer
from dcf.core.trial import Block, Donors, Units
from dcf.neighbours.cap import Cap
from dcf.neighbours.distance import Histories, Metric
from dcf.neighbours.search import DonorBlock, Search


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
        hidden: np.ndarray | None = None,
        kept: float = 1.0,
        columns: np.ndarray | slice = slice(None),
    ) -> Search:
        """Look for neighbours with the `hidden` times or cells left out of the targets' histories.

        Their outcomes are averaged at `columns`, around `centre` (times,).
        """

        def blocks() -> Iterator[DonorBlock]:
            for ids, block in donors():
                histories = self.histories(layer, block)
                same = self.distance_arm(layer.arm) == layer.arm and not self.test_times.any()
                outcome = histories.outcome if same else layer.outcome(block)
                yield DonorBlock(ids, histories, outcome[:, columns])

        histories = self.histories(layer, targets.block)
        if hidden is not None:
            histories = histories.without(hidden)
        return Search(targets.ids, histories, blocks, self.metric(kept), centre[columns])
