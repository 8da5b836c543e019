"""The words for every check: the warning when it fails, and its line among the verdicts.

A warning is a template over the check's figures. Besides Python's own formats it may use:

    {arms}               the arms that the check is about: "arms 0 and 1"
    {x:arm}              the label of the arm at position x
    {x:counted cell}     "1 cell" or "1,200 cells"
    {x:each FORMAT}      a figure for each of the arms: "5% in arm 0 and 9% in arm 1"
    {x:if TEXT}          TEXT, if x is true
    {x:share}, {x:part}, {x:listed}, {x:lacking}, as `_Speller` has them
"""

import string
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from dcf.core.labels import counted, joined, share
from dcf.effects.checks import Check
from dcf.methods import DEFAULT

_NAMED = 4
"""Arms or terms that a warning lists, to keep it to a few lines."""

_MISFIT = "The probabilities cannot be right: arm {arm:arm} "
_RECHECK = (
    ". The effects may be biased. Check --propensity and --propensity-of, and that every cell at "
    "which an arm could not be given is marked by --available."
)
_SHORTER = "A shorter --spillover helps, but biases the effects if an arm does act for this long."

WARNINGS = {
    # Trials with probabilities
    "probabilities.share": _MISFIT + "was given {ratio:.0%} as often as they imply" + _RECHECK,
    "probabilities.time": _MISFIT + "depends on the time more than they allow" + _RECHECK,
    "probabilities.outcome": (
        _MISFIT + "depends on the unit's last outcome more than they allow" + _RECHECK
    ),
    "probabilities.feature": _MISFIT + "depends on {feature} more than they allow" + _RECHECK,
    "probabilities.repeat": (
        "A unit's last arm predicts its next one more than the probabilities allow, so they are "
        "not those given the past. They were taken as drawn at the start, which is wrong if arms "
        "were changed because of outcomes."
    ),
    "agreement": (
        "The effect by --method {method} is biased in {arms}: it is {effect:.3g}"
        "{several:if  in arm {arm:arm}}, where weighting by the probabilities gives {weighted:.3g} "
        "({lower:.3g} to {upper:.3g}).{allowed_for:if  Its interval allows for that.} Use "
        f"--method {DEFAULT}."
    ),
    "response": (
        "Outcomes are missing more often in {arms} than in the others. The effects take the "
        "missing ones to be like the recorded ones, given the unit's past."
    ),
    "near_certain": (
        "The weighted effects leave out {cells:counted cell} ({share:.1%}) whose probability is "
        "unknown or within {least:.2g} of 0 or 1."
    ),
    # Trials without them
    "unreactive": (
        "A unit's arm follows its last outcome. Without the probabilities that can bias the effect "
        "by far more than its interval. Give them with --propensity."
    ),
    "control": (
        "Units only ever switch into {arms}, the control. If that is the new treatment, name the "
        "old one with --control."
    ),
    "extrapolated": (
        "The effect of {arms} is unreliable. Most of it rests on units or times that were not seen "
        "in both arms, or on fallback cells. If the arms were drawn at random, give their "
        "probabilities with --propensity."
    ),
    "unused_probabilities.rollout": (
        "The probabilities were not used: units switch for good, so the trial is a rollout."
    ),
    "unused_probabilities.certain": (
        "The probabilities were not used: no cell with an outcome has one that is clear of 0 and 1."
    ),
    # The effect on the treated
    "comparable.unseen": (
        "Arm {arm:arm} has no effect on the treated to estimate: no cell of it has an outcome to "
        "use."
    ),
    "comparable.none": (
        "Arm {arm:arm} has no effect on the treated to estimate: the trial has {lacking:lacking}."
    ),
    "comparable.some": (
        "The effect on the treated leaves out {dropped:,} of the {seen:,} cells of arm {arm:arm}, "
        "which have nothing to be compared with: the trial has {lacking:lacking}."
    ),
    "few_treated": (
        "The effect of arm {arm:arm} on the treated has no interval: too few {group}s are treated, "
        "or stay in the control arm, to show how much it could vary."
    ),
    "placebo.none": (
        "Arm {arm:arm} has no placebo test, so nothing checks that its units would have followed "
        "the others. That needs two control times before the switch, and units to compare with."
    ),
    "placebo": (
        "Arm {arm:arm} fails the placebo test: it shows an effect of {placebo:.3g} before the "
        "switch (p = {p:.2g}). Its units were already parting from the others, so its effect may "
        "be biased.{rank_given:if  Leave --rank out, to let the data choose.}"
    ),
    "missing_covariate": (
        "The effect on the treated leaves out {cells:counted cell} with a missing covariate."
    ),
    "rank.lowered": (
        "The control cells have room for {rank:counted factor}, so the effect on the treated uses "
        "that in place of --rank {asked}."
    ),
    "rank.raised": (
        "Treated units were parting from the others before the switch. The effect on the treated "
        "allows for that with {rank:counted factor}, a number chosen to pass the placebo test, so "
        "that test is no independent check here."
    ),
    "rank.unsettled": (
        "The fit of {rank:counted factor} to the control cells did not settle. Compare the effect "
        "on the treated with that at a lower --rank."
    ),
    "time_order": (
        "The placebo test and the effect since the start depend on the order of the times, and "
        "that is a guess. List them with --time-order."
    ),
    # Moderators and clusters
    "moderators.modelled": (
        "Without probabilities, the moderated effects rest on the method's estimates and on the "
        "same assumption as the effect."
    ),
    "moderators.on_treated": (
        "Without probabilities, the moderated effects are those on the treated, and rest on the "
        "same assumption."
    ),
    "moderators.no_ratio": (
        "In a rollout, moderators act on the difference, in spite of --scale ratio."
    ),
    "moderators.unsettled": (
        "The fit of the moderators did not converge, so {terms:listed} cannot be estimated. A "
        "ratio is infinite where one arm has no event; merge rare levels."
    ),
    "moderators.aliased": (
        "The effect's dependence on {terms:listed} cannot be estimated: it is constant, follows "
        "from the other moderators, or is not seen in both arms."
    ),
    "moderators.too_many": (
        "The moderated effects have no intervals: {columns} coefficients need more than "
        "{groups:counted {group}}. Use fewer moderators or covariates."
    ),
    "moderators.missing": (
        "The moderated effects leave out {cells:counted cell} with no value for a moderator."
    ),
    "clusters.ignored": (
        "The k-cell interval cannot allow for --cluster. Use --population-interval units."
    ),
    "clusters.few": "The intervals rest on {clusters:counted cluster} only, so they are rough.",
    "k_cell": (
        "The k-cell interval takes cells as independent. They share units and times, so it grows "
        "too narrow as --k-cells rises; it is centred on the drawn cells' mean."
    ),
    # What the method's cells rest on
    "unseen": "No outcome was ever seen in {arms}, so nothing can be estimated there.",
    "sequences.unseen": "Some sequences are too rare, and never occur: {arms}. " + _SHORTER,
    "sequences.rare": (
        "Some sequences are too rare. Two units can expect to share few times in them: "
        "{each:each .2g}. {neighbours:if Try --neighbors-from a common sequence. }" + _SHORTER
    ),
    "no_pairs": (
        "No pair of units shares {overlap} in {arms}{alone:if , given to one unit at a time}, so "
        "it cannot be estimated from neighbours and its cells are fallbacks with no guarantee."
    ),
    "eta.untuned": "No validation cell falls in {arms}, so eta is the widest candidate, untuned.",
    "eta.narrow": (
        "eta gives under {required:.0%} of validation cells a neighbour: {each:each share}."
        "{widest:if  The widest was taken.}"
    ),
    "eta.unsettled": (
        "--tuning fixed-point had not settled after {steps} steps, and eta is its last value. Use "
        "--tuning grid."
    ),
    "one_arm_units": (
        "Part of the mean comes from units that were never seen in the arm: {each:each share}. If "
        "they differ from the others, it is biased."
    ),
    "fallbacks": (
        "Part of the mean rests on fallback cells: {each:each share}. These take the mean of all "
        "units at their time, and carry no guarantee."
    ),
    "no_shared_cell": (
        "No cell has an estimate under both the control and {arms}, so there is no effect."
    ),
    "empty_times": (
        "The means leave out cells at times when nobody was seen in the arm: {each:each part}."
        "{compared:if  Effects use only the cells that both arms have.}"
    ),
    "held_out.none": (
        "No cell could be held out in {arms}, so nothing is calibrated or compared there."
    ),
    "held_out.few": (
        "Few cells could be held out ({each:each d}), so scores and cell intervals are rough."
    ),
    "narrow_intervals": (
        "The {interval} cell intervals ignore bias and are too narrow here. Of the calibrated "
        "width they have {each:each .0%}. Use --interval calibrated."
    ),
    "best_method": (
        "{rival} beats {method} on held-out cells, with an error lower by {each:each share}. That "
        "does not show its overall effect to be better."
    ),
    "little_learnt": (
        "No method clearly beats a plain mean on held-out cells in {arms}, so the data say little "
        "about a single unit at a single time."
    ),
    # Studies
    "policy.no_cells": (
        "No cell has an outcome, a choice of arm and an estimate for it: nothing to score."
    ),
    "policy.guessed": (
        "The trial has no propensities, so they are guessed from the arms' shares by time and by "
        "unit. Whatever else decided the arms can bias this: run with --propensity."
    ),
    "policy.unweighted": "--weights does not apply here: every cell counts alike.",
    "policy.unclustered": (
        "--cluster does not apply here: the intervals take the units as independent."
    ),
    "overlap.few": (
        "Arm {arm:arm}: only about {outcomes:.0f} observed outcomes check the estimates where the "
        "policy gives it, so the interval is rough."
    ),
    "overlap.none": (
        "Arm {arm:arm}: no observed outcomes check the estimates where the policy gives it, so "
        "there is no interval."
    ),
    "spectrum.unsettled": (
        "Arm {arm:arm}: some values were still rising after {passes} passes, so those within the "
        "noise are slightly low."
    ),
}

REASONS = {
    "interval": "it has no interval",
    "placebo": "its units were parting from the others before the switch",
    "probabilities": "the probabilities do not fit the arms that were given",
    "support": "most of it rests on units or times that were not seen in both arms",
}
"""Why an effect is unreliable, by the check that found it so."""


class Lines(NamedTuple):
    """Templates for a check that is listed whether or not it passes."""

    passed: str
    failed: str
    advice: str


ASSUMPTIONS = {
    "control": Lines(
        "",
        "Units switch into the control arm, and never out of it.",
        "If this is a rollout, name the arm that units started in with --control.",
    ),
    "probabilities": Lines(
        "The recorded probabilities fit the arms that were given.",
        "The recorded probabilities do not fit the arms that were given.",
        "Check --propensity, --propensity-of and --available before you read on.",
    ),
    "unreactive": Lines(
        "A unit's arm does not follow its last outcome.",
        "A unit's arm follows its last outcome, which can bias the effect.",
        "Give the probabilities of the arms with --propensity.",
    ),
    "agreement": Lines(
        "The effect agrees with the one that the probabilities give.",
        "This method's effect differs from the one that the probabilities give.",
        f"Use --method {DEFAULT}, whose effect rests on the probabilities.",
    ),
    "response": Lines(
        "No arm loses more of its outcomes than another.",
        "One arm loses more of its outcomes than another.",
        "Find out why outcomes are missing, and report that with the effect.",
    ),
}
"""The tests of a design, the gravest first. The population store keeps their verdicts."""

_UNRELIABLE = "The effect of {name} is unreliable: {reason}."
_COVERAGE = "The {level} predictions hold {covered:share} of held-out outcomes."
LINES = ASSUMPTIONS | {
    "placebo": Lines(
        "The placebo test finds no effect before the switch.",
        "The placebo test finds an effect before the switch.",
        "Look at the times before the switch, and do not read the effect as causal.",
    ),
    "support": Lines(
        "The data hold enough comparisons to support the effect.",
        _UNRELIABLE,
        "Report that this trial cannot settle the effect.",
    ),
    "support.modelled": Lines(
        "",
        _UNRELIABLE,
        "If the arms were drawn at random, give their probabilities with --propensity. If not, "
        "report that this trial cannot settle the effect.",
    ),
    "best_method": Lines(
        "No other method predicts held-out outcomes clearly better than “{method}”.",
        "“{rival}” predicts held-out outcomes clearly better than “{method}”.",
        f"{{try_default:if For single units and times, try the default, --method {DEFAULT}.}}",
    ),
    "coverage": Lines(
        _COVERAGE,
        _COVERAGE,
        "Rely on the overall effect, and not on the intervals of single units and times.",
    ),
}


def _listed(names: Sequence[str]) -> str:
    more = len(names) - _NAMED
    return joined([*names[:_NAMED], f"{more} more"] if more > 0 else names)


class _Speller(string.Formatter):
    """Fills in templates for one check, given every arm's label."""

    def __init__(self, check: Check, labels: Sequence[str]) -> None:
        self._check, self._labels = check, labels
        self._arms = [labels[arm] for arm in check.arms]

    def __call__(self, template: str) -> str:
        arms = f"{'arms' if len(self._arms) > 1 else 'arm'} {_listed(self._arms)}"
        return self.format(template, arms=arms, **self._check.figures)

    def format_field(self, value: Any, format_spec: str) -> str:
        match format_spec.partition(" "):
            case "arm", _, _:
                return self._labels[value]
            case "counted", _, noun:
                return counted(value, noun)
            case "if", _, text:
                return text if value else ""
            case "share", _, _:
                return share(value)
            case "part", _, _:
                return f"{value[0]:,} ({share(value[0] / value[1])})"
            case "listed", _, _:
                return _listed(value)
            case "each", _, each:
                pairs = zip(value[:_NAMED], self._arms, strict=False)
                parts = [f"{self.format_field(figure, each)} in arm {arm}" for figure, arm in pairs]
                more = len(value) - _NAMED
                return joined(
                    [*parts, f"more in {counted(more, 'other arm')}"] if more > 0 else parts
                )
            case "lacking", _, _:
                return _lacking(*value)
        return format(value, format_spec)


def _lacking(units: int, times: int) -> str:
    causes = [f"{counted(units, 'unit')} never seen in the control arm"] if units else []
    causes += [f"{counted(times, 'time')} with no unit seen in the control arm"] if times else []
    return " and ".join(causes) or "no control cells that link their units to their times"


def warnings(checks: Iterable[Check], labels: Sequence[str] = ()) -> list[str]:
    """For the checks that failed. Some have none, as they only mark a result."""
    failed = (check for check in checks if not check.passed and check.id in WARNINGS)
    return [_Speller(check, labels)(WARNINGS[check.id]) for check in failed]


class Listed(NamedTuple):
    """A check as the summary lists it."""

    passed: bool
    text: str
    advice: str
    bears_on: str


def listed(check: Check, labels: Sequence[str]) -> Listed:
    """Its text is empty if it is not worth a line."""
    lines, spell = LINES[check.id], _Speller(check, labels)
    if check.passed:
        return Listed(True, spell(lines.passed), "", check.bears_on)
    return Listed(False, spell(lines.failed), spell(lines.advice), check.bears_on)


def verdicts(checks: Iterable[Check]) -> dict[str, bool]:
    """Of the `ASSUMPTIONS` that were tested, whether each passed in all its parts."""
    found: dict[str, bool] = {}
    for check in checks:
        if check.name in ASSUMPTIONS:
            found[check.name] = found.get(check.name, True) and check.passed
    return found
