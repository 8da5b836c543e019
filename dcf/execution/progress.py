"""Progress on stderr: live bars on a terminal, and plain lines in logs and notebooks."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dcf.store.files import redact


class Progress:
    """Shows nothing but what it is told to say."""

    def say(self, text: str) -> None:
        print(redact(text), file=sys.stderr, flush=True)

    def note(self, text: str) -> None:
        """Say something that --quiet leaves out."""

    def update(self, stage: str, step: str, done: int, total: int | None) -> None:
        """`done` of `total` blocks are finished; without a total, `done` counts rows."""

    def report(self, stage: str, step: str, done: int, total: int, reused: int) -> None:
        """With the stage given, this is an executor's `report`."""
        self.update(stage, step, done, total)

    def finish(self, stage: str, outcome: str) -> None:
        pass


def _count(step: str, done: int, total: int | None) -> str:
    return f"{step} {done:,} rows" if total is None else f"{step} {done:,}/{total:,}".strip()


class LogLines(Progress):
    def __init__(self) -> None:
        self._every = 2 if "ipykernel" in sys.modules else 15
        self._stage, self._last = "", 0.0

    def note(self, text: str) -> None:
        self.say(text)

    def update(self, stage: str, step: str, done: int, total: int | None) -> None:
        if stage != self._stage or time.monotonic() - self._last > self._every:
            self._stage, self._last = stage, time.monotonic()
            self.finish(stage, _count(step, done, total))

    def finish(self, stage: str, outcome: str) -> None:
        self.say(f"{time.strftime('%H:%M:%S')} {stage}: {outcome}")


class Bars(Progress):
    def __init__(self) -> None:
        from rich import progress
        from rich.console import Console

        self.display = progress.Progress(
            progress.TextColumn("{task.description:<10}"),
            progress.BarColumn(),
            progress.TextColumn("{task.fields[detail]}", markup=False),
            console=Console(stderr=True),
            redirect_stdout=False,
        )
        self._bars: dict[str, Any] = {}

    def say(self, text: str) -> None:
        self.display.console.print(redact(text), markup=False, highlight=False, emoji=False)

    def note(self, text: str) -> None:
        self.say(text)

    def _show(self, stage: str, detail: str, done: int, total: int | None) -> None:
        if stage not in self._bars:
            self._bars[stage] = self.display.add_task(stage, total=total, detail=detail)
        self.display.update(self._bars[stage], completed=done, total=total, detail=detail)

    def update(self, stage: str, step: str, done: int, total: int | None) -> None:
        self._show(stage, _count(step, done, total), done, total)

    def finish(self, stage: str, outcome: str) -> None:
        self._show(stage, outcome, 1, 1)


@contextmanager
def showing(quiet: bool) -> Iterator[Progress]:
    if quiet:
        yield Progress()
    elif not sys.stderr.isatty():
        yield LogLines()
    else:
        bars = Bars()
        with bars.display:
            yield bars
