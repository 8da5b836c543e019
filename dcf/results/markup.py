"""Tables as Markdown and as LaTeX, with numbers rounded for print and users' text kept as text."""

import re
from collections.abc import Iterable, Iterator

import pandas as pd

from dcf.core.labels import NOTHING
from dcf.results.text import Quantity, p_value, printable

_MARKDOWN_SPECIAL = re.compile(r"[\\`*_\[\]<>|~&$!@:^]")
_LATEX = str.maketrans(
    {
        **{character: f"\\{character}" for character in "&%$#_{}"},
        # After a row's end, a bracket or a star would be read as an argument of \\.
        **{character: f"{{{character}}}" for character in "[]*"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        NOTHING: "--",
    }
)


def _interval_of(column: str, row: dict[str, float]) -> Quantity:
    """The interval that says how many of a number's digits mean something."""
    stem = re.sub("_(lower|upper)$", "", column)
    own = f"{stem}_" if f"{stem}_lower" in row else ""
    return Quantity(row[column], row[f"{own}lower"], row[f"{own}upper"])


def _rows(frame: pd.DataFrame) -> Iterator[list[str]]:
    measured = set(frame.select_dtypes("floating")) - {"arm", "unit", "time"}

    def text(column: str, row: dict[str, float]) -> str:
        if column not in measured:
            return printable(row[column])
        if column == "p_value":
            return p_value(row[column])
        return _interval_of(column, row).spell(row[column])

    return ([text(column, row) for column in row] for row in frame.to_dict("records"))


def _are_numbers(frame: pd.DataFrame) -> list[bool]:
    return [dtype.kind in "if" for dtype in frame.dtypes]


def markdown(frames: Iterable[pd.DataFrame]) -> Iterator[str]:
    """The lines of one table, from its pieces."""

    def line(texts: Iterable[str]) -> str:
        return "| " + " | ".join(_MARKDOWN_SPECIAL.sub(r"\\\g<0>", t) for t in texts) + " |"

    for number, frame in enumerate(frames):
        if not number:
            yield line(frame.columns)
            yield "|" + "".join("---:|" if right else "---|" for right in _are_numbers(frame))
        yield from map(line, _rows(frame))


def latex(frames: Iterable[pd.DataFrame]) -> Iterator[str]:
    """The lines of one `tabular`, which needs no package."""

    def line(texts: Iterable[str]) -> str:
        return " & ".join(text.translate(_LATEX) for text in texts) + r" \\"

    for number, frame in enumerate(frames):
        if not number:
            columns = "".join("r" if right else "l" for right in _are_numbers(frame))
            yield from (
                rf"\begin{{tabular}}{{{columns}}}",
                r"\hline",
                line(frame.columns),
                r"\hline",
            )
        yield from map(line, _rows(frame))
    yield from (r"\hline", r"\end{tabular}")
