"""The passes over an analysis's trial, as tasks for an executor."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from dcf.core.cells import EstimatedUnits
from dcf.core.reduction import Reduction, Sums, T
from dcf.core.trial import Units
from dcf.execution.executor import Executor
from dcf.execution.tasks import Part, Task, parts, read, shared
from dcf.stages.analysis import Analysis


def _beside_cells(units: Units, cells: Part) -> EstimatedUnits:
    return EstimatedUnits(units, read(cells))


def _task(function: Callable[..., Any], *arguments: Any) -> Task:
    return Task(function, *map(shared, arguments))


@dataclass(frozen=True)
class TrialPasses:
    """`core.reduction.Passes` over blocks of `rows` units, and over their `cells` if given."""

    analysis: Analysis
    executor: Executor
    rows: int
    cells: xr.Dataset | None = None

    @property
    def ids(self) -> np.ndarray:
        return self.analysis.ids

    def blocks(self, cells: Sequence[str] | None = None) -> list[Task]:
        """For each block, a task that loads it, beside the named variables of the cells if any."""
        tasks = self.analysis.loading(self.rows)
        if cells is None:
            return tasks
        assert self.cells is not None
        estimates: list = parts(self.cells, cells, self.rows) if cells else [{}] * len(tasks)
        return [task.then(_beside_cells, part) for task, part in zip(tasks, estimates, strict=True)]

    def reduce(
        self,
        reduction: Reduction[T],
        *arguments: Any,
        cells: Sequence[str] | None = None,
        size: int = 0,
    ) -> T:
        return self.executor.reduce(reduction, self.blocks(cells), *arguments, size=size)

    def shuffled(self, purpose: str) -> np.ndarray:
        return self.analysis.shuffled(purpose)

    def gather(self, positions: np.ndarray) -> Delayed:
        return self.executor.keep(self.analysis.gather(positions))

    def later(self, function: Callable[..., Any], *arguments: Any) -> Delayed:
        return _task(function, *arguments).delayed("sample")

    def run(self, step: str, calls: Sequence[tuple[Any, ...]]) -> list[Sums]:
        return self.executor.map(step, [_task(*call) for call in calls])
