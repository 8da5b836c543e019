"""Covariates, moderators and clusters, between a grid's rows and a block."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dcf.core.errors import InputError
from dcf.core.labels import counted, label_text, listing
from dcf.core.trial import LARGEST_OUTCOME, UNASSIGNED, Axes, Feature, time_values
from dcf.ingest.columns import option_of, optional_names
from dcf.ingest.log import Remarks
from dcf.ingest.measures import Measure, at_every_time, unit_values
from dcf.ingest.rows import Rows
from dcf.ingest.scratch import Arrays
from dcf.ingest.values.sentinels import Sentinels
from dcf.options.roles import TIME


def named_once(names: tuple[str, ...] | None) -> tuple[str, ...]:
    return tuple(dict.fromkeys(filter(None, names or ())))


def remind_of_timing(axes: Axes, remarks: Remarks) -> None:
    if {*axes.covariates, *axes.moderators} - {TIME}:
        remarks.note(
            "Covariates and moderators must be measured before the arm is given: one that the "
            "arm can change biases the effect."
        )


class _Found(NamedTuple):
    """In one band's values of a covariate or moderator."""

    values: Any
    """The levels that are used, or what Sentinels saw."""
    low: float
    high: float
    by_unit: bool
    blank_rows: int
    rows_of_blank_units: int


class _Column:
    """One covariate or moderator. If no unit has two values, its value holds at all its times."""

    def __init__(self, rows: Rows, role: str) -> None:
        self._rows, self._role, self._name = rows, role, rows.names[role]
        self._levels = rows.features[role].levels
        self._used = np.zeros(0 if self._levels is None else len(self._levels.labels), bool)
        self._sentinels = Sentinels(self._name, rows.declared[role], rows.remarks)
        self._low, self._high = np.inf, -np.inf
        self._by_unit = True
        self._blank_rows = self._rows_of_blank_units = 0

    def check(self, cells: Arrays) -> _Found:
        values, assigned = cells[self._role], cells["treatment"] != UNASSIGNED
        if (huge := np.abs(values) > LARGEST_OUTCOME).any():
            raise InputError(
                f"Column {self._name!r} holds {values[huge][0]:g} in "
                f"{self._rows.place(int(cells['row'][huge][0]))}, which is too large. Correct it, "
                "or list it in --missing."
            )
        blank, shared = np.isnan(values), unit_values(cells["unit"], values)
        return _Found(
            self._sentinels.look(values)
            if self._levels is None
            else np.flatnonzero(np.bincount(values[~blank].astype(np.intp))),
            np.fmin.reduce(values, initial=np.inf),
            np.fmax.reduce(values, initial=-np.inf),
            bool(((shared == values) | blank).all()),
            int((blank & assigned).sum()),
            int((np.isnan(shared) & assigned).sum()),
        )

    def add(self, found: _Found) -> None:
        if self._levels is None:
            self._sentinels.add(*found.values)
        else:
            self._used[found.values] = True
        self._low, self._high = min(self._low, found.low), max(self._high, found.high)
        self._by_unit &= found.by_unit
        self._blank_rows += found.blank_rows
        self._rows_of_blank_units += found.rows_of_blank_units

    def conclude(self, name: str, position: int) -> Feature:
        remarks, column = self._rows.remarks, f"Column {self._name!r}"
        if self._low > self._high:
            raise InputError(
                f"{column} is blank in every row that has a unit and a time. Fill it in, or leave "
                f"it out of --{option_of(self._role)}."
            )
        if self._low == self._high:
            # A mark such as 1 or blank says nothing of the unit's other rows.
            self._by_unit = False
            remarks.warn(f"{column} has only one value.")
        self._sentinels.conclude()
        levels = None
        if self._levels is not None:
            levels = tuple(map(label_text, self._levels.labels[self._used]))
        blank = self._rows_of_blank_units if self._by_unit else self._blank_rows
        remarks.note(
            f"{column} is {f'categorical ({listing(levels)})' if levels else 'numeric'}, "
            f"{'by unit' if self._by_unit else 'by row'}"
            + (f", and missing in {counted(blank, 'row')} with an arm." if blank else ".")
        )
        return Feature(name, position, levels)

    def values(self, dense: Arrays) -> np.ndarray:
        values = at_every_time(dense[self._role]) if self._by_unit else dense[self._role]
        if self._used.all():
            return values
        renumbered = np.append(np.cumsum(self._used) - 1, np.nan)
        return renumbered[np.nan_to_num(values, nan=-1).astype(np.intp)]


class Features(Measure):
    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        names = optional_names(rows.options)
        self._columns = {names[role]: _Column(rows, role) for role in rows.features}

    def check(self, cells: Arrays) -> Any:
        return [column.check(cells) for column in self._columns.values()]

    def add(self, found: Any) -> None:
        for column, its_own in zip(self._columns.values(), found, strict=True):
            column.add(its_own)

    def conclude(self, axes: Axes) -> Axes:
        rows, times = self._rows, time_values(axes.times)
        stored = [c.conclude(name, i) for i, (name, c) in enumerate(self._columns.items())]
        axes = replace(
            axes,
            features=(*(Feature(name, None, by_time=times) for name in rows.same_as_time), *stored),
            covariates=named_once(rows.options.covariates),
            moderators=named_once(rows.options.moderators),
        )
        remind_of_timing(axes, rows.remarks)
        return axes

    def arrays(self, dense: Arrays) -> Arrays:
        values = [column.values(dense) for column in self._columns.values()]
        return {"features": np.stack(values, axis=-1)} if values else {}


def refuse_one_cluster(name: str, clusters: np.ndarray) -> None:
    if len(clusters) < 2:
        raise InputError(
            f"{name!r} puts every unit in one cluster, {listing(clusters)}, and an interval needs "
            "several. Name another column with --cluster, or leave it out."
        )


class Clusters(Measure):
    """Each unit's cluster, which one of its rows is enough to give."""

    def __init__(self, rows: Rows) -> None:
        self._rows, self._name = rows, rows.names["cluster"]
        self._used = np.zeros(len(rows.clusters.labels), bool)

    def check(self, cells: Arrays) -> Any:
        place, labels = self._rows.place, self._rows.clusters.labels
        own = np.where(cells["cluster"] < 0, np.nan, cells["cluster"])
        shared = unit_values(cells["unit"], own)
        if (none := np.isnan(shared)).any():
            raise InputError(
                f"Column {self._name!r} is blank in {place(int(cells['row'][none][0]))}, and in "
                "that unit's other rows. --cluster needs a cluster for each unit: fill it in."
            )
        if (differs := (own != shared) & ~np.isnan(own)).any():
            i = int(np.argmax(differs))
            j = int(np.argmax((cells["unit"] == cells["unit"][i]) & (own == shared)))
            one, other = (
                f"{label_text(labels[int(own[k])])!r} in {place(int(cells['row'][k]))}"
                for k in (i, j)
            )
            raise InputError(
                f"Column {self._name!r} gives one unit two clusters: {one} and {other}. A unit "
                "stays in one cluster. If ids repeat across clusters, give "
                f"--unit {self._name},{self._rows.options.unit}."
            )
        return np.unique(shared).astype(np.intp)

    def add(self, found: Any) -> None:
        self._used[found] = True

    def conclude(self, axes: Axes) -> Axes:
        clusters = self._rows.clusters.labels[self._used]
        refuse_one_cluster(self._name, clusters)
        self._rows.remarks.note(f"Column {self._name!r} makes {len(clusters):,} clusters.")
        return replace(axes, clusters=clusters, cluster_column=self._rows.options.cluster)

    def arrays(self, dense: Arrays) -> Arrays:
        renumbered = (np.cumsum(self._used) - 1).astype(np.int32)
        return {"cluster": renumbered[dense["cluster"].max(axis=1)]}
