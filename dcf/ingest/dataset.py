"""Any xarray dataset with `outcome` and `treatment` over (unit, time), as a trial."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dcf import schema
from dcf.core.errors import InputError
from dcf.core.labels import label_text
from dcf.core.reduction import STACKED, Arrays, Reduction, Sums, add
from dcf.core.trial import LARGEST_OUTCOME, MAX_ARMS, UNASSIGNED, Axes, Feature
from dcf.execution.executor import Executor
from dcf.execution.tasks import Blockwise, Part, Task, parts, read, shared, store_rows
from dcf.ingest.columns import holds, option_of
from dcf.ingest.log import Remarks
from dcf.ingest.measures import refuse_one_cluster, with_features
from dcf.ingest.propensities import arm_one, fixed_probabilities, refuse_third_arm
from dcf.ingest.values.labels import MAX_SPELLINGS, dataset_coding
from dcf.ingest.variables import DIMS, REQUIRED, select
from dcf.options.roles import RoleOptions
from dcf.options.table import TableOptions
from dcf.schema.trial import OPTIONAL, arm_codes_of, has, roles_of

_CellLabels = Sequence[np.ndarray]
"""The labels of a block's units, and of its times."""
_VARIABLES = {*REQUIRED, *filter(None, (column.variable for column in OPTIONAL.values()))}


def is_trial(source: object, options: TableOptions | None = None) -> bool:
    """Whether this needs no reading: it has a trial's form, and all that `options` name."""
    if not isinstance(source, xr.Dataset) or not {*REQUIRED, "arm"} <= set(source.variables):
        return False
    in_form = "available" not in source and all(
        has(source, name) and source[name].dtype == schema.TRIAL[name].dtype
        for name in _VARIABLES & set(source.variables)
    )
    return in_form and (options is None or holds_all(source, options))


def holds_all(trial: xr.Dataset, options: TableOptions) -> bool:
    """Whether `options` only choose among the columns that `trial` was read with."""
    given = {name for name, value in options.changed().items() if value != name}
    if not given <= RoleOptions.model_fields.keys():
        return False
    try:
        roles_of(schema.axes_of(trial), options)
    except InputError:
        return False
    return True


def _refuse(faulty: np.ndarray, values: np.ndarray, cells: _CellLabels, rule: str) -> None:
    if faulty.any():
        i, t = np.argwhere(faulty)[0]
        place = f"unit {label_text(cells[0][i])}, time {label_text(cells[1][t])}"
        raise InputError(f"The dataset holds {values[i, t]} at {place}, but {rule}.")


def _objects_for_text(values: np.ndarray) -> np.ndarray:
    return values.astype(object) if values.dtype.kind in "UST" else values


def _cluster_of_each_unit(values: np.ndarray, cells: _CellLabels) -> np.ndarray:
    values = _objects_for_text(values)
    given = ~pd.isna(values)
    if values.dtype == object:
        given[given] = values[given] != ""
    first = values[np.arange(len(values)), given.argmax(axis=1)]
    rule = "--cluster needs one cluster for each unit"
    _refuse(~given.any(axis=1, keepdims=True), values, cells, rule)
    _refuse(np.where(given, values, first[:, None]) != first[:, None], values, cells, rule)
    return first


def _inspect(part: Part, cells: _CellLabels, coded: Sequence[str]) -> Sums:
    """Refuse bad outcomes; give a digest, and by role what the whole dataset must agree on.

    That is the distinct values of the `coded` roles, the least of any other feature, and the
    cluster of each unit.
    """
    arrays = read(part)
    digest, found = hashlib.sha256(), {}
    outcome = arrays["outcome"].astype(np.float64)
    _refuse(np.abs(outcome) > LARGEST_OUTCOME, outcome, cells, "an outcome must be finite or NaN")
    for role, values in arrays.items():
        flat = values.ravel()
        digest.update(flat.tobytes() if flat.dtype.kind in "fiub" else repr(flat.tolist()).encode())
        if role in coded:
            found[role] = np.asarray(pd.unique(_objects_for_text(flat)))[: MAX_SPELLINGS + 1]
        elif role == "cluster":
            found[role] = _cluster_of_each_unit(values, cells)
        elif holds(role) == "feature":
            if values.dtype.kind == "f":
                rule = "a covariate or a moderator must be finite or NaN"
                _refuse(np.abs(values.astype(np.float64)) > LARGEST_OUTCOME, values, cells, rule)
            given = flat[~pd.isna(flat)]
            found[role] = given.min(keepdims=True) if len(given) else given
    return {
        "outcomes": np.count_nonzero(~np.isnan(outcome)),
        STACKED: {"found": found, "digests": np.frombuffer(digest.digest(), np.uint8)},
    }


@dataclass
class _Recipe:
    """How a dataset's variables, by role, become a Block's."""

    codings: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    """By role, the distinct values and the position of each among the levels."""
    origins: Arrays = field(default_factory=dict)
    """For each feature that holds dates, the earliest."""
    arm_one: int | None = None
    """The arm whose probability the propensity is, if not the arm given."""
    probabilities: np.ndarray | None = None
    """(arms,) if one number stands for the propensity."""

    def block(self, part: Part, cells: _CellLabels, clusters: np.ndarray | None) -> Arrays:
        arrays = read(part)
        out: Arrays = {"outcome": arrays["outcome"].astype(np.float64)}
        out |= {role: self._coded(role, arrays) for role in arrays if holds(role) == "level"}
        if (available := arrays.get("available")) is not None:
            odd = (available != 0) & (available != 1) & (available == available)
            _refuse(odd, available, cells, "availability must be 0 or 1")
            out["treatment"][available != 1] = UNASSIGNED
        if self.probabilities is not None:
            out["propensity"] = np.append(self.probabilities, np.nan)[out["treatment"]]
        elif "propensity" in arrays:
            out["propensity"] = self._propensity(arrays["propensity"], out, cells)
        if features := [self._feature(role, arrays) for role in arrays if holds(role) == "feature"]:
            out["features"] = np.stack(features, axis=-1)
        if "weights" in arrays:
            out["weight"] = weight = arrays["weights"].astype(np.float64)
            wrong = (out["treatment"] >= 0) & ~(np.isfinite(weight) & (weight >= 0))
            _refuse(wrong, weight, cells, "a cell with an arm needs a finite weight of 0 or more")
        if clusters is not None:
            out["cluster"] = clusters
        return out

    def _coded(self, role: str, arrays: Arrays) -> np.ndarray:
        values, codes = self.codings[role]
        places = pd.Index(values).get_indexer(pd.Index(arrays[role].ravel()))
        return np.append(codes, UNASSIGNED).astype(np.int8)[places].reshape(arrays[role].shape)

    def _propensity(self, written: np.ndarray, out: Arrays, cells: _CellLabels) -> np.ndarray:
        given = written.astype(np.float64)
        if self.arm_one is not None:
            given = np.where(out["treatment"] == self.arm_one, given, 1 - given)
        used = (out["treatment"] >= 0) & ~np.isnan(out["outcome"])
        rule = "the propensity of the arm given must be in (0, 1]"
        _refuse(used & ~((given > 0) & (given <= 1)), written, cells, rule)
        return given

    def _feature(self, role: str, arrays: Arrays) -> np.ndarray:
        if role in self.codings:
            positions = self._coded(role, arrays)
            return np.where(positions < 0, np.nan, positions)
        if role in self.origins:
            return (arrays[role] - self.origins[role]) / np.timedelta64(1, "D")
        return arrays[role].astype(np.float64)


def _tally(arrays: Arrays) -> Sums:
    assigned = arrays["treatment"] != UNASSIGNED
    weight = arrays["weight"][assigned].sum() if "weight" in arrays else 1.0
    counts = np.bincount(arrays["treatment"][assigned], minlength=2 * MAX_ARMS)
    return {"counts": counts, "weight": np.asarray(weight)}


class ScannedDataset:
    """A dataset that has been checked, in the form of a trial. Checking reads it."""

    def __init__(self, dataset: xr.Dataset, options: TableOptions) -> None:
        self.remarks = Remarks()
        self._selection = selection = select(dataset, options)
        self._recipe, self._clusters = _Recipe(), np.empty(0, np.int32)
        units, times = (schema.labels(selection.cells, dim) for dim in DIMS)
        self._rows = rows = store_rows(len(times))
        self._blocks = [
            (part, (units[index * rows : (index + 1) * rows], times))
            for index, part in enumerate(parts(selection.cells, [*selection.names], rows))
        ]
        coded = [role for role in selection.names if self._is_categorical(role)]
        inspections = [Task(_inspect, *block, coded) for block in self._blocks]
        total = add(Executor().map("check", inspections))
        if not total["outcomes"]:
            raise InputError("No cell of the dataset has an outcome.")
        found = total[STACKED]["found"]
        levels = {role: self._levels(role, found[role]) for role in coded}
        if not (self._recipe.codings["treatment"][1] >= 0).any():
            raise InputError("No cell of the dataset has a treatment.")
        rising = times.dtype == object or (times[1:] > times[:-1]).all()
        order: Any = dataset.attrs.get("time_order", "natural") if rising else "guessed"
        axes = Axes(units, times, levels["treatment"], levels.get("context"), time_order=order)
        axes = replace(axes, arm_codes=arm_codes_of(selection.cells))
        self.axes = self._with_clusters(self._with_features(axes, found, levels), found)
        self._settle_propensity_and_weights()
        self.fingerprint = self._fingerprint(total[STACKED]["digests"], levels)

    def _is_categorical(self, role: str) -> bool:
        feature = holds(role) == "feature" and self._selection.declared[role].categorical
        return feature or holds(role) == "level"

    def _levels(self, role: str, values: np.ndarray) -> np.ndarray:
        """The labels of a variable's levels. The recipe learns the code of each distinct value."""
        selection, name = self._selection, self._selection.names[role]
        marked = schema.CODES in selection.cells[role].attrs
        values = np.asarray(pd.unique(values))
        values = values[~pd.isna(values)]
        if holds(role) == "feature":
            values = values[values != UNASSIGNED] if marked else values
        else:
            coordinate = schema.TRIAL[role].attrs[schema.CODES]
            if coordinate in selection.cells.coords and values.dtype.kind in "iuf":
                known = schema.labels(selection.cells, coordinate)
                as_codes = np.isin(values, np.arange(UNASSIGNED, len(known))).all()
                if as_codes and (marked or not set(values.tolist()) <= set(known.tolist())):
                    self._recipe.codings[role] = values, values.astype(np.int8)
                    return known
            if marked:
                raise InputError(
                    f"{name!r} holds positions in the {coordinate!r} coordinate, which is missing "
                    "or too short. Keep that coordinate, or replace the positions by labels."
                )
        declared = selection.declared[role]
        coding = dataset_coding(values, name, option_of(role), declared)
        self._recipe.codings[role] = values, coding.positions
        return coding.labels

    def _with_features(self, axes: Axes, found: Arrays, levels: Arrays) -> Axes:
        selection, features = self._selection, []
        for position, role in enumerate(r for r in selection.names if holds(r) == "feature"):
            name = selection.names[role]
            if not len(levels.get(role, found[role])):
                raise InputError(f"{name!r} has no value. Leave it out of --{option_of(role)}.")
            if role not in levels and found[role].dtype.kind in "Mm":
                self._recipe.origins[role] = found[role].min()
            named = tuple(map(label_text, levels[role])) if role in levels else None
            features.append(Feature(name, position, named))
        return with_features(
            axes, features, selection.same_as_time, selection.options, self.remarks
        )

    def _with_clusters(self, axes: Axes, found: Arrays) -> Axes:
        if "cluster" not in found:
            return axes
        name = self._selection.names["cluster"]
        ids = schema.labels(xr.Dataset(coords={"unit": found["cluster"]}), "unit")
        clusters, positions = np.unique(ids, return_inverse=True)
        refuse_one_cluster(name, clusters)
        self._clusters = positions.astype(np.int32)
        return replace(axes, clusters=clusters, cluster_column=name)

    def _settle_propensity_and_weights(self) -> None:
        """Their checks need the arms, so they take a second pass."""
        options, names, axes = self._selection.options, self._selection.names, self.axes
        fixed = options.fixed_propensity is not None
        if options.propensity_of and not fixed and "propensity" not in names:
            raise InputError("--propensity-of needs a variable or a number: give --propensity.")
        if options.propensity_of == "arm1" and not fixed:
            refuse_third_arm(axes.arms)
            self._recipe.arm_one = arm_one(axes.arms, axes.arm_codes, options)
        if fixed or names.keys() & {"propensity", "available", "weights"}:
            tally: Sums = Executor().reduce(Reduction("check", _tally), self._tasks())
            counts = tally["counts"][: len(axes.arms)]
            if not tally["weight"]:
                raise InputError(f"{names['weights']!r} is 0 in every cell with an arm.")
            if fixed:
                probabilities = fixed_probabilities(axes, counts, options, self.remarks)
                self._recipe = replace(self._recipe, probabilities=probabilities)
        self.axes = replace(
            axes,
            has_propensity=fixed or "propensity" in names,
            has_weight="weights" in names,
            weight_column=names.get("weights"),
        )

    def _fingerprint(self, digests: np.ndarray, levels: Arrays) -> str:
        labels = (self.axes.units, self.axes.times, *(levels[role] for role in sorted(levels)))
        described = repr([[*map(label_text, axis)] for axis in labels])
        described += schema.trial_frame(self.axes).attrs.get("columns", "")
        return hashlib.sha256(digests.tobytes() + described.encode()).hexdigest()

    def _tasks(self) -> list[Task]:
        recipe, tasks = shared(self._recipe), []
        for index, block in enumerate(self._blocks):
            clusters = self._clusters[index * self._rows :][: self._rows]
            own = None if self.axes.clusters is None else clusters
            tasks.append(Task(_Recipe.block, recipe, *block, own))
        return tasks

    def blockwise(self) -> Blockwise:
        return Blockwise.of_trial(self.axes, self._rows, self._tasks())
