"""Checks as records: what they decide, and how they are put into words."""

import pytest

from dcf.effects import wording
from dcf.effects.checks import Check, Verdict, reliable

pytestmark = pytest.mark.quick

LABELS = ["{control}", "b", "c", "d", "e", "f"]


def test_only_a_grave_failure_that_bears_on_an_estimand_makes_it_unreliable():
    checks = [
        Check("response", arms=(0,)),
        Check("support", arms=(1,), verdict=Verdict.UNRELIABLE),
        Check("placebo", arms=(2,), verdict=Verdict.UNRELIABLE, bears_on="effect_on_treated"),
    ]
    assert reliable(checks, "effect", 3).tolist() == [True, False, True]
    assert reliable(checks, "effect_on_treated", 3).tolist() == [True, True, False]


def test_an_assumption_passes_only_if_all_its_parts_do():
    checks = [Check("probabilities.time"), Check.of("probabilities.repeat", True)]
    checks += [Check.of("response", True), Check("clusters.few")]
    assert wording.verdicts(checks) == {"probabilities": False, "response": True}


def test_a_warning_names_few_arms_and_keeps_users_text_as_text():
    shares = Check("fallbacks", {"each": (0.5, 0.25, 1, 0.0001, 0.1, 0.1)}, tuple(range(6)))
    feature = Check("probabilities.feature", {"arm": 0, "feature": "{arms} {0!r}"})
    first, second = wording.warnings([shares, Check.of("response", True), feature], LABELS)
    assert (
        "50.0% in arm {control}, 25.0% in arm b, 100.0% in arm c, <0.1% in arm d and more in 2 "
        "other arms."
    ) in first
    assert "arm {control} depends on {arms} {0!r} more than" in second
