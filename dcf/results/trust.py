"""Can it be trusted? A few checks, each passed or not, and at most one piece of advice."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from dcf import methods
from dcf.core.labels import share
from dcf.results import scores
from dcf.results.facts import Facts
from dcf.results.findings import why_unreliable

_SHORTFALL = 0.03
"""Of coverage, below which a prediction interval is still fit for use."""
_CLEAR_SHORTFALL = 3
"""Standard errors."""


class Check(NamedTuple):
    passed: bool
    text: str
    """What was found, either way."""
    advice: str = ""
    of_effect: bool = True
    """Whether it bears on the leading effect, and not just on single cells."""


_DESIGN_CHECKS = {
    "probabilities": (
        "The recorded probabilities fit the arms that were given.",
        "The recorded probabilities do not fit the arms that were given.",
        "Check --propensity, --propensity-of and --available before you read on.",
    ),
    "unreactive": (
        "A unit's arm does not follow its last outcome.",
        "A unit's arm follows its last outcome, which can bias the effect.",
        "Give the probabilities of the arms with --propensity.",
    ),
    "agreement": (
        "The effect agrees with the one that the probabilities give.",
        "This method's effect differs from the one that the probabilities give.",
        f"Use --method {methods.DEFAULT}, whose effect rests on the probabilities.",
    ),
    "response": (
        "No arm loses more of its outcomes than another.",
        "One arm loses more of its outcomes than another.",
        "Find out why outcomes are missing, and report that with the effect.",
    ),
}


def _design(facts: Facts) -> Iterator[Check]:
    if not facts.checks.get("control", True):
        advice = "If this is a rollout, name the arm that units started in with --control."
        yield Check(False, "Units switch into the control arm, and never out of it.", advice)
    for name, (passed, failed, advice) in _DESIGN_CHECKS.items():
        applies = facts.others and (name != "response" or facts.missing_outcomes)
        if name in facts.checks and applies:
            yield Check(facts.checks[name], passed if facts.checks[name] else failed, advice)


def _placebo(facts: Facts) -> Iterator[Check]:
    if tests := [p for arm in facts.others if (p := facts.value("placebo_p", arm)) >= 0]:
        passed = min(tests) >= facts.options.alpha
        found = "no effect" if passed else "an effect"
        advice = "Look at the times before the switch, and do not read the effect as causal."
        yield Check(passed, f"The placebo test finds {found} before the switch.", advice)


def _support(facts: Facts) -> Iterator[Check]:
    weak = [arm for arm in facts.others if not facts.is_reliable(arm)]
    if weak:
        text = (
            f"The effect of {facts.name(weak[0])} is unreliable: {why_unreliable(facts, weak[0])}."
        )
        advice = "Report that this trial cannot settle the effect."
        if facts.design == "switching":
            advice = (
                "If the arms were drawn at random, give their probabilities with --propensity. If "
                "not, report that this trial cannot settle the effect."
            )
        yield Check(False, text, advice)
    elif facts.others:
        yield Check(True, "The data hold enough comparisons to support the effect.")


def _method_advice(facts: Facts) -> str:
    """Without probabilities, another method may only narrow the interval around a bias."""
    sound = facts.design == "probabilities" and facts.checks.get("probabilities")
    if sound and facts.options.method != methods.DEFAULT:
        return f"For single units and times, try the default, --method {methods.DEFAULT}."
    return ""


def _held_out(facts: Facts) -> Iterator[Check]:
    covered, cells = scores.coverage(facts)
    if facts.tuning.heldout_cells.values.any():
        wins = (scores.winner(facts, arm) for arm in range(facts.tuning.sizes["arm"]))
        win = next(filter(None, wins), None)
        rival = f"“{win.rival}”" if win else "No other method"
        used = f"“{facts.options.method}”"
        text = f"{rival} predicts held-out outcomes clearly better than {used}."
        yield Check(win is None, text, _method_advice(facts), of_effect=False)
    # An interval of the normal's shape says little of how well a 0 or a 1 is predicted.
    if cells and facts.family not in ("binary", "count"):
        alpha = facts.options.alpha
        allowed = max(_SHORTFALL, _CLEAR_SHORTFALL * math.sqrt(alpha * (1 - alpha) / cells))
        text = f"The {facts.level} predictions hold {share(covered)} of held-out outcomes."
        advice = "Rely on the overall effect, and not on the intervals of single units and times."
        yield Check(covered >= 1 - alpha - allowed, text, advice, of_effect=False)


def checks(facts: Facts) -> list[Check]:
    """The gravest first."""
    return [*_design(facts), *_placebo(facts), *_support(facts), *_held_out(facts)]


def advice(found: list[Check]) -> str:
    """That of the gravest failure."""
    return next((check.advice for check in found if not check.passed and check.advice), "")
