"""Who runs the tasks of an ingest. The pipeline has threads and clusters; this one has nobody."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from dask.delayed import Delayed

from dcf.ingest.scratch import Keeper, Scratch

C = TypeVar("C")
R = TypeVar("R")


class Crew:
    """Runs tasks in turn, in this thread."""

    def map(
        self, step: str, function: Callable[[C, Any], R], common: C, items: Sequence[Any]
    ) -> Iterator[R]:
        """`function(common, item)` for each item, in order. A Delayed item is computed first.

        Of tasks that refuse their input, the first in that order is heard.
        """
        for item in items:
            yield function(common, item.compute() if isinstance(item, Delayed) else item)

    def keeper(self) -> Keeper:
        """A new place in which one task can leave arrays for another."""
        return Scratch()

    def at_home(self, reason: str = "") -> "Crew":
        """The crew for what only this process can read."""
        return self
