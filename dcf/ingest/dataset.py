"""Any xarray dataset with `outcome` and `treatment` over (unit, time), as a trial."""

import hashlib
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dcf import schema
from dcf.core.errors import InputError
from dcf.core.labels import label_text
from dcf.core.reduction import Arrays
from dcf.core.trial import MAX_ARMS, UNASSIGNED, Axes, Feature, time_values
from dcf.execution.executor import Executor
from dcf.execution.tasks import Blockwise, Part, Task, parts, read, shared, store_rows
from dcf.ingest.cells import Place, Recipe, inspect
from dcf.ingest.columns import holds, option_of
from dcf.ingest.features import named_once, refuse_one_cluster, remind_of_timing
from dcf.ingest.log import Remarks
from dcf.ingest.propensities import arm_one, fixed_probabilities, refuse_third_arm
from dcf.ingest.values.labels import dataset_coding
from dcf.ingest.variables import DIMS, REQUIRED, select
from dcf.options.roles import RoleOptions
from dcf.options.table import TableOptions
from dcf.schema.trial import OPTIONAL, arm_codes_of, has, roles_of, variables_of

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


def _inspect(part: Part, cells: Place, coded: list[str]) -> Arrays:
    return inspect(read(part), cells, coded)


def _canonical(recipe: Recipe, part: Part, cells: Place, own: Arrays) -> Arrays:
    return recipe.apply(read(part), cells) | own


def _tally(arrays: Arrays) -> Arrays:
    assigned = arrays["treatment"] != UNASSIGNED
    weight = arrays["weight"][assigned].sum() if "weight" in arrays else 1.0
    counts = np.bincount(arrays["treatment"][assigned], minlength=2 * MAX_ARMS)
    return {"counts": counts, "weight": np.asarray(weight)}


class Adopted:
    """A dataset that has been checked, in the form of a trial. Checking reads it."""

    def __init__(self, dataset: xr.Dataset, options: TableOptions, executor: Executor) -> None:
        self.remarks = Remarks()
        self._selection = selection = select(dataset, options)
        self._recipe, self._clusters = Recipe(), np.empty(0, np.int32)
        units, times = (schema.labels(selection.cells, dim) for dim in DIMS)
        self._rows = rows = store_rows(len(times))
        self._blocks = [
            (part, (units[index * rows : (index + 1) * rows], times))
            for index, part in enumerate(parts(selection.cells, [*selection.names], rows))
        ]
        coded = [role for role in selection.names if self._is_categorical(role)]
        seen = executor.map("check", [Task(_inspect, *block, coded) for block in self._blocks])
        if not any(block["has_outcome"] for block in seen):
            raise InputError("No cell of the dataset has an outcome.")
        found = {
            role: np.concatenate([block[role] for block in seen])
            for role in selection.names.keys() & seen[0].keys()
        }
        levels = {role: self._levels(role, found[role]) for role in coded}
        if not (self._recipe.codings["treatment"][1] >= 0).any():
            raise InputError("No cell of the dataset has a treatment.")
        rising = times.dtype == object or (times[1:] > times[:-1]).all()
        order: Any = dataset.attrs.get("time_order", "natural") if rising else "guessed"
        axes = Axes(units, times, levels["treatment"], levels.get("context"), time_order=order)
        axes = replace(axes, arm_codes=arm_codes_of(selection.cells))
        self.axes = self._with_clusters(self._with_features(axes, found, levels), found)
        self._settle_propensity_and_weights(executor)
        self.fingerprint = self._fingerprint(seen, levels)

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
        selection = self._selection
        features = [
            Feature(n, None, by_time=time_values(axes.times)) for n in selection.same_as_time
        ]
        for position, role in enumerate(r for r in selection.names if holds(r) == "feature"):
            name = selection.names[role]
            if not len(levels.get(role, found[role])):
                raise InputError(f"{name!r} has no value. Leave it out of --{option_of(role)}.")
            if role not in levels and found[role].dtype.kind in "Mm":
                self._recipe.origins[role] = found[role].min()
            named = tuple(map(label_text, levels[role])) if role in levels else None
            features.append(Feature(name, position, named))
        axes = replace(
            axes,
            features=tuple(features),
            covariates=named_once(selection.options.covariates),
            moderators=named_once(selection.options.moderators),
        )
        remind_of_timing(axes, self.remarks)
        return axes

    def _with_clusters(self, axes: Axes, found: Arrays) -> Axes:
        if "cluster" not in found:
            return axes
        name = self._selection.names["cluster"]
        ids = schema.labels(xr.Dataset(coords={"unit": found["cluster"]}), "unit")
        clusters, positions = np.unique(ids, return_inverse=True)
        refuse_one_cluster(name, clusters)
        self._clusters = positions.astype(np.int32)
        return replace(axes, clusters=clusters, cluster_column=name)

    def _settle_propensity_and_weights(self, executor: Executor) -> None:
        """Their checks need the arms, so they take a second pass."""
        options, names, axes = self._selection.options, self._selection.names, self.axes
        fixed = options.fixed_propensity is not None
        if options.propensity_of and not fixed and "propensity" not in names:
            raise InputError("--propensity-of needs a variable or a number: give --propensity.")
        if options.propensity_of == "arm1" and not fixed:
            refuse_third_arm(axes.arms)
            self._recipe.arm_one = arm_one(axes.arms, axes.arm_codes, options)
        if fixed or names.keys() & {"propensity", "available", "weights"}:
            tallies = executor.map("check", [task.then(_tally) for task in self._tasks()])
            counts = np.sum([tally["counts"] for tally in tallies], axis=0)[: len(axes.arms)]
            if not any(tally["weight"] for tally in tallies):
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

    def _fingerprint(self, seen: list[Arrays], levels: Arrays) -> str:
        labels = (self.axes.units, self.axes.times, *(levels[role] for role in sorted(levels)))
        described = repr([[*map(label_text, axis)] for axis in labels])
        described += schema.trial_frame(self.axes).attrs.get("columns", "")
        digests = b"".join(block["digest"].tobytes() for block in seen)
        return hashlib.sha256(digests + described.encode()).hexdigest()

    def _tasks(self) -> list[Task]:
        recipe, tasks = shared(self._recipe), []
        for index, block in enumerate(self._blocks):
            clusters = self._clusters[index * self._rows :][: self._rows]
            own = {} if self.axes.clusters is None else {"cluster": clusters}
            tasks.append(Task(_canonical, recipe, *block, own))
        return tasks

    def blockwise(self) -> Blockwise:
        declared = variables_of(self.axes)
        frame = schema.trial_frame(self.axes)
        return Blockwise("trial", frame, declared, self._rows, self._tasks())
