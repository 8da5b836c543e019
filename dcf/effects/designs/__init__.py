"""A design: how a trial's arms came about, what is assumed of that, and so each cell's score.

Each file here declares one. A trial has the first, by `precedence`, that recognises it.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from dcf.core.cells import EstimatedUnits
from dcf.core.reduction import Passes, Sums
from dcf.core.trial import Units
from dcf.core.variance import Estimate
from dcf.effects import declared
from dcf.effects.question import Assignment, Findings, Question
from dcf.effects.scores import Scores

if TYPE_CHECKING:
    from dcf.effects.estimands import Variable
    from dcf.effects.totals import ScoredBlock, TrialSums


class WeightedCells(NamedTuple):
    """(units, times) what a regression on the arms and moderators takes of a block."""

    given: np.ndarray
    """The arm, or −1 to leave the cell out."""
    outcome: np.ndarray
    weight: np.ndarray
    """1/p, to within a constant."""


@dataclass(frozen=True)
class Design:
    """A design, as fitted to one trial. A subclass defines at least `recognise` and `scores`."""

    question: Question
    counts: Assignment

    name: ClassVar[str] = ""
    """As the results record it."""
    description: ClassVar[str] = ""
    precedence: ClassVar[int] = 0
    """Designs with a lower one are tried first."""
    randomised: ClassVar[bool] = False
    """Whether the scores are unbiased by the draw alone, however poor the predictions are."""
    on_treated: ClassVar[bool] = False
    """Whether only treated cells have a contrast. The design then estimates `effect_on_treated`
    and `ratio` itself, and leads with them."""
    reads: ClassVar[tuple[str, ...]] = ()
    """The variables of the method's cells that its scores need."""
    variables: ClassVar[tuple["Variable", ...]] = ()
    """What its `findings` add to the population store."""

    @classmethod
    def recognise(
        cls, question: Question, counts: Assignment, sample: Units, passes: Passes
    ) -> "Design | None":
        """The design, fitted, if the trial has it."""
        raise NotImplementedError

    def scores(self, block: EstimatedUnits) -> Scores:
        raise NotImplementedError

    def weighted_cells(self, block: EstimatedUnits, ratio: bool) -> WeightedCells:
        """For the moderators. A difference is fitted to what the control's prediction leaves."""
        scores = self.scores(block)
        baseline = 0.0 if ratio else scores.prediction[self.question.control]
        outcome = block.units.block.outcome - baseline
        given = np.where(np.isnan(outcome), np.int8(-1), scores.given)
        return WeightedCells(given, outcome, scores.weight)

    def diagnose(self, scored: "ScoredBlock") -> Sums:
        """A block's sums for `findings` and `understatement`."""
        return {}

    def findings(self, sums: "TrialSums") -> Findings:
        """Its checks, and its own `variables`."""
        return Findings()

    def understatement(self, diagnostics: Sums) -> float:
        """The factor by which its residuals understate the noise in an effect."""
        return 1.0

    def shared_variance(self, arm: int, contrast: Estimate) -> float:
        """The variance of an error that all an arm's contrasts share, which their mean lacks."""
        return 0.0

    @property
    def diagnosis_reads(self) -> tuple[str, ...]:
        """Further variables of the cells, for `diagnose`."""
        return ()

    @property
    def assumption(self) -> str:
        """What must be true for its effects to be causal, in a sentence."""
        return ""

    @property
    def arms_last(self) -> bool:
        """Whether a unit's arms come from one draw, so that its contrasts are not independent."""
        return False

    @property
    def completed(self) -> bool:
        """Whether `average` and `effect` are the paper's, and not means of the scores."""
        return self.question.paper_average or self.on_treated

    @property
    def interval(self) -> str:
        """--population-interval, resolved."""
        usual = "two-way" if self.completed else "units"
        return self.question.options.population_interval or usual


def registered() -> list[type[Design]]:
    return sorted(declared(Design), key=lambda design: design.precedence)


def find(name: str | None) -> type[Design]:
    """The design that results record. Those of format 1 record none, and get the plain base."""
    return next((design for design in registered() if design.name == name), Design)
