"""What each column goes through between a band's rows and a block.

Outcomes, levels, weights, covariates, moderators and clusters; propensities have their own file.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dcf.core.errors import InputError
from dcf.core.labels import counted, label_text, listing
from dcf.core.reduction import STACKED, Arrays, Sums
from dcf.core.trial import LARGEST_OUTCOME, UNASSIGNED, Axes, Feature, time_values
from dcf.ingest.columns import option_of, optional_names
from dcf.ingest.dictionaries import RowDecoder
from dcf.ingest.log import Remarks
from dcf.ingest.values.sentinels import Sentinels
from dcf.options.roles import TIME
from dcf.options.table import TableOptions


class Measure:
    """One variable of the trial: a reduction over the bands' rows, which then fills blocks."""

    def check(self, cells: Arrays) -> Sums:
        """Refuse one band's rows, or give what `conclude` needs of them. This runs on a worker.

        `cells` are the rows by role, with their "row" and their "unit" in the band.
        """
        return {}

    def conclude(self, axes: Axes, total: Sums) -> Axes:
        """`axes` with what this variable adds to them, given all bands' sums."""
        raise NotImplementedError

    def arrays(self, dense: Arrays) -> Arrays:
        """Fields of a Block, from each role's (units, times) array."""
        raise NotImplementedError


class ColumnMeasure(Measure):
    """One that the column of a `role` gives."""

    def __init__(self, rows: RowDecoder, role: str) -> None:
        self._rows, self._role, self._name = rows, role, rows.names[role]

    def _fault(self, value: float, row: int, rest: str) -> InputError:
        """The refusal of a value, in a sentence that `rest` goes on with."""
        what = "is blank" if np.isnan(value) else f"holds {value:g}"
        return InputError(f"Column {self._name!r} {what} in {self._rows.place(row)}{rest}")

    def _refuse(self, faulty: np.ndarray, values: np.ndarray, cells: Arrays, rest: str) -> None:
        if faulty.any():
            first = np.argmax(faulty)
            raise self._fault(values[first], cells["row"][first], rest)


class Outcomes(ColumnMeasure):
    def __init__(self, rows: RowDecoder) -> None:
        super().__init__(rows, "outcome")
        self._transform = rows.options.transform
        self._offset = 1.0 if self._transform == "log1p" else rows.options.log_offset
        self._sentinels = Sentinels(self._name, rows.declared["outcome"], rows.remarks)

    def check(self, cells: Arrays) -> Sums:
        outcome = cells["outcome"]
        if self._transform:
            rest = (
                f", where log(y + {self._offset:g}) is not defined. Give --transform log with a "
                "larger --log-offset, or list the value in --missing."
            )
            self._refuse(outcome + self._offset <= 0, outcome, cells, rest)
        return self._sentinels.look(outcome)

    def conclude(self, axes: Axes, total: Sums) -> Axes:
        if self._transform:
            self._rows.remarks.note(f"The outcome is log({self._name} + {self._offset:g}).")
        self._sentinels.conclude(total)
        return axes

    def arrays(self, dense: Arrays) -> Arrays:
        outcome = dense["outcome"]
        if self._transform == "log1p":
            return {"outcome": np.log1p(outcome)}
        return {"outcome": np.log(outcome + self._offset) if self._transform else outcome}


class Levels(ColumnMeasure):
    """The arms or the contexts. A level that only dropped rows had is not part of the trial."""

    def check(self, cells: Arrays) -> Sums:
        levels = range(len(self._rows.levels[self._role].labels))
        counts = [np.count_nonzero(cells[self._role] == level) for level in levels]
        return {"counts": np.array(counts, np.int64)}

    def conclude(self, axes: Axes, total: Sums) -> Axes:
        self.counts, coding = total["counts"], self._rows.levels[self._role]
        labels = coding.labels[self.counts > 0]
        if self._role == "treatment":
            return replace(axes, arms=labels, arm_codes=coding.codes)
        if not len(labels):
            raise InputError(f"Column {self._name!r} is blank throughout; --context '' ignores it.")
        return replace(axes, categories=labels)

    def arrays(self, dense: Arrays) -> Arrays:
        if self.counts.all():
            return {self._role: dense[self._role]}
        # The extra entry is where UNASSIGNED, being -1, lands.
        renumbered = np.append(np.cumsum(self.counts > 0) - 1, UNASSIGNED).astype(np.int8)
        return {self._role: renumbered[dense[self._role]]}


def _unit_values(unit: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each row, one of the values that its unit has; NaN if it has none."""
    given = ~np.isnan(values)
    by_unit = np.full(unit.max(initial=0) + 1, np.nan)
    by_unit[unit[given]] = values[given]
    return by_unit[unit]


def _at_every_time(values: np.ndarray) -> np.ndarray:
    """(units, times) values, of which each unit has one, with that one in its blanks too."""
    return np.repeat(np.fmax.reduce(values, axis=1, keepdims=True), values.shape[1], axis=1)


class Weights(ColumnMeasure):
    """Sampling weights. If no unit has two, one row of a unit is enough to give its weight."""

    _RULE = ". --weights needs a weight of 0 or more for each unit, or for each row with an arm."

    def check(self, cells: Arrays) -> Sums:
        weight, assigned = cells["weights"], cells["treatment"] != UNASSIGNED
        self._refuse(weight < 0, weight, cells, self._RULE)
        shared = _unit_values(cells["unit"], weight)
        self._refuse(assigned & np.isnan(shared), shared, cells, self._RULE)
        blanks = cells["row"][assigned & np.isnan(weight)]
        positive = (np.where(np.isnan(weight), shared, weight)[assigned] > 0).any()
        return {
            "varying_bands": int(((shared != weight) & ~np.isnan(weight)).any()),
            "positive_bands": int(positive),
            STACKED: {"first_blanks": blanks[:1].copy()},
        }

    def conclude(self, axes: Axes, total: Sums) -> Axes:
        self._by_unit, blanks = not total["varying_bands"], total[STACKED]["first_blanks"]
        if len(blanks) and not self._by_unit:
            raise self._fault(np.nan, blanks[0], self._RULE)
        if not total["positive_bands"]:
            raise InputError(
                f"Column {self._name!r} is 0 in every row with an arm. Name another column with "
                "--weights."
            )
        return replace(axes, has_weight=True, weight_column=self._rows.options.weights)

    def arrays(self, dense: Arrays) -> Arrays:
        return {"weight": _at_every_time(dense["weights"]) if self._by_unit else dense["weights"]}


def with_features(
    axes: Axes,
    stored: Sequence[Feature],
    same_as_time: Sequence[str],
    options: TableOptions,
    remarks: Remarks,
) -> Axes:
    """`axes` with these features, and with the roles that `options` give them."""
    timed = [Feature(name, None, by_time=time_values(axes.times)) for name in same_as_time]
    covariates, moderators = (
        tuple(dict.fromkeys(filter(None, names or ())))
        for names in (options.covariates, options.moderators)
    )
    if {*covariates, *moderators} - {TIME}:
        remarks.note(
            "Covariates and moderators must be measured before the arm is given: one that the "
            "arm can change biases the effect."
        )
    return replace(axes, features=(*timed, *stored), covariates=covariates, moderators=moderators)


class _FeatureMeasure(ColumnMeasure):
    """One covariate or moderator. If no unit has two values, its value holds at all its times."""

    def __init__(self, rows: RowDecoder, role: str) -> None:
        super().__init__(rows, role)
        self._levels = rows.features[role].levels
        self._sentinels = Sentinels(self._name, rows.declared[role], rows.remarks)

    def check(self, cells: Arrays) -> Sums:
        values, assigned = cells[self._role], cells["treatment"] != UNASSIGNED
        rest = ", which is too large. Correct it, or list it in --missing."
        self._refuse(np.abs(values) > LARGEST_OUTCOME, values, cells, rest)
        blank, shared = np.isnan(values), _unit_values(cells["unit"], values)
        if self._levels is None:
            seen = self._sentinels.look(values)
        else:
            positions = values[~blank].astype(np.intp)
            seen = {"counts": np.bincount(positions, minlength=len(self._levels.labels))}
        low, high = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
        return {
            "values": seen,
            "varying_bands": int(((shared != values) & ~blank).any()),
            "blank_rows": np.count_nonzero(blank & assigned),
            "rows_of_blank_units": np.count_nonzero(np.isnan(shared) & assigned),
            STACKED: {"low": [low], "high": [high]},
        }

    def conclude(self, axes: Axes, total: Sums) -> Axes:
        remarks, column = self._rows.remarks, f"Column {self._name!r}"
        low, high = min(total[STACKED]["low"]), max(total[STACKED]["high"])
        if low > high:
            raise InputError(
                f"{column} is blank in every row that has a unit and a time. Fill it in, or leave "
                f"it out of --{option_of(self._role)}."
            )
        # A mark such as 1 or blank says nothing of the unit's other rows.
        self._by_unit = low < high and not total["varying_bands"]
        if low == high:
            remarks.warn(f"{column} has only one value.")
        self._used, levels = np.zeros(0, bool), None
        if self._levels is None:
            self._sentinels.conclude(total["values"])
        else:
            self._used = total["values"]["counts"] > 0
            levels = tuple(map(label_text, self._levels.labels[self._used]))
        blank = int(total["rows_of_blank_units" if self._by_unit else "blank_rows"])
        remarks.note(
            f"{column} is {f'categorical ({listing(levels)})' if levels else 'numeric'}, "
            f"{'by unit' if self._by_unit else 'by row'}"
            + (f", and missing in {counted(blank, 'row')} with an arm." if blank else ".")
        )
        name = optional_names(self._rows.options)[self._role]
        return replace(axes, features=(*axes.features, Feature(name, len(axes.features), levels)))

    def values(self, dense: Arrays) -> np.ndarray:
        values = _at_every_time(dense[self._role]) if self._by_unit else dense[self._role]
        if self._used.all():
            return values
        renumbered = np.append(np.cumsum(self._used) - 1, np.nan)
        return renumbered[np.nan_to_num(values, nan=-1).astype(np.intp)]


class Features(Measure):
    def __init__(self, rows: RowDecoder) -> None:
        self._rows = rows
        self._columns = [_FeatureMeasure(rows, role) for role in rows.features]

    def check(self, cells: Arrays) -> Sums:
        return {position: column.check(cells) for position, column in enumerate(self._columns)}

    def conclude(self, axes: Axes, total: Sums) -> Axes:
        for position, column in enumerate(self._columns):
            axes = column.conclude(axes, total[position])
        rows = self._rows
        return with_features(axes, axes.features, rows.same_as_time, rows.options, rows.remarks)

    def arrays(self, dense: Arrays) -> Arrays:
        values = [column.values(dense) for column in self._columns]
        return {"features": np.stack(values, axis=-1)} if values else {}


def refuse_one_cluster(name: str, clusters: np.ndarray) -> None:
    if len(clusters) < 2:
        raise InputError(
            f"{name!r} puts every unit in one cluster, {listing(clusters)}, and an interval needs "
            "several. Name another column with --cluster, or leave it out."
        )


class Clusters(ColumnMeasure):
    """Each unit's cluster, which one of its rows is enough to give."""

    def check(self, cells: Arrays) -> Sums:
        place, labels = self._rows.place, self._rows.clusters.labels
        own = np.where(cells["cluster"] < 0, np.nan, cells["cluster"])
        shared = _unit_values(cells["unit"], own)
        rest = (
            ", and in that unit's other rows. --cluster needs a cluster for each unit: fill it in."
        )
        self._refuse(np.isnan(shared), shared, cells, rest)
        if (differs := (own != shared) & ~np.isnan(own)).any():
            i = int(np.argmax(differs))
            j = int(np.argmax((cells["unit"] == cells["unit"][i]) & (own == shared)))
            one, other = (
                f"{label_text(labels[int(own[k])])!r} in {place(cells['row'][k])}" for k in (i, j)
            )
            raise InputError(
                f"Column {self._name!r} gives one unit two clusters: {one} and {other}. A unit "
                "stays in one cluster. If ids repeat across clusters, give "
                f"--unit {self._name},{self._rows.options.unit}."
            )
        return {STACKED: np.unique(shared).astype(np.intp)}

    def conclude(self, axes: Axes, total: Sums) -> Axes:
        self._used = np.zeros(len(self._rows.clusters.labels), bool)
        self._used[total[STACKED]] = True
        clusters = self._rows.clusters.labels[self._used]
        refuse_one_cluster(self._name, clusters)
        self._rows.remarks.note(f"Column {self._name!r} makes {len(clusters):,} clusters.")
        return replace(axes, clusters=clusters, cluster_column=self._rows.options.cluster)

    def arrays(self, dense: Arrays) -> Arrays:
        renumbered = (np.cumsum(self._used) - 1).astype(np.int32)
        return {"cluster": renumbered[dense["cluster"].max(axis=1)]}
