"""The executor, through which every task of dcf is run."""

from collections.abc import Sequence
from typing import Any

import dask
from dask.delayed import Delayed

from dcf.core.reduction import Reduction, Sums, T
from dcf.execution.tasks import Task, shared, spans

_RETURNED_BYTES = 2**28
"""All tasks' sums come back at once, so a task adds up several blocks to keep them within this."""


class Executor:
    """Runs tasks on the active Dask client, or on threads if there is none."""

    def map(self, step: str, tasks: Sequence[Task]) -> list[Sums]:
        """Each task's result, in order."""
        return list(dask.compute(*(task.delayed(step) for task in tasks), optimize_graph=False))

    def keep(self, value: Delayed) -> Delayed:
        """Compute `value` once for the several steps that take it."""
        return dask.persist(value, optimize_graph=False)[0]

    def reduce(
        self, reduction: Reduction[T], blocks: Sequence[Task], *arguments: Any, size: int = 0
    ) -> T:
        """Reduce the blocks that these tasks give. The sums of one take about `size` bytes."""
        nodes = [shared(argument) for argument in arguments]
        tasks = [block.then(reduction.chunk, *nodes) for block in blocks]
        if (together := 1 + len(tasks) * size // _RETURNED_BYTES) > 1:
            batches = (tasks[start:stop] for start, stop in spans(len(tasks), together))
            tasks = [Task.in_turn(batch, reduction.combine) for batch in batches]
        return reduction.finalise(reduction.combine(self.map(reduction.name, tasks)))
