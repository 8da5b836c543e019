"""Every part of a source in order: from the cache, or else from a task."""

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from dask.delayed import Delayed, delayed

from dcf.core.errors import DcfError
from dcf.execution.executor import Executor, Threads
from dcf.execution.progress import Progress
from dcf.ingest.cache import PartCache, part_name, save_record
from dcf.ingest.coded import CodedPart, code_part
from dcf.ingest.columns import ColumnFinder
from dcf.ingest.formats.listing import Contents
from dcf.ingest.formats.parts import DeltaPart, FilePart, FramePart, TablePart, frame_parts
from dcf.ingest.formats.piece import Reading
from dcf.ingest.formats.sources import WHOLE, Span, remark_on_files
from dcf.ingest.spill import SharedSpill, Spill
from dcf.options.table import TableOptions
from dcf.store.files import each

TASK_BYTES = 2**23
"""Small files share a task, up to this size."""
_FEWEST_TASKS = 16


@dataclass(frozen=True)
class _PartReader:
    """What every task is told."""

    options: TableOptions
    columns: type[ColumnFinder]
    spill: Spill
    cache: str | None

    def read(
        self, part: TablePart, on_rows: Callable[[int], None] | None = None
    ) -> CodedPart | None:
        """None if the part's file is not as it was found: it has changed, or is not to be seen."""
        if part.content and not part.is_as_found():
            return None
        coded = code_part(part, self.options, self.columns, self.spill, on_rows)
        if part.content and not part.is_as_found():
            return None
        if self.cache and part.content and not coded.fault:
            save_record(self.cache, part_name(part.content, part.span.start, self.options), coded)
        return coded

    def read_all(self, parts: Sequence[TablePart]) -> list[CodedPart | None]:
        return [*map(self.read, parts)]


def _holding(part: FramePart, frame: Any) -> list[TablePart]:
    return [replace(part, frame=frame)]


def _for_workers(parts: list[TablePart]) -> list[TablePart] | Delayed:
    """A Dask frame's partition is computed where it is read, and never comes here."""
    if isinstance(part := parts[0], FramePart):
        return delayed(partial(_holding, replace(part, frame=None)))(part.frame)
    return parts


def _in_tasks(parts: Sequence[TablePart]) -> list[list[TablePart]]:
    most = min(TASK_BYTES, sum(part.size for part in parts) // _FEWEST_TASKS)
    tasks: list[list[TablePart]] = []
    size = 0
    for part in parts:
        if not tasks or size + part.size > most or not isinstance(part, FilePart):
            tasks.append([])
            size = 0
        tasks[-1].append(part)
        size += part.size
    return tasks


class Gathering:
    """Without a `cache`, the rows are left with `spill`."""

    def __init__(
        self,
        contents: Contents,
        reading: Reading,
        executor: Executor,
        spill: Spill,
        cache: PartCache | None,
        progress: Progress,
    ) -> None:
        self._contents, self._reading, self._cache = contents, reading, cache
        self._executor, self._progress, self._rows = executor, progress, 0
        folder = cache.folder if cache else None
        spill = SharedSpill(folder) if folder else spill
        self._reader = _PartReader(reading.options, type(reading.columns), spill, folder)

    def in_order(self) -> Generator[CodedPart, None, None]:
        plans = self._plans()
        results = self._results(
            [step for plan in plans for step in plan if isinstance(step, TablePart)]
        )
        for plan in plans:
            for part in self._joined(plan, results):
                self._rows += part.rows
                yield part

    def _name(self, part: TablePart, start: int) -> str:
        return part_name(part.content, start, self._reading.options)

    def _plans(self) -> list[list[TablePart | CodedPart]]:
        """For each file or frame, the parts that are read already, and then those that are not."""
        contents = self._contents
        if self._cache:
            self._cache.begin()
        if contents.kind == "frame":
            content = contents.fingerprint and f"{contents.fingerprint} {contents.lengths}"
            return [self._plan(frame_parts(contents.source, content, self._reading))]
        if contents.kind == "delta":  # Its log may grow as it is read, so it is not kept.
            return [[DeltaPart(content="", url=contents.source)]]
        remark_on_files(len(contents.files), contents.ignored, self._reading.remarks)
        wholes = [[FilePart.whole(file)] for file in contents.files]
        return each(self._cache.folder if self._cache else contents.source, self._plan, wholes)

    def _plan(self, parts: Sequence[TablePart]) -> list[TablePart | CodedPart]:
        def find(start: int) -> CodedPart | None:
            name = self._name(parts[0], start)
            if self._cache and parts[0].content and (found := self._cache.find(name)):
                self._cache.use(name, found)
                return found
            return None

        plan: list[TablePart | CodedPart] = []
        waiting: dict[int, TablePart] = {}
        start: int | None = 0
        while start is not None:
            if (step := find(start)) is None and not waiting:
                # Only now is a file opened, to see where it can be cut.
                split = parts[0].split(self._reading.options) if len(parts) == 1 else parts
                waiting = {part.span.start: part for part in split}
            plan.append(step or waiting.get(start) or replace(parts[0], span=Span(start)))
            start = plan[-1].span.stop
        return plan

    def _results(self, parts: list[TablePart]) -> Iterator[CodedPart | None]:
        if len(parts) == 1:
            yield self._read_here(parts[0])
            return
        tasks, executor, done = _in_tasks(parts), self._executor, 0
        is_lazy = isinstance(parts[0], FramePart) and isinstance(parts[0].frame, Delayed)
        if executor.is_remote and (is_lazy or isinstance(parts[0], FilePart)):
            try:
                items = [*map(_for_workers, tasks)]
                for results in executor.stream("read", self._reader.read_all, items):
                    if None in results:
                        break
                    done += 1
                    yield from results
                else:
                    return
            except Exception as error:
                # A Dask dataframe may need files, or a cluster, that only this process can reach.
                if isinstance(error, DcfError) or not is_lazy:
                    raise
            self._progress.note(
                "The workers do not see the input as it is here, so this process reads it."
            )
        here = replace(executor, backend=Threads()) if executor.is_remote else executor
        for results in here.stream("read", self._reader.read_all, tasks[done:]):
            yield from results

    def _read_here(self, part: TablePart) -> CodedPart | None:
        def show(rows_of_part: int) -> None:
            self._progress.update("ingest", "read", self._rows + rows_of_part, None)

        return self._reader.read(part, show)

    def _joined(
        self, plan: list[TablePart | CodedPart], results: Iterator[CodedPart | None]
    ) -> list[CodedPart]:
        """The parts of one file or frame, up to any fault."""
        joined: list[CodedPart] = []
        ended = False
        for step in plan:
            coded = step if isinstance(step, CodedPart) else next(results)
            if ended:
                continue
            if isinstance(step, TablePart):
                if coded and coded.fault and isinstance(step, FilePart) and step.span != WHOLE:
                    # The cut may have been within quotes. If not, this finds the row's number.
                    rest = Span(step.span.start, None, sum(part.rows for part in joined))
                    coded = self._read_here(replace(step, span=rest))
                if coded is None:
                    # The file is changing, and parts of two versions of it must not be mixed.
                    joined, coded = [], self._read_here(replace(step, content="", span=WHOLE))
                if self._cache and coded:
                    self._cache.use(self._name(step, coded.span.start), coded)
            assert coded is not None
            joined.append(coded)
            if coded.fault:
                break
            ended = coded.span.stop is None
        return joined
