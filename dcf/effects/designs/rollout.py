"""Units that leave the control arm and stay away: the effect on the treated, by `imputation`."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dcf.core.cells import EstimatedUnits
from dcf.core.reduction import Passes
from dcf.core.trial import Units
from dcf.core.variance import Estimate
from dcf.effects.checks import Check, Verdict, reliable
from dcf.effects.designs import Design
from dcf.effects.estimands import INTERVAL, PLAIN, Variable
from dcf.effects.question import Assignment, Findings, Question
from dcf.effects.scores import Scores
from dcf.effects.totals import TrialSums

if TYPE_CHECKING:
    from dcf.effects.imputation import Imputation

_FEW_RETURNS = 0.25
"""Returns to the control for each departure. Arms that are drawn again and again give about 1."""
_LONG_STAY = 2
"""Further times in an arm for each return from it. A fair coin gives 1."""
_CLEAR_FAILURE = 0.01
"""A placebo p-value that marks the effect. At 0.05, one sound trial in twenty would be marked."""
_LEAD = "effect_on_treated"


@dataclass(frozen=True)
class Rollout(Design):
    fitted: "Imputation"

    name = "rollout"
    description = "A rollout, in which units switch arms and stay"
    assumption = (
        "Without the switch, the treated units would have followed the others, up to their own "
        "level and factors, and nothing changed in anticipation of it."
    )
    precedence = 20
    on_treated = True
    variables = (
        Variable(
            "effect_on_treated_reliable",
            "Whether it has an interval, and no placebo test with p below 0.01.",
            parts=PLAIN,
            dtype="bool",
        ),
        Variable(
            "effect_since_start",
            "Effect on the treated by times since the switch; placebos before 0.",
            ("elapsed",),
            INTERVAL,
        ),
        Variable.of_counts("effect_since_start_cells", "Cells that it averages.", "elapsed"),
        Variable(
            "placebo", "The effect found just before the switch, where none is.", exported=False
        ),
        Variable("treated_baseline", "The treated cells' mean outcome, if untreated.", parts=PLAIN),
        Variable.of_counts("treated_units", "Units in the effect on the treated."),
        Variable.of_counts("treated_cells", "Cells in the effect on the treated."),
        Variable.of_counts("treated_cells_dropped", "Treated cells with nothing to compare to."),
    )

    @classmethod
    def recognise(
        cls, question: Question, counts: Assignment, sample: Units, passes: Passes
    ) -> "Rollout | None":
        """Units hardly ever return; or most never leave, and the others leave for long spells."""
        one_way = counts.returns <= _FEW_RETURNS * counts.departures
        spells = (
            2 * counts.never_treated > counts.available
            and 2 * counts.treated_with_control > counts.treated
            and counts.stays >= _LONG_STAY * counts.returns
        )
        if not (counts.departures and (one_way or spells)):
            return None
        from dcf.effects.imputation import impute  # Its libraries take a while to load.

        return cls(question, counts, impute(passes, question))

    def scores(self, block: EstimatedUnits) -> Scores:
        """Their contrast is the outcome less the imputed one at treated cells, and else NaN."""
        trial, baseline = block.units.block, self.fitted.baseline(block.units.block)
        given = np.where(np.isnan(baseline), np.int8(-1), trial.treatment)
        arms = range(self.question.arms)
        prediction = np.stack([np.where(given == arm, trial.outcome, np.nan) for arm in arms])
        prediction[self.question.control] = baseline
        seen = given >= 0
        return Scores(prediction, seen, seen, given, np.zeros(given.shape), 1.0 * seen)

    def shared_variance(self, arm: int, contrast: Estimate) -> float:
        """The contrasts take the imputed outcomes as exact, and the effect's own error does not."""
        se = self.fitted.effect.wholes.se[self.question.others.index(arm)]
        return float(np.maximum(se**2 - contrast.se**2, 0))

    def _by_arm(self, values: np.ndarray, control: float = 0) -> np.ndarray:
        """(arms, ...) from (treated arms, ...)."""
        return np.insert(values, self.question.control, control, axis=0)

    def findings(self, sums: TrialSums) -> Findings:
        question, fitted = self.question, self.fitted
        effect, alpha = fitted.effect, question.options.alpha
        found = self._event_study()
        found.checks = [*self._checks()]

        tested = {_LEAD: effect.tested(alpha), "placebo": fitted.placebo.tested(alpha)}
        if question.discrete:
            tested["ratio"] = effect.ratio(alpha)
        for name, parts in tested.items():
            at_control = {"_se": 0, "_p": np.nan} | dict.fromkeys(INTERVAL, float(name == "ratio"))
            for suffix, values in parts.items():
                found.variables[name + suffix] = self._by_arm(values, at_control[suffix])

        cells, baseline = effect.whole_cells, effect.observed - effect.wholes.value
        found.variables |= {
            f"{_LEAD}_reliable": reliable(found.checks, _LEAD, question.arms),
            "treated_baseline": self._by_arm(baseline, np.nan),
            "treated_units": self._by_arm(effect.units),
            "treated_cells": self._by_arm(cells),
            "treated_cells_dropped": self._by_arm(fitted.treated_cells - cells),
        }
        resampled = "clusters" if question.clusters else "units"
        found.attrs = {
            "rollout_rank": fitted.rank,
            "rollout_interval": "placebo" if effect.from_donors.any() else resampled,
            "units_never_in_control": fitted.units_never_in_control,
            "times_without_control": fitted.times_without_control,
        }
        return found

    def _event_study(self) -> Findings:
        """The placebos before the switch and the effects since, over the times that have any."""
        effect, placebo = self.fitted.effect, self.fitted.placebo

        def by_elapsed(before: np.ndarray, since: np.ndarray) -> np.ndarray:
            sides = placebo.layout.by_lag(before)[:, ::-1], effect.layout.by_lag(since)
            return self._by_arm(np.hstack(sides))

        cells = by_elapsed(placebo.cells, effect.cells)
        elapsed = np.arange(-placebo.layout.lags, effect.layout.lags)
        occupied = np.append(elapsed[cells.any(axis=0)], 0)
        kept = (occupied.min() <= elapsed) & (elapsed <= occupied.max())
        alpha = self.question.options.alpha
        before, since = placebo.estimate.interval(alpha), effect.estimate.interval(alpha)
        parts = {"_cells": cells} | {end: by_elapsed(before[end], since[end]) for end in INTERVAL}
        variables = {f"effect_since_start{end}": values[:, kept] for end, values in parts.items()}
        return Findings(variables, {"elapsed": elapsed[kept]})

    def _checks(self) -> Iterator[Check]:
        question, fitted = self.question, self.fitted
        for index, arm in enumerate(question.others):
            yield from self._arm_checks(index, arm)
        if fitted.effect.cells.any():
            figures = {"rank": fitted.rank, "asked": question.options.rank}
            failed = {
                "missing_covariate": fitted.incomplete_cells,
                "rank.lowered": fitted.rank < (question.options.rank or 0),
                "rank.raised": fitted.raised,
                "rank.unsettled": not fitted.converged,
                "time_order": question.time_order_guessed,
            }
            for name in filter(failed.get, failed):
                yield Check(name, figures | {"cells": fitted.incomplete_cells}, bears_on=_LEAD)
        if question.has_propensity:
            yield Check("unused_probabilities.rollout")
        if question.roles.moderators:
            yield Check("moderators.on_treated", bears_on="moderation")
        if question.options.scale == "ratio":
            yield Check("moderators.no_ratio", bears_on="moderation")
        # Nothing shows what an arm would have done to the cells that did not get it.
        yield Check("support", arms=tuple(question.others), verdict=Verdict.UNRELIABLE)

    def _arm_checks(self, index: int, arm: int) -> Iterator[Check]:
        """Of the treated arm at `index`."""
        question, fitted = self.question, self.fitted
        effect, placebo = fitted.effect, fitted.placebo
        seen, used = int(fitted.treated_cells[index]), int(effect.whole_cells[index])
        p = placebo.tested(question.options.alpha)["_p"][index]
        figures = {
            "arm": arm,
            "seen": seen,
            "dropped": seen - used,
            "lacking": (fitted.units_never_in_control, fitted.times_without_control),
            "group": "cluster" if question.clusters else "unit",
            "placebo": placebo.wholes.value[index],
            "p": p,
            "rank_given": question.options.rank is not None,
        }

        def failed(name: str, disqualifies: bool = False) -> Check:
            verdict = Verdict.UNRELIABLE if disqualifies else Verdict.FAILED
            return Check(name, figures, (arm,), verdict, _LEAD)

        if not used:
            yield failed("comparable.none" if seen else "comparable.unseen", disqualifies=True)
            return
        if used < seen:
            yield failed("comparable.some")
        if np.isnan(effect.wholes.se[index]):
            yield failed("few_treated", disqualifies=True)
        if not placebo.whole_cells[index]:
            yield failed("placebo.none")
        elif p < max(question.options.alpha, _CLEAR_FAILURE):
            yield failed("placebo", disqualifies=p < _CLEAR_FAILURE)
