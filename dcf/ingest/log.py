"""The log of an ingest: what was read, how, and what was left out."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, SupportsInt

from dcf.core.labels import counted, listing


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

    def absorb(self, later: "Remarks") -> None:
        for sentence in later.notes:
            self.note(sentence)
        for sentence in later.warnings:
            self.warn(sentence)
        for reason, rows in later.left_out.items():
            self.leave_out(reason, rows)

    def leave_out(self, reason: str, rows: SupportsInt) -> None:
        if count := int(rows):
            self.left_out[reason] = self.left_out.get(reason, 0) + count


def describe_changes(log: Mapping[str, Any]) -> list[str]:
    """What has changed in the table since the last run, if there was one."""
    if not (changes := log.get("changes")):
        return []
    files, totals, before = [], [], changes["before"]
    for kind, names in changes["names"].items():
        if count := changes["files"][kind]:
            more = f" and {count - len(names):,} more" if count > len(names) else ""
            files.append(f"{counted(count, f'{kind} file')} ({listing(names)}{more})")
    for key, noun in (("rows_read", "row"), ("units", "unit"), ("times", "time")):
        if gain := log[key] - before[key]:
            totals.append(counted(abs(gain), f"{'more' if gain > 0 else 'fewer'} {noun}"))
    if [*log["arms"]] != before["arms"]:
        totals.append(f"the arms were {listing(before['arms'], 64)}")
    same = "as many rows, units and times as before"
    return [
        f"Since the last run: {', '.join(files) or 'no new file'}; {', '.join(totals) or same}."
    ]


def describe_log(log: Mapping[str, Any]) -> list[str]:
    """The log as lines for the terminal; warnings come last."""
    left_out = log["rows_left_out"]
    rows = f"Read {counted(log['rows_read'], 'row')}"
    if left_out:
        reasons = "; ".join(f"{reason}: {count:,}" for reason, count in left_out.items())
        rows += f" and left out {sum(left_out.values()):,} ({reasons})"
    shares = ", ".join(f"{arm} ({share:.1%})" for arm, share in log["arms"].items())
    return [
        f"{rows}.",
        f"{counted(log['units'], 'unit')} × {counted(log['times'], 'time')}; "
        f"{log['fill']:.1%} of cells have an arm and an outcome.",
        f"Arms: {shares}.",
        *describe_changes(log),
        *log["notes"],
        *(f"Warning: {warning}" for warning in log["warnings"]),
    ]
