"""Results as long tables, in pieces that can be made one at a time or as Dask partitions."""

import itertools
import math
import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from dcf import schema
from dcf.core.cells import Source, effect_interval
from dcf.core.errors import InputError, nearest
from dcf.core.reduction import Arrays
from dcf.effects.estimands import INTERVAL, TESTED, Variable
from dcf.effects.population import variables
from dcf.results.facts import Facts
from dcf.results.frames import Frame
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
_COLUMNS = {
    "estimand": "str",
    "term": "str",
    **dict.fromkeys(("estimate", "se", "lower", "upper", "p_value", "baseline"), "float64"),
    **dict.fromkeys(("units", "cells"), "int64"),
    "reliable": "bool",
}

Piece = Callable[[], pd.DataFrame]


def _stored(facts: Facts) -> list[Variable]:
    return [variable for variable in variables() if facts.has(variable.name)]


def _places(facts: Facts, arm: int) -> Iterator[tuple[str, str, tuple[int, ...]]]:
    """The name, the term and the place in the store of each of an arm's rows."""
    tested = [variable for variable in _stored(facts) if variable.parts == TESTED]
    for name in dict.fromkeys([facts.lead, *(each.name for each in tested if not each.over)]):
        yield name, "", (arm,)
    by_term = [variable for variable in tested if len(variable.over) == 1]
    # The moderators' coefficients come before the levels that spell them out.
    for variable in sorted(by_term, key=lambda variable: variable.over != ("term",)):
        terms = facts.names(variable.over[0])
        # Without moderators, the intercept is the effect over again.
        if len(terms) > 1 or facts.population.attrs.get("scale") == "ratio":
            yield from ((variable.name, term, (arm, k)) for k, term in enumerate(terms))


def _rows(facts: Facts, arm: int) -> Iterator[list[Any]]:
    """An arm's position, and then the `_COLUMNS`."""
    for name, term, place in _places(facts, arm):
        found = facts.quantity(name, *place)
        if name == "level_difference" and found.value == found.se == 0:
            continue  # The level that the others are compared with has no difference of its own.
        units, cells = float(facts.population.sizes["unit"]), facts.value("effect_cells", arm)
        of_treated = facts.design.on_treated and name != "effect"
        if of_treated:
            units, cells = facts.value("treated_units", arm), facts.value("treated_cells", arm)
        elif name == "effect_on_treated":
            cells = facts.population.basis_cells.values[arm, 0]
        baseline = facts.baseline(arm).value if name in (facts.lead, "ratio") else math.nan
        reliable = found.has_interval and facts.is_reliable(arm, None if of_treated else "effect")
        numbers = found.value, found.se, found.lower, found.upper, found.p, baseline
        yield [arm, name, term, *numbers, units, cells, reliable]


def effects_table(facts: Facts, arms: list[int]) -> pd.DataFrame:
    """Every tested estimand of these arms, a row each."""
    rows = [row for arm in arms for row in _rows(facts, arm)]
    table = pd.DataFrame(rows, columns=["arm", *_COLUMNS]).astype(_COLUMNS)
    return table.assign(arm=schema.labels(facts.population, "arm")[table.arm.tolist()])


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
    """One table, cut down to the `wanted` labels of each dimension. `url` is the cells'."""

    def __init__(
        self, name: str, wanted: Mapping[str, object], facts: Facts, cells: xr.Dataset, url: str
    ) -> None:
        if name not in _DIMS:
            known = ", ".join(_DIMS)
            raise InputError(f"There is no table {name!r}.{nearest(str(name), _DIMS)} Try {known}.")
        for dim, labels in wanted.items():
            if labels is not None and dim not in _DIMS[name]:
                raise InputError(f"The {name} table has no {dim}s to choose from. Try by-{dim}.")
        self.name, self._facts, self._cells, self._url = name, facts, cells, url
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

        values = {
            variable.name.removesuffix(level) + end: row(variable.name + end)[place]
            for variable in _stored(facts)
            if variable.exported and variable.over == tuple(others) and "_lower" in variable.parts
            for end in INTERVAL
        }
        values["reliable"] = ~np.isnan(values["effect_lower"]) & facts.is_reliable(arm, "effect")
        if facts.lead != "effect" and not others:
            names = [facts.lead + end for end in (*INTERVAL, "_reliable")]
            values |= {name: facts.population[name].values[arm] for name in names}
        return {name: np.asarray(value) for name, value in values.items()}

    def _cell_pieces(self, labels: Mapping[str, pd.Index], arm: int) -> Iterator[Piece]:
        units, times = self._kept["unit"], self._kept["time"]
        family = self._cells.attrs.get("family")
        names = self._facts.interval_names if self.name == "effects" else schema.CELLS
        reliable, key = self._facts.is_reliable(arm, "effect"), opened_key(self._cells)
        blocks = units // self._cells.estimate.chunksizes["unit"][0]
        cuts = [0, *(np.flatnonzero(np.diff(blocks)) + 1).tolist(), len(units)]
        for first, last in itertools.pairwise(cuts):
            start, stop = int(units[first]), int(units[last - 1]) + 1
            stored = StoredRows(self._url, tuple(names), start, stop, (arm,), key)
            part, rows = {**labels, "unit": labels["unit"][first:last]}, units[first:last] - start
            yield partial(_cell_piece, part, stored, self._control, family, reliable, rows, times)

    def dataframe(self) -> "dask.dataframe.DataFrame | Frame":
        if self.name not in _LARGE:
            return Frame(pd.concat([piece() for piece in self.pieces()], ignore_index=True))
        import dask.dataframe

        pieces = list(self.pieces())
        meta = pieces[0]().iloc[:0].copy()
        return dask.dataframe.from_map(operator.call, pieces, meta=meta, label=self.name)
