"""Tasks, the blocks of units that they work on, and a dataset as one task for each block."""

import threading
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from itertools import islice
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed
from threadpoolctl import ThreadpoolController

from dcf import schema, version
from dcf.core.errors import ClusterError
from dcf.core.reduction import Arrays
from dcf.core.trial import Axes
from dcf.schema.trial import variables_of
from dcf.store.datasets import StoredRows, opened_key, origin

STORE_CELLS = 2**18
"""A chunk of a trial: a few make a block, and one is quick to read for a single unit."""
MAX_BLOCK_UNITS = 8192
"""Two blocks' neighbour bits grow with the square of this."""

Part = StoredRows | Arrays
"""A block of some variables, as a task is given it."""


class _OneBlasThread:
    """Dask's threads are the parallelism, so BLAS gets one thread while any task is running."""

    def __init__(self) -> None:
        self._lock, self._tasks = threading.Lock(), 0

    @staticmethod
    @cache
    def _libraries() -> ThreadpoolController:
        return ThreadpoolController()

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._tasks:
                self._limits = self._libraries().limit(limits=1, user_api="blas")
            self._tasks += 1
        try:
            yield
        finally:
            with self._lock:
                self._tasks -= 1
                if not self._tasks:
                    self._limits.restore_original_limits()


ONE_BLAS_THREAD = _OneBlasThread()


def _call(sender: str, function: Callable[..., Any], *arguments: Any) -> Any:
    # A worker may join at any time, and gets tasks before anyone has looked at it.
    if sender != version.__version__:
        raise ClusterError(
            f"A worker has dcf {version.__version__}, and this is dcf {sender}. Install the same "
            "version there."
        )
    with ONE_BLAS_THREAD.held():
        return function(*arguments)


def _chain(first: Callable[..., Any], count: int, second: Callable[..., Any], *both: Any) -> Any:
    return second(first(*both[:count]), *both[count:])


def _in_turn(
    calls: Sequence[tuple[Callable[..., Any], int]], combine: Callable[..., Any], *arguments: Any
) -> Any:
    remaining = iter(arguments)
    return combine(function(*islice(remaining, count)) for function, count in calls)


def shared(value: Any) -> Delayed:
    """`value` as one node of the graph, however many tasks take it."""
    if isinstance(value, Delayed):
        return value
    return delayed(value, name=f"shared-{uuid.uuid4().hex}", traverse=False)


class Task:
    """A call for a worker to make. Arguments that are Delayed are computed first."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.function, self.arguments = function, arguments

    def then(self, function: Callable[..., Any], *arguments: Any) -> "Task":
        """Pass the result on within the same task, so that it never travels or waits in memory."""
        count = len(self.arguments)
        return Task(_chain, self.function, count, function, *self.arguments, *arguments)

    @staticmethod
    def in_turn(tasks: Sequence["Task"], combine: Callable[[Iterator[Any]], Any]) -> "Task":
        """One task that runs these one after another, and gives `combine` of their results."""
        calls = [(task.function, len(task.arguments)) for task in tasks]
        arguments = (argument for task in tasks for argument in task.arguments)
        return Task(partial(_in_turn, calls, combine), *arguments)

    def delayed(self, step: str) -> Delayed:
        key = f"{step}-{uuid.uuid4().hex}"
        return delayed(_call)(
            version.__version__, self.function, *self.arguments, dask_key_name=key
        )


def spans(count: int, rows: int) -> list[tuple[int, int]]:
    return [(start, min(start + rows, count)) for start in range(0, count, rows)]


def store_rows(times: int) -> int:
    """Units in a chunk of a trial store."""
    return power_of_two(min(MAX_BLOCK_UNITS, STORE_CELLS // times))


def power_of_two(most: int) -> int:
    """The largest up to `most`, and at least 1. Blocks of these sizes never straddle a chunk."""
    return 1 << (max(1, most).bit_length() - 1)


def parts(dataset: xr.Dataset, names: Sequence[str], rows: int) -> list[StoredRows | Delayed]:
    """For each block of units, a task argument from which `read` gives the named arrays.

    A task reads a store for itself. That keeps the graph at one task a block, and a worker's
    memory at the blocks in use.
    """
    if url := origin(dataset, names):
        blocks, key = spans(dataset.sizes["unit"], rows), opened_key(dataset)
        return [StoredRows(url, tuple(names), *span, key=key) for span in blocks]
    chunks = []
    for name in names:
        sizes = tuple(rows if dim == "unit" else -1 for dim in dataset[name].dims)
        data = dataset[name].data
        data = (
            data.rechunk(sizes) if isinstance(data, da.Array) else da.from_array(data, sizes, False)
        )
        chunks.append(data.to_delayed(optimize_graph=False).ravel())
    return [delayed(_named)(tuple(names), *block) for block in zip(*chunks, strict=True)]


def _named(names: Sequence[str], *arrays: np.ndarray) -> Arrays:
    return {name: np.array(a, order="C") for name, a in zip(names, arrays, strict=True)}


def read(part: Part) -> Arrays:
    return part.read() if isinstance(part, StoredRows) else part


@dataclass(frozen=True)
class Blockwise:
    """A large dataset, as one task for each block of `rows` units.

    The lazy API wraps the tasks in Dask arrays; the pipeline sends their results to a store.
    """

    kind: str
    frame: xr.Dataset
    """Coordinates and attributes."""
    declared: Mapping[str, schema.Declared]
    rows: int
    tasks: Sequence[Task]

    @staticmethod
    def of_trial(axes: Axes, rows: int, tasks: Sequence[Task]) -> "Blockwise":
        return Blockwise("trial", schema.trial_frame(axes), variables_of(axes), rows, tasks)

    @property
    def spans(self) -> list[tuple[int, int]]:
        return spans(self.frame.sizes["unit"], self.rows)

    def _shape(self, name: str, units: int) -> tuple[int, ...]:
        return tuple(
            units if d == "unit" else self.frame.sizes[d] for d in self.declared[name].dims
        )

    def templates(self) -> dict[str, xr.Variable]:
        """The variables' shapes, types and attributes, taking no memory."""
        units = self.frame.sizes["unit"]
        return {
            name: schema.variable(
                d, np.broadcast_to(np.zeros((), d.dtype), self._shape(name, units))
            )
            for name, d in self.declared.items()
        }

    def lazy(self) -> xr.Dataset:
        blocks: list[Any] = [task.delayed(self.kind) for task in self.tasks]
        variables = {}
        for name, declared in self.declared.items():
            parts = [
                da.from_delayed(block[name], self._shape(name, stop - start), declared.dtype)
                for block, (start, stop) in zip(blocks, self.spans, strict=True)
            ]
            data = da.concatenate(parts, axis=declared.dims.index("unit"))
            variables[name] = schema.variable(declared, data)
        return self.frame.chunk().assign(variables)
