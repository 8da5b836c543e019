"""The account of an ingest: what was read, how, and what was left out."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, SupportsInt

from dcf.labels import counted


@dataclass
class Remarks:
    """What the readers have to tell the user. A sentence is kept once however often it is said."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    left_out: dict[str, int] = field(default_factory=dict)

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def warn(self, sentence: str) -> None:
        if sentence not in self.warnings:
            self.warnings.append(sentence)

    def leave_out(self, reason: str, rows: SupportsInt) -> None:
        if count := int(rows):
            self.left_out[reason] = self.left_out.get(reason, 0) + count


def describe_account(account: Mapping[str, Any]) -> list[str]:
    """The account as lines for the terminal; warnings come last."""
    left_out = account["rows_left_out"]
    rows = f"Read {counted(account['rows_read'], 'row')}"
    if left_out:
        reasons = "; ".join(f"{reason}: {count:,}" for reason, count in left_out.items())
        rows += f" and left out {sum(left_out.values()):,} ({reasons})"
    shares = ", ".join(f"{arm} ({share:.1%})" for arm, share in account["arms"].items())
    return [
        f"{rows}.",
        f"{counted(account['units'], 'unit')} × {counted(account['times'], 'time')}; "
        f"{account['fill']:.1%} of cells have an arm and an outcome.",
        f"Arms: {shares}.",
        *account["notes"],
        *(f"Warning: {warning}" for warning in account["warnings"]),
    ]
