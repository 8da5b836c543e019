"""How tasks get at blocks of units, whether these are in a store or in a Dask graph."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from dcf.core.trial import Block, Units
from dcf.core.variants import Variant
from dcf.execution.tasks import Part, read, spans
from dcf.stages.sizing import KEPT_CELLS
from dcf.store.datasets import StoredRows


class Loader:
    """Makes a part of a trial into the units that the method sees."""

    def __init__(self, ids: np.ndarray, variant: Variant) -> None:
        self.ids, self.variant = ids, variant

    def load(self, part: Part) -> Units:
        return Units(self.ids, self.variant.apply(Block(**read(part))))

    def pick(self, part: Part, rows: np.ndarray) -> Units:
        return Units(self.ids[rows], self.variant.apply(Block(**read(part)).take(rows)))


class Stream:
    """Donor blocks that can be passed over again and again.

    The tasks on a worker share one stream, which keeps the first blocks that it reads for them.
    """

    def __init__(self, loaders: Sequence[Loader], *blocks: Part) -> None:
        self.loaders, self.blocks = loaders, blocks
        self._kept: dict[int, Units] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Stream, (self.loaders, *self.blocks)

    def __call__(self) -> Iterator[Units]:
        cells = 0
        for index, (loader, part) in enumerate(zip(self.loaders, self.blocks, strict=True)):
            units = self._kept.get(index) or loader.load(part)
            cells += units.block.outcome.size
            if cells <= KEPT_CELLS and isinstance(part, StoredRows):
                self._kept[index] = units
            yield units


class Pool:
    """Donors held in memory, served in blocks of `rows`."""

    def __init__(self, units: Units, rows: int) -> None:
        self.units, self.rows = units, rows

    def __call__(self) -> Iterator[Units]:
        return (self.units.take(slice(*span)) for span in spans(len(self.units.ids), self.rows))


def join(order: np.ndarray, *picked: Units) -> Units:
    ids = np.concatenate([units.ids for units in picked])
    return Units(ids, Block.concatenate([units.block for units in picked])).take(order)
