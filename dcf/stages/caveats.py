"""What the population figures assume, and where the trial speaks against that, in plain words."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from dcf.core.labels import counted, label_text
from dcf.core.reduction import Arrays
from dcf.effects.groups import combine
from dcf.effects.population import support
from dcf.effects.population.figures import Figures
from dcf.effects.scoring import reaction
from dcf.effects.scoring.balance import Imbalance
from dcf.stages.design import Surveyed
from dcf.stages.moderation import Moderation

_GROSS = 0.1
"""An imbalance this large can move an effect by a tenth of the outcome's standard deviation."""
_FEW_GROUPS = 10
"""Below this, an interval over units or clusters leans on their totals being normal."""
_NAMED = 4
"""Arms or terms that a warning lists, to keep it to a few lines."""

_ASSUMPTIONS = {
    "probabilities": "Each arm was drawn with its recorded probability, whatever came before.",
    "once": "Each unit's arms were drawn at the start, with the recorded probabilities.",
    "switching": "Apart from its unit, its time and what the method's estimates capture, a cell's "
    "arm was unrelated to how its outcome would have turned out.",
    "rollout": "Without the switch, the treated units would have followed the others, up to their "
    "own level and factors, and nothing changed in anticipation of it.",
}


def _listed(names: Iterable[str]) -> str:
    *first, last = names
    if len(first) >= _NAMED:
        first, last = first[:_NAMED], f"{len(first) + 1 - _NAMED} more"
    return f"{', '.join(first)} and {last}" if first else last


class Caveats:
    """`reliable`, and the attributes `assumption`, `checks` and `warnings`."""

    def __init__(
        self,
        surveyed: Surveyed,
        blocks: list[Arrays],
        figures: Figures,
        moderation: Moderation | None,
    ) -> None:
        self._surveyed, self._blocks, self._figures = surveyed, blocks, figures
        self._analysis, self._basis = surveyed.analysis, surveyed.basis
        fitted, counts = self._basis.weighting, surveyed.counts
        self._never_switch = not counts["departures"] and not counts["returns"]
        self.assumption = _ASSUMPTIONS["once" if fitted and fitted.arms_last else self._basis.kind]
        self.checks: dict[str, bool] = {}
        self.reliable = self._reliable(figures.arrays)
        self.warnings = [
            *(self._with_probabilities() if fitted else self._without_probabilities()),
            *(self._moderators(moderation) if moderation else ()),
            *self._groups(),
        ]

    def _arms(self, arms: Iterable[int]) -> str:
        labels = [label_text(self._analysis.arms[arm]) for arm in arms]
        return f"{'arms' if len(labels) > 1 else 'arm'} {_listed(labels)}"

    def _reliable(self, arrays: Mapping[str, np.ndarray]) -> np.ndarray:
        fitted, control = self._basis.weighting, self._basis.control
        if fitted is None or self._analysis.estimator.paper_average:
            reliable = support.supported(arrays, control)
        else:
            reliable = support.has_interval(arrays, control)
        if self._basis.kind == "rollout":
            reliable[np.arange(len(reliable)) != control] = False
        for found in fitted.imbalances if fitted else ():
            if found.kind != "repeat" and abs(found.size) > _GROSS:
                reliable[slice(None) if found.arm == control else found.arm] = False
        return reliable

    def _misfit(self, found: Imbalance) -> str:
        arm = self._arms([found.arm])
        if found.kind == "share":
            return f"{arm} was given {1 + found.size:.0%} as often as they imply"
        cause = {"time": "the time", "outcome": "the unit's last outcome"}
        return f"{arm} depends on {cause.get(found.kind, found.feature)} more than they allow"

    def _with_probabilities(self) -> Iterator[str]:
        fitted, options = self._basis.weighting, self._analysis.options
        assert fitted is not None
        wrong = [found for found in fitted.imbalances if found.kind != "repeat"]
        lasting = fitted.arms_last and not self._never_switch
        self.checks["probabilities"] = not wrong and not lasting
        if wrong:
            worst = max(wrong, key=lambda found: (found.kind == "share", abs(found.size)))
            yield (
                f"The probabilities cannot be right: {self._misfit(worst)}. The effects may be "
                "biased. Check --propensity and --propensity-of, and that every cell at which an "
                "arm could not be given is marked by --available."
            )
        if lasting:
            yield (
                "A unit's last arm predicts its next one more than the probabilities allow, so "
                "they are not those given the past. They were taken as drawn at the start, which "
                "is wrong if arms were changed because of outcomes."
            )
        distant = self._figures.distant
        if self._analysis.estimator.paper_average:
            self.checks["agreement"] = not distant
        if distant:
            arm, weighted = next(iter(distant.items()))
            ends = weighted.interval(options.alpha)
            which = f" in {self._arms([arm])}" if len(distant) > 1 else ""
            allowed = (
                "" if options.population_interval == "k-cell" else " Its interval allows for that."
            )
            yield (
                f"The effect by --method {options.method} is biased in {self._arms(distant)}: it "
                f"is {self._figures.arrays['effect'][arm]:.3g}{which}, where "
                f"weighting by the probabilities gives {ends['']:.3g} ({ends['_lower']:.3g} to "
                f"{ends['_upper']:.3g}).{allowed} Use --method auto."
            )
        self.checks["response"] = not fitted.uneven_response
        if fitted.uneven_response:
            arm = int(np.argmin(fitted.response))
            yield (
                f"Outcomes are missing more often in {self._arms([arm])} than in the others. The "
                "effects take the missing ones to be like the recorded ones, given the unit's past."
            )
        available = int(self._surveyed.counts["available"])
        if lost := available - int(combine(self._blocks, "design")["randomised"]):
            yield (
                f"The weighted effects leave out {counted(lost, 'cell')} ({lost / available:.1%}) "
                f"whose probability is unknown or within {fitted.least:.2g} of 0 or 1."
            )

    def _without_probabilities(self) -> Iterator[str]:
        analysis, counts = self._analysis, self._surveyed.counts
        if self._basis.kind == "switching" and len(analysis.arms) > 1:
            reactive = reaction.is_reactive(combine(self._blocks, "reaction"))
            self.checks["unreactive"] = not reactive
            if reactive:
                yield (
                    "A unit's arm follows its last outcome. Without the probabilities that can "
                    "bias the effect by far more than its interval. Give them with --propensity."
                )
            self.checks["control"] = bool(counts["departures"] or not counts["returns"])
            if not self.checks["control"]:
                yield (
                    f"Units only ever switch into {self._arms([analysis.control])}, the control. "
                    "If that is the new treatment, name the old one with --control."
                )
            shares = support.unsupported(self._figures.arrays, analysis.control)[1]
            weak = [a for a, x in enumerate(shares) if x > support.MOSTLY and a != analysis.control]
            if weak:
                yield (
                    f"The effect of {self._arms(weak)} is unreliable. Most of it rests on units "
                    "or times that were not seen in both arms, or on fallback cells. If the arms "
                    "were drawn at random, give their probabilities with --propensity."
                )
        if analysis.axes.has_propensity and len(analysis.arms) > 1:
            yield "The probabilities were not used: " + (
                "units switch for good, so the trial is a rollout."
                if self._basis.kind == "rollout"
                else "no cell with an outcome has one that is clear of 0 and 1."
            )
        moderated = analysis.roles.moderators or analysis.options.scale == "ratio"
        if moderated and self._basis.kind == "switching":
            yield (
                "Without probabilities, the moderated effects rest on the method's estimates and "
                "on the same assumption as the effect."
            )
        if analysis.roles.moderators and self._basis.kind == "rollout":
            yield (
                "Without probabilities, the moderated effects are those on the treated, and rest "
                "on the same assumption."
            )
        if self._basis.kind == "rollout" and analysis.options.scale == "ratio":
            yield "In a rollout, moderators act on the difference, in spite of --scale ratio."

    def _moderators(self, found: Moderation) -> Iterator[str]:
        given = np.isfinite(self._figures.arrays["effect"]) | (self._basis.kind == "rollout")
        unknown = np.isnan(found.coefficients.value[given]).any(axis=0)
        names = [name for name, lacking in zip(found.terms, unknown, strict=True) if lacking]
        if names and found.solution.moving.any():
            yield (
                f"The fit of the moderators did not converge, so {_listed(names)} cannot be "
                "estimated. A ratio is infinite where one arm has no event; merge rare levels."
            )
        elif names and len(found.terms) > 1:
            yield (
                f"The effect's dependence on {_listed(names)} cannot be estimated: it is constant, "
                "follows from the other moderators, or is not seen in both arms."
            )
        groups, columns = found.solution.groups, int(found.solution.identified.sum())
        if len(found.terms) > 1 and 0 < groups <= columns:
            yield (
                f"The moderated effects have no intervals: {columns} coefficients need more than "
                f"{counted(groups, 'cluster' if self._surveyed.clusters else 'unit')}. Use fewer "
                "moderators or covariates."
            )
        if found.solution.lacking:
            yield (
                f"The moderated effects leave out {counted(found.solution.lacking, 'cell')} with "
                "no value for a moderator."
            )

    def _groups(self) -> Iterator[str]:
        clusters = self._surveyed.clusters
        if clusters and self._analysis.options.population_interval == "k-cell":
            yield "The k-cell interval cannot allow for --cluster. Use --population-interval units."
        elif 0 < clusters < _FEW_GROUPS and self._basis.kind != "rollout":
            yield f"The intervals rest on {counted(clusters, 'cluster')} only, so they are rough."
