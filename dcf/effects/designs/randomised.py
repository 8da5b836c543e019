"""Arms that were drawn with known probabilities, by any policy: scores are `weighting`'s."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dcf.core.cells import EstimatedUnits
from dcf.core.reduction import Passes, Sums
from dcf.core.trial import Units
from dcf.effects import paper, weighting
from dcf.effects.checks import Check, Verdict
from dcf.effects.designs import Design, WeightedCells
from dcf.effects.question import Assignment, Findings, Question
from dcf.effects.scores import Scores
from dcf.effects.totals import ScoredBlock, TrialSums

_NO_ACCIDENT = 10
"""Times in a row that a coin keeps units in an arm once in a thousand trials."""
_GROSS = 0.1
"""An imbalance this large can move an effect by a tenth of the outcome's standard deviation."""


@dataclass(frozen=True)
class Randomised(Design):
    fitted: weighting.Weighting

    name = "probabilities"
    description = "Randomised, with known probabilities"
    precedence = 10
    randomised = True

    @classmethod
    def recognise(
        cls, question: Question, counts: Assignment, sample: Units, passes: Passes
    ) -> "Randomised | None":
        """Some outcome has a probability clear of 0 and 1, and units do not switch for good."""
        for_good = counts.departures and not counts.returns and counts.stays >= _NO_ACCIDENT
        if question.arms < 2 or for_good:
            return None
        seed, delay = question.options.seed, question.options.spillover
        fitted = weighting.fit(
            sample, question.arms, question.features, seed, delay, int(counts.available)
        )
        return None if fitted is None else cls(question, counts, fitted)

    @property
    def assumption(self) -> str:
        if self.arms_last:
            return "Each unit's arms were drawn at the start, with the recorded probabilities."
        return "Each arm was drawn with its recorded probability, whatever came before."

    @property
    def arms_last(self) -> bool:
        return self.fitted.arms_last

    def scores(self, block: EstimatedUnits) -> Scores:
        return self.fitted.scores(block.units, self.question.control)

    def weighted_cells(self, block: EstimatedUnits, ratio: bool) -> WeightedCells:
        """The published estimators, which use no forecast."""
        given, weight = self.fitted.weights(block.units.block)
        centre = 0.0 if ratio else self.question.centre
        return WeightedCells(given, block.units.block.outcome - centre, weight)

    def diagnose(self, scored: ScoredBlock) -> Sums:
        return {"randomised": scored.scores.covered.sum()}

    def findings(self, sums: TrialSums) -> Findings:
        checks = [*self._probabilities()]
        if self.question.paper_average:
            checks.append(paper.agreement(sums))
        fewest = int(np.argmin(self.fitted.response))
        checks.append(Check.of("response", not self.fitted.uneven_response, (fewest,)))
        if lost := int(self.counts.available - sums.diagnostics["randomised"]):
            figures = {"cells": lost, "share": lost / self.counts.available}
            checks.append(Check("near_certain", figures | {"least": self.fitted.least}))
        return Findings(checks=checks)

    def _probabilities(self) -> Iterator[Check]:
        """Whether they can be those with which the arms were given."""
        wrong = [found for found in self.fitted.imbalances if found.kind != "repeat"]
        if wrong:
            worst = max(wrong, key=lambda found: (found.kind == "share", abs(found.size)))
            gross = {found.arm for found in wrong if abs(found.size) > _GROSS}
            # Every effect is taken against the control.
            arms = range(self.question.arms) if self.question.control in gross else sorted(gross)
            figures = {"arm": worst.arm, "ratio": 1 + worst.size, "feature": worst.feature}
            verdict = Verdict.UNRELIABLE if gross else Verdict.FAILED
            yield Check(f"probabilities.{worst.kind}", figures, tuple(arms), verdict)
        switches = self.counts.departures or self.counts.returns
        yield Check.of("probabilities.repeat", not (self.arms_last and switches))
