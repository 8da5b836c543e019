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
from dcf.core.cells import Source, effect_interval
from dcf.core.errors import InputError, nearest
from dcf.results.facts import Facts
from dcf.results.frames import Frame
from dcf.results.table import effects_table
from dcf.results.text import find_labels
from dcf.store.datasets import StoredRows, opened_key

if TYPE_CHECKING:
    import dask.dataframe

_DIMS = {
    "cells": ("arm", "unit", "time"),
    "effects": ("arm", "unit", "time"),
    "population": ("arm",),
    "by-unit": ("arm", "unit"),
    "by-time": ("arm", "time"),
    "summary": ("arm",),
}
_LARGE = ("cells", "effects")
_ENDS = ("", "_lower", "_upper")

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
    reliable: bool,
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
    return _long(labels, {**values, "reliable": ~np.isnan(values["lower"]) & reliable})


class TidyTable:
    """One table, cut down to the `wanted` labels of each dimension."""

    def __init__(
        self,
        name: str,
        wanted: Mapping[str, object],
        facts: Facts,
        cells: xr.Dataset,
        cells_url: str,
    ) -> None:
        if name not in _DIMS:
            known = ", ".join(_DIMS)
            raise InputError(f"There is no table {name!r}.{nearest(str(name), _DIMS)} Try {known}.")
        for dim, labels in wanted.items():
            if labels is not None and dim not in _DIMS[name]:
                raise InputError(f"The {name} table has no {dim}s to choose from. Try by-{dim}.")
        self.name, self._facts, self._cells, self._url = name, facts, cells, cells_url
        population = facts.population
        self._labels = {dim: schema.labels(population, dim) for dim in _DIMS[name]}
        self._kept = {d: find_labels(labels, wanted[d], d) for d, labels in self._labels.items()}
        self._control = facts.control if name in ("effects", "summary") else None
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
            if self.name in _LARGE:
                yield from self._cell_pieces(of_arm, arm)
            elif self.name == "summary":
                table = effects_table(self._facts, [arm])
                yield partial(table.assign, arm=labels["arm"][k], term=spell(table.term.to_numpy()))
            else:
                yield partial(_long, of_arm, self._means(arm))

    def _means(self, arm: int) -> Arrays:
        facts, others = self._facts, [dim for dim in self._kept if dim != "arm"]
        level, place = "".join(f"_by_{dim}" for dim in others), tuple(map(self._kept.get, others))

        def row(name: str) -> np.ndarray:
            by_unit = "unit" in others
            return facts.by_unit(name, arm) if by_unit else facts.population[name].values[arm]

        values = {n + e: row(n + level + e)[place] for n in ("average", "effect") for e in _ENDS}
        values["reliable"] = ~np.isnan(values["effect_lower"]) & facts.is_reliable(arm, "effect")
        if facts.lead != "effect" and not others:
            names = [facts.lead + end for end in (*_ENDS, "_reliable")]
            values |= {name: facts.population[name].values[arm] for name in names}
        return {name: np.asarray(value) for name, value in values.items()}

    def _cell_pieces(self, labels: Mapping[str, pd.Index], arm: int) -> Iterator[Piece]:
        units, family = self._kept["unit"], self._cells.attrs.get("family")
        names = self._facts.interval_names if self.name == "effects" else schema.CELLS
        reliable, key = self._facts.is_reliable(arm, "effect"), opened_key(self._cells)
        blocks = units // self._cells.estimate.chunksizes["unit"][0]
        cuts = [0, *(np.flatnonzero(np.diff(blocks)) + 1).tolist(), len(units)]
        for first, last in itertools.pairwise(cuts):
            start, stop = int(units[first]), int(units[last - 1]) + 1
            stored = StoredRows(self._url, tuple(names), start, stop, (arm,), key)
            part, rows = {**labels, "unit": labels["unit"][first:last]}, units[first:last] - start
            yield partial(
                _cell_piece, part, stored, self._control, family, reliable, rows, self._kept["time"]
            )

    def dataframe(self) -> "dask.dataframe.DataFrame | Frame":
        if self.name not in _LARGE:
            return Frame(pd.concat([piece() for piece in self.pieces()], ignore_index=True))
        import dask.dataframe

        pieces = list(self.pieces())
        meta = pieces[0]().iloc[:0].copy()
        return dask.dataframe.from_map(operator.call, pieces, meta=meta, label=self.name)
