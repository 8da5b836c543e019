"""The answers to an investigator's five questions, for the terminal and for a notebook."""

import html
import textwrap
from collections.abc import Iterable, Iterator, Sequence

import pandas as pd

from dcf.core.labels import counted, joined
from dcf.ingest.log import describe_changes
from dcf.results import checks, findings
from dcf.results.facts import Facts
from dcf.results.text import printable, table

_WIDTH = 100
_TRUST = "Can it be trusted?"
_FAMILIES = {"binary": "a 0/1 outcome", "count": "a count", "continuous": "a continuous outcome"}


def _trial(facts: Facts) -> str:
    units, times, arms = (facts.population.sizes[dim] for dim in ("unit", "time", "arm"))
    family = f", {_FAMILIES[facts.family]}," if facts.family in _FAMILIES else ""
    named = f"“{facts.outcome}”{family}"
    if facts.outcome == "outcome":
        named = _FAMILIES.get(facts.family, "the outcome").capitalize()
    size = f"{counted(units, 'unit')} × {counted(times, 'time')}"
    return f"{named} in {size}, with {counted(arms, 'arm')}."


def _design(facts: Facts) -> str:
    # Which of several words comes first is an accident that flips the effect's sign.
    guessed = facts.options.control is None and facts.population.arm.dtype.kind in "OUT"
    control = f"he control is {facts.name(facts.control)}{' (--control names another)' * guessed}."
    described = facts.design.description
    return f"{described}; t{control}" if described else f"T{control}"


def _method(facts: Facts) -> str:
    options, units = facts.options, facts.population.sizes["unit"]
    uses = []
    if isinstance(options.donors, int) and options.donors < units and facts.estimator.searches:
        uses.append(f"neighbours from a random pool of {options.donors:,} donors")
    if options.interval != "calibrated":
        uses.append(f"{options.interval} cell intervals")
    if options.covariates and any(options.covariates):
        uses.append(counted(len(options.covariates), "covariate"))
    if options.weights:
        uses.append(f"weights from {printable(options.weights)}")
    if options.cluster:
        uses.append(f"intervals clustered by {printable(options.cluster)}")
    return f"Method {options.method}{f', with {joined(uses)}' if uses else ''}."


def _left_out(facts: Facts) -> Iterator[str]:
    population = facts.population
    for reason, rows in facts.log.get("rows_left_out", {}).items():
        yield f"{counted(rows, 'row')} ({printable(reason)})"
    available = int(population.assigned.values.sum())
    if idle := population.sizes["unit"] * population.sizes["time"] - available:
        yield f"{counted(idle, 'unit-time')} with no arm or not available"
    if facts.design.on_treated and (dropped := int(population.treated_cells_dropped.sum())):
        yield f"{counted(dropped, 'treated unit-time')} with nothing to compare to"


def _analysed(facts: Facts) -> list[str]:
    """What was analysed, in plain words."""
    left_out = [*_left_out(facts)]
    said = [f"Left out: {joined(left_out)}." if left_out else "Nothing was left out."]
    if missing := facts.missing_outcomes:
        said.append(f"{counted(missing, 'outcome')} {'is' if missing == 1 else 'are'} missing.")
    design = f"{_design(facts)} " if facts.others else ""
    changes = map(printable, describe_changes(facts.log))
    return [_trial(facts), design + _method(facts), " ".join(said), *changes]


class Summary:
    """The sentences that the terminal, a notebook and the report all show."""

    def __init__(self, facts: Facts, warnings: Sequence[str]) -> None:
        self.analysed, self.findings = _analysed(facts), findings.findings(facts)
        self.arm_table = findings.arm_table(facts)
        self.over_time, self.for_whom = findings.over_time(facts), findings.for_whom(facts)
        self.checks, self.warnings = checks.listed(facts), warnings
        self.advice = next((check.advice for check in self.checks if check.advice), "")
        assumed = facts.population.attrs.get("assumption") if facts.others else None
        self.assumption = f"It is assumed that {assumed[0].lower()}{assumed[1:]}" if assumed else ""
        self.notes = [*map(printable, facts.tuning.attrs.get("notes", ()))]
        failed = [c.text for c in self.checks if c.bears_on == "effect" and not c.passed]
        self.is_sound = not failed
        # An unreliable effect's own sentence gives the reason.
        if failed and all(map(facts.is_reliable, facts.others)):
            self.findings.append(f"Take care. {failed[0]}")

    def _sections(self) -> Iterator[tuple[str, Sequence[str]]]:
        """Those before the checks."""
        sections = {
            "What was analysed": self.analysed,
            "Did it work?": self.findings,
            "Does it change over time?": self.over_time,
            "For whom?": self.for_whom,
        }
        return ((heading, said) for heading, said in sections.items() if said)

    def _verdicts(self) -> list[tuple[str, str]]:
        verdicts = [("passed" if c.passed else "FAILED", c.text) for c in self.checks]
        verdicts += [("Advice", self.advice)] if self.advice else []
        return verdicts + [("Note", note) for note in self.notes]

    def lines(self) -> list[str]:
        lines = []
        for heading, said in self._sections():
            lines += [heading, *_wrapped(said, "  ")]
            if said is self.findings:
                lines += ["", *(f"  {row}" for row in table(*self.arm_table))]
            lines.append("")
        lines += [_TRUST, *_wrapped(filter(None, [self.assumption]), "  ")]
        for verdict, text in self._verdicts():
            lines += _wrapped([text], f"  {verdict:6}  ")
        return lines + warning_lines(self.warnings)

    def html(self) -> str:
        def each(tag: str, texts: Iterable[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts if text)

        parts = []
        for heading, said in self._sections():
            parts += [each("h4", [heading]), each("p", said)]
            if said is self.findings:
                header, rows = self.arm_table
                parts.append(pd.DataFrame(rows, columns=header).to_html(index=False, border=0))
        verdicts = each("li", map(": ".join, self._verdicts()))
        parts += [each("h4", [_TRUST]), each("p", [self.assumption]), f"<ul>{verdicts}</ul>"]
        if self.warnings:
            parts.append(f"<h4>Warnings</h4><ul>{each('li', self.warnings)}</ul>")
        # Without these classes a notebook would typeset a label between dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _wrapped(paragraphs: Iterable[str], opening: str) -> list[str]:
    indents = {"initial_indent": opening, "subsequent_indent": " " * len(opening)}
    wrapper = textwrap.TextWrapper(_WIDTH, break_on_hyphens=False, **indents)  # type: ignore[arg-type]
    return [wrapper.fill(text) for text in paragraphs]


def warning_lines(warnings: Sequence[str]) -> list[str]:
    """Under a heading, if there are any."""
    return ["", "Warnings", *_wrapped(warnings, "- ")] if warnings else []
