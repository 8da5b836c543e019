"""What a trial's effects are based on: its design, and the scores that the design supports."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dcf.core.trial import Block, Feature, Units
from dcf.effects.scoring import weighting
from dcf.effects.scoring.design import Kind, recognise
from dcf.effects.scoring.modelled import Shares, treated_scores
from dcf.effects.scoring.scores import Scores

SAMPLE_CELLS = 2**19
"""A forecaster fitted on more is no more precise. The sample has 64 to 4,096 units even so."""


def sample_size(times: int) -> int:
    return min(4096, max(64, SAMPLE_CELLS // times))


def _groups(units: Units) -> np.ndarray:
    return units.ids if units.block.cluster is None else units.block.cluster


class Cells(NamedTuple):
    """(units, times) what the moderators' equations take of a block, besides its features."""

    given: np.ndarray
    """The arm, or −1 to leave the cell out."""
    outcome: np.ndarray
    weight: np.ndarray
    """W, to within a constant, times the sampling weight."""


@dataclass(frozen=True)
class Basis:
    kind: Kind
    control: int
    shares: Shares
    weighting: weighting.Weighting | None
    """Present exactly when the design is that of known probabilities."""
    baseline: Callable[[Block], np.ndarray] | None = None
    """A rollout's (units, times) imputed control outcomes, which its scores need."""

    @staticmethod
    def of(
        counts: Mapping[str, np.ndarray],
        sample: Units,
        control: int,
        features: Sequence[Feature] = (),
        seed: int = 0,
        delay: int = 1,
    ) -> "Basis":
        """From the whole trial's `design.census`, and a random sample of its units."""
        arms, cells = len(counts["of_seen_units"]), int(counts["available"])
        fitted = None
        if arms > 1 and recognise(counts, randomised=True) == "probabilities":
            fitted = weighting.fit(
                sample.block, _groups(sample), arms, features, seed, delay, cells
            )
        return Basis(recognise(counts, fitted is not None), control, Shares.of(counts), fitted)

    def scores(self, units: Units, estimate: np.ndarray | None) -> Scores:
        """`estimate` is the method's (arms, units, times), which only switching needs."""
        if self.weighting is not None:
            return self.weighting.scores(units.block, _groups(units))
        if self.baseline is not None:
            arms = len(self.shares.stand_in)
            return treated_scores(units.block, self.baseline(units.block), arms, self.control)
        return self.shares.scores(units.block, np.ascontiguousarray(estimate, np.float64))

    def cells(self, units: Units, estimate: np.ndarray | None, centre: float | None) -> Cells:
        """For the moderators' equations; `centre` is None on the ratio scale.

        Without probabilities, a difference is fitted to what the control's estimate leaves.
        """
        block: Block = units.block
        if self.weighting is not None:
            given, weight = self.weighting.weights(block)
            outcome = block.outcome - (centre or 0.0)
        else:
            scores = self.scores(units, estimate)
            baseline = 0.0 if centre is None else scores.prediction[self.control]
            outcome, weight = block.outcome - baseline, scores.weight
            given = np.where(np.isnan(outcome), np.int8(-1), scores.given)
        return Cells(given, outcome, weight if block.weight is None else weight * block.weight)
