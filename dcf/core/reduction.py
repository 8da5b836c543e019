"""A reduction: what a block gives, how blocks' results are added, and what is made of the total.

Every statistic of a whole trial is one. The mathematics declares it, in plain arrays, and asks for
it through `Passes`; where the blocks are and who computes them is the executor's business.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

T = TypeVar("T")

Arrays = dict[str, np.ndarray]
Sums = dict[Any, Any]
"""Arrays in dictionaries, which may be nested and are keyed by names or by positions."""

STACKED = "stacked"
"""The key of what is not added but joined along its first axis, such as a value for each unit."""


def add(blocks: Iterable[Mapping[Any, Any]]) -> Sums:
    """Several blocks' sums as one's. It holds one block at a time, but for `STACKED` parts."""
    total: Sums = {}
    for block in blocks:
        _add_to(total, block)
    return _joined(total)


def _add_to(total: Sums, block: Mapping[Any, Any], stacked: bool = False) -> None:
    for key, value in block.items():
        if isinstance(value, Mapping):
            _add_to(total.setdefault(key, {}), value, stacked or key == STACKED)
        elif stacked or key == STACKED:
            total.setdefault(key, []).append(value)
        else:
            total[key] = total[key] + value if key in total else value


def _joined(total: Sums) -> Sums:
    for key, value in total.items():
        if isinstance(value, dict):
            _joined(value)
        elif isinstance(value, list):
            total[key] = value[0] if len(value) == 1 else np.concatenate(value)
    return total


def _as_it_is(total: Sums) -> Any:
    return total


@dataclass(frozen=True)
class Reduction(Generic[T]):
    """finalise(combine(chunk(block, *arguments) for each block)), as flox's `Aggregation`."""

    name: str
    """Shown as progress. Within a stage it also names the results that are kept for resuming."""
    chunk: Callable[..., Sums]
    """Runs on a worker."""
    combine: Callable[[Iterable[Sums]], Sums] = add
    """Runs anywhere, on blocks in their order. It must take its own results as it takes blocks."""
    finalise: Callable[[Sums], T] = _as_it_is
    """Runs once, in the caller's process."""


class Passes(Protocol):
    """The passes that can be made over a trial, and over a sample of its units.

    What `gather` and `later` give are handles to values that stay on the workers. As the argument
    of a call or of a reduction, a handle arrives as its value.
    """

    @property
    def ids(self) -> np.ndarray:
        """Each unit's id, by its position."""

    def reduce(
        self,
        reduction: Reduction[T],
        *arguments: Any,
        cells: Sequence[str] | None = None,
        size: int = 0,
    ) -> T:
        """Reduce every block, whose sums take about `size` bytes.

        A block is `Units`; or, given `cells`, `EstimatedUnits` with those variables.
        """

    def shuffled(self, purpose: str) -> np.ndarray:
        """All units' positions, in a random order that the seed, the purpose and labels fix."""

    def gather(self, positions: np.ndarray) -> Any:
        """A handle to the `Units` at these positions, in this order."""

    def later(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """A handle to the result of a call."""

    def run(self, step: str, calls: Sequence[tuple[Any, ...]]) -> list[Sums]:
        """Make each call, a function and its arguments, on a worker."""
