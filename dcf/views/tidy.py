"""Results as long tables, in pieces that can be made one at a time or as Dask partitions."""

import itertools
import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from dcf import schema
from dcf.errors import InputError, nearest
from dcf.inference.cells import Source, effect_interval, interval_names
from dcf.store.datasets import StoredRows
from dcf.views.summary import control_of
from dcf.views.text import find_labels

if TYPE_CHECKING:
    import dask.dataframe

_DIMS = {
    "cells": ("arm", "unit", "time"),
    "effects": ("arm", "unit", "time"),
    "population": ("arm",),
    "by-unit": ("arm", "unit"),
    "by-time": ("arm", "time"),
}

Arrays = Mapping[str, np.ndarray]
Piece = Callable[[], pd.DataFrame]


def _long(labels: Mapping[str, pd.Index], values: Arrays) -> pd.DataFrame:
    places = np.indices([len(index) for index in labels.values()], np.int32)
    columns = {dim: labels[dim].take(p.ravel()) for dim, p in zip(labels, places, strict=True)}
    frame = pd.DataFrame(columns | {name: array.ravel() for name, array in values.items()})
    if "source" in frame:
        frame["source"] = pd.Categorical.from_codes(frame.source, [s.name.lower() for s in Source])
    return frame


def _cell_piece(
    labels: Mapping[str, pd.Index],
    stored: StoredRows,
    control: int | None,
    family: str | None,
    rows: np.ndarray,
    times: np.ndarray,
) -> pd.DataFrame:
    """One arm's cells, or with a `control` its effects."""

    def read(part: StoredRows) -> Arrays:
        return {name: array[0][np.ix_(rows, times)] for name, array in part.read().items()}

    values = read(stored)
    if control is not None:
        base = read(replace(stored, arms=(control,)))
        effect = effect_interval(values, base, family)
        values = dict(zip(("effect", "lower", "upper"), effect, strict=True))
    return _long(labels, values)


class TidyTable:
    """One table, cut down to the `wanted` labels of each dimension."""

    def __init__(
        self,
        name: str,
        wanted: Mapping[str, object],
        population: xr.Dataset,
        cells: xr.Dataset,
        cells_url: str,
    ) -> None:
        if name not in _DIMS:
            known = ", ".join(_DIMS)
            raise InputError(f"There is no table {name!r}.{nearest(str(name), _DIMS)} Try {known}.")
        for dim, labels in wanted.items():
            if labels is not None and dim not in _DIMS[name]:
                raise InputError(f"The {name} table has no {dim}s to choose from. Try by-{dim}.")
        self.name, self._population, self._cells, self._url = name, population, cells, cells_url
        self._labels = {dim: schema.labels(population, dim) for dim in _DIMS[name]}
        self._kept = {d: find_labels(labels, wanted[d], d) for d, labels in self._labels.items()}
        self._control = control_of(population) if name == "effects" else None
        self._kept["arm"] = self._kept["arm"][self._kept["arm"] != self._control]
        if not len(self._kept["arm"]):
            raise InputError(
                f"Arm {population.attrs['control']} is the control arm, and has no effects. "
                "Choose another arm, or the cells table."
            )

    def pieces(self, spell: Callable[[np.ndarray], np.ndarray] = np.asarray) -> Iterator[Piece]:
        """Each makes the rows of one arm and one stored block, with labels as `spell` has them."""
        kept = self._kept
        labels = {dim: pd.Index(spell(self._labels[dim][kept[dim]])) for dim in kept}
        for k, arm in enumerate(kept["arm"].tolist()):
            of_arm = {**labels, "arm": labels["arm"][k : k + 1]}
            if self.name in ("cells", "effects"):
                yield from self._cell_pieces(of_arm, arm)
                continue
            level = "".join(f"_by_{dim}" for dim in kept if dim != "arm")
            place = (arm, *(kept[dim] for dim in kept if dim != "arm"))
            values = {
                name + end: np.asarray(self._population[name + level + end].values[place])
                for name in ("average", "effect")
                for end in ("", "_lower", "_upper")
            }
            yield partial(_long, of_arm, values)

    def _cell_pieces(self, labels: Mapping[str, pd.Index], arm: int) -> Iterator[Piece]:
        units, family = self._kept["unit"], self._cells.attrs.get("family")
        names = interval_names(self._cells) if self.name == "effects" else schema.CELLS
        blocks = units // self._cells.estimate.chunksizes["unit"][0]
        cuts = [0, *(np.flatnonzero(np.diff(blocks)) + 1).tolist(), len(units)]
        for first, last in itertools.pairwise(cuts):
            start, stop = int(units[first]), int(units[last - 1]) + 1
            stored = StoredRows(self._url, tuple(names), start, stop, (arm,))
            part, rows = {**labels, "unit": labels["unit"][first:last]}, units[first:last] - start
            yield partial(
                _cell_piece, part, stored, self._control, family, rows, self._kept["time"]
            )

    def lazy(self) -> "dask.dataframe.DataFrame":
        import dask.dataframe

        pieces = list(self.pieces())
        meta = pieces[0]().iloc[:0].copy()
        return dask.dataframe.from_map(operator.call, pieces, meta=meta, label=self.name)
