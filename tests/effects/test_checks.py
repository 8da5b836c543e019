"""Checks as records: what they decide, and how they are put into words."""

import ast
import re
from pathlib import Path

import pytest

import dcf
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


TEMPLATES = [
    *wording.WARNINGS.items(),
    *((name, " ".join(lines)) for name, lines in wording.LINES.items()),
]
EXAMPLES = {"each": (1, 1), "terms": ["a", "b"], "lacking": (1, 2)}
"""Of the figures that are not numbers."""


def words_in(node):
    """The texts, and the names of the keywords, in a piece of code."""
    parts = [*ast.walk(node)]
    texts = {part.value for part in parts if isinstance(part, ast.Constant)}
    return texts | {part.arg for part in parts if isinstance(part, ast.keyword)}


@pytest.fixture(scope="module")
def makers():
    """The words of each function that makes checks."""
    sources = (path.read_text("utf-8") for path in Path(dcf.__file__).parent.rglob("*.py"))
    trees = (ast.parse(source) for source in sources if "import Check" in source)
    functions = (n for tree in trees for n in ast.walk(tree) if isinstance(n, ast.FunctionDef))
    return [words_in(f) for f in functions if re.search(r"Check[(.]|failed\(", ast.unparse(f))]


@pytest.mark.parametrize(("name", "template"), TEMPLATES, ids=[name for name, _ in TEMPLATES])
def test_a_template_takes_only_figures_that_its_check_is_given(name, template, makers):
    """Many are too rare to stage in a trial, and a misspelt figure would end a user's run."""
    figures = set(re.findall(r"\{(\w+)", template)) - {"arms"}
    # The cause after the dot may be computed, and a method's arm gives `each` to all its checks.
    ids = {name, name.partition(".")[0] + "."}
    is_given = any(ids & words and figures - {"each"} <= words for words in makers)
    assert is_given or (name in wording.ASSUMPTIONS and not figures)

    examples = {figure: EXAMPLES.get(figure, 1) for figure in figures}
    if "each part" in template:
        examples["each"] = ((1, 2), (1, 2))
    assert "{" not in wording._Speller(Check(name, examples, (1, 2)), LABELS)(template)
