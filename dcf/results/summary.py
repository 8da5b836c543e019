"""The answers to an investigator's five questions, for the terminal and for a notebook."""

import html
import textwrap
from collections.abc import Iterable, Iterator, Sequence

import pandas as pd

from dcf.results import findings, trust, variation
from dcf.results.analysed import analysed
from dcf.results.facts import Facts
from dcf.results.text import printable, table

_WIDTH = 100


class Summary:
    """The sentences that the terminal, a notebook and the report all show."""

    def __init__(self, facts: Facts, warnings: Sequence[str]) -> None:
        self.analysed, self.findings = analysed(facts), findings.findings(facts)
        self.arm_table = findings.arm_table(facts)
        self.over_time, self.for_whom = variation.over_time(facts), variation.for_whom(facts)
        self.checks, self.warnings = trust.checks(facts), warnings
        self.advice = trust.advice(self.checks)
        assumed = facts.population.attrs.get("assumption") if facts.others else None
        self.assumption = f"It is assumed that {assumed[0].lower()}{assumed[1:]}" if assumed else ""
        self.notes = [*map(printable, facts.tuning.attrs.get("notes", ()))]
        failed = [check.text for check in self.checks if check.of_effect and not check.passed]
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
        lines += ["Can it be trusted?", *_wrapped(filter(None, [self.assumption]), "  ")]
        for verdict, text in self._verdicts():
            lines += _wrapped([text], f"  {verdict:6}  ")
        return [*lines, "", "Warnings", *warning_lines(self.warnings)] if self.warnings else lines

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
        parts += [
            "<h4>Can it be trusted?</h4>",
            each("p", [self.assumption]),
            f"<ul>{verdicts}</ul>",
        ]
        if self.warnings:
            parts.append(f"<h4>Warnings</h4><ul>{each('li', self.warnings)}</ul>")
        # Without these classes a notebook would typeset a label between dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _wrapped(paragraphs: Iterable[str], opening: str) -> list[str]:
    indents = {"initial_indent": opening, "subsequent_indent": " " * len(opening)}
    wrapper = textwrap.TextWrapper(_WIDTH, break_on_hyphens=False, **indents)  # type: ignore[arg-type]
    return [wrapper.fill(text) for text in paragraphs]


def warning_lines(warnings: Iterable[str]) -> list[str]:
    return _wrapped(warnings, "- ")
