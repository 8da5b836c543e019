"""Any xarray dataset with `outcome` and `treatment` over (unit, time), as a trial."""

import hashlib
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dcf import schema
from dcf.errors import InputError, nearest
from dcf.ingest.values.labels import arm_codes
from dcf.labels import label_text
from dcf.options.base import flag
from dcf.options.table import TableOptions
from dcf.stages.blocks import Part, parts, read
from dcf.stages.sizing import store_rows
from dcf.stages.tasks import Arrays, Blockwise, Runner, Task
from dcf.trial import LARGEST_OUTCOME, UNASSIGNED, Axes

_DIMS = ("unit", "time")
_REQUIRED = ("outcome", "treatment")
_OPTIONAL = ("available", "propensity", "context")
_CODED = {"treatment": "arm", "context": "category"}
_MOST_DISTINCT = 1025


def is_trial(source: object) -> bool:
    """Whether this is a dataset in the form that dcf gives a trial, so that it needs no reading."""
    if not isinstance(source, xr.Dataset) or not {*_REQUIRED, "arm"} <= set(source.variables):
        return False
    present = [name for name in (*_REQUIRED, "propensity", "context") if name in source]
    return "available" not in source and all(
        (source[name].dims, source[name].dtype) == (_DIMS, schema.TRIAL[name].dtype)
        and (name not in _CODED or schema.CODES in source[name].attrs)
        for name in present
    )


def _select(dataset: xr.Dataset, options: TableOptions) -> xr.Dataset:
    """The variables that the options name, under their own names, over (unit, time)."""
    given = options.changed()
    if foreign := [name for name in given if name not in (*_DIMS, *_REQUIRED, *_OPTIONAL)]:
        raise InputError(f"{flag(foreign[0])} is for reading tables, and the input is a dataset.")
    names = {role: given.get(role, role) for role in (*_DIMS, *_REQUIRED, *_OPTIONAL)}
    for role, name in names.items():
        known = [*map(str, dataset.dims if role in _DIMS else dataset.variables)]
        if name not in known and name and (role in given or role not in _OPTIONAL):
            kind = "dimension" if role in _DIMS else "variable"
            raise InputError(
                f"The dataset has no {kind} {name!r}.{nearest(name, known)} Name the one that "
                f"holds the {role} with {flag(role)}."
            )
    dims = names["unit"], names["time"]
    selected = xr.Dataset(attrs=dataset.attrs)
    for role in (*_REQUIRED, *_OPTIONAL):
        if names[role] in dataset.variables:
            variable = dataset.variables[names[role]]
            if not set(variable.dims) <= set(dims):
                raise InputError(
                    f"{names[role]!r} is over {variable.dims}; it must be over {dims}."
                )
            full = variable.set_dims({dim: dataset.sizes[dim] for dim in dims})
            selected[role] = _DIMS, full.data, variable.attrs
    for role in ("outcome", "propensity", "available"):
        if role in selected and selected[role].dtype.kind not in "fiub":
            raise InputError(f"{names[role]!r} must hold numbers, not {selected[role].dtype}.")
    for role, dim in zip(_DIMS, dims, strict=True):
        selected.coords[role] = _axis(dataset, dim)
    return selected.assign_coords(
        {c: dataset[c].values for c in _CODED.values() if c in dataset.dims}
    )


def _axis(dataset: xr.Dataset, dim: str) -> np.ndarray:
    index = dataset.get_index(dim)
    if not len(index):
        raise InputError(f"The dataset is empty: its {dim!r} dimension has no entries.")
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        index = index.tz_convert(None)
    if index.has_duplicates or index.to_flat_index().hasnans:
        fault = index[index.duplicated() | index.to_flat_index().isna()][0]
        raise InputError(f"The {dim!r} label {fault} is repeated or missing. Give each its own.")
    return schema.labels(xr.Dataset(coords={dim: index.to_numpy()}), dim)


def _refuse(faulty: np.ndarray, values: np.ndarray, cells: Sequence[np.ndarray], rule: str) -> None:
    if faulty.any():
        i, t = np.argwhere(faulty)[0]
        place = f"unit {label_text(cells[0][i])}, time {label_text(cells[1][t])}"
        raise InputError(f"The dataset holds {values[i, t]} at {place}, but {rule}.")


def _inspect(part: Part, *cells: np.ndarray) -> Arrays:
    """Refuse bad outcomes; give the distinct levels and a digest of the block."""
    arrays, digest, found = read(part), hashlib.sha256(), {}
    outcome = arrays["outcome"].astype(np.float64)
    _refuse(np.abs(outcome) > LARGEST_OUTCOME, outcome, cells, "an outcome must be finite or NaN")
    for name, values in arrays.items():
        flat = values.ravel()
        digest.update(flat.tobytes() if flat.dtype.kind in "fiub" else repr(flat.tolist()).encode())
        if name in _CODED:
            found[name] = np.asarray(
                pd.unique(flat.astype(object) if flat.dtype.kind in "UST" else flat)
            )[:_MOST_DISTINCT]
    found["has_outcome"] = np.asarray(not np.isnan(outcome).all())
    return {**found, "digest": np.frombuffer(digest.digest(), np.uint8)}


Coding = tuple[np.ndarray, np.ndarray]
"""Distinct values, and the code of each."""


def _canonical(codings: dict[str, Coding], part: Part, *cells: np.ndarray) -> Arrays:
    arrays = read(part)
    out: Arrays = {
        name: arrays[name].astype(np.float64)
        for name in ("outcome", "propensity")
        if name in arrays
    }
    for name, (values, codes) in codings.items():
        places = pd.Index(values).get_indexer(pd.Index(arrays[name].ravel()))
        out[name] = np.append(codes, UNASSIGNED).astype(np.int8)[places].reshape(arrays[name].shape)
    if (available := arrays.get("available")) is not None:
        odd = (available != 0) & (available != 1) & (available == available)
        _refuse(odd, available, cells, "availability must be 0 or 1")
        out["treatment"][available != 1] = UNASSIGNED
    if (propensity := out.get("propensity")) is not None:
        used = (out["treatment"] >= 0) & ~np.isnan(out["outcome"])
        rule = "the propensity of the arm given must be in (0, 1]"
        _refuse(used & ~((propensity > 0) & (propensity <= 1)), propensity, cells, rule)
    return out


def _nothing(_: Arrays) -> Arrays:
    return {}


class Adopted:
    """A dataset that has been checked, in the form of a trial. Checking reads it."""

    def __init__(self, dataset: xr.Dataset, options: TableOptions, runner: Runner) -> None:
        self._dataset = selected = _select(dataset, options)
        units, times = (schema.labels(selected, dim) for dim in _DIMS)
        self._rows = rows = store_rows(len(times))
        self._blocks = [
            (part, units[index * rows : (index + 1) * rows], times)
            for index, part in enumerate(parts(selected, [*map(str, selected.data_vars)], rows))
        ]
        seen = runner.results("check", [Task(_inspect, *block) for block in self._blocks])
        if not any(block["has_outcome"] for block in seen):
            raise InputError("No cell of the dataset has an outcome.")
        levels, self._codings = {}, {}
        for name in _CODED.keys() & seen[0].keys():
            values = np.asarray(pd.unique(np.concatenate([block[name] for block in seen])))
            values = values[~pd.isna(values)]
            levels[name], codes = self._levels(name, values)
            self._codings[name] = values, codes
        if not (self._codings["treatment"][1] >= 0).any():
            raise InputError("No cell of the dataset has a treatment.")
        rising = times.dtype == object or (times[1:] > times[:-1]).all()
        order: Any = selected.attrs.get("time_order", "natural") if rising else "guessed"
        self.axes = Axes(
            units,
            times,
            levels["treatment"],
            levels.get("context"),
            "propensity" in selected,
            order,
        )
        if "propensity" in selected or "available" in selected:
            runner.results("check", [task.then(_nothing) for task in self._tasks()])
        labelled = repr(
            [
                [*map(label_text, a)]
                for a in (units, times, *map(levels.__getitem__, sorted(levels)))
            ]
        )
        digests = b"".join(block["digest"].tobytes() for block in seen)
        self.fingerprint = hashlib.sha256(digests + labelled.encode()).hexdigest()

    def _levels(self, name: str, values: np.ndarray) -> Coding:
        """The labels of a variable's levels, and the code of each distinct value."""
        coordinate, marked = _CODED[name], schema.CODES in self._dataset[name].attrs
        if coordinate in self._dataset.coords and values.dtype.kind in "iuf":
            known = schema.labels(self._dataset, coordinate)
            as_codes = np.isin(values, np.arange(UNASSIGNED, len(known))).all()
            if as_codes and (marked or not set(values.tolist()) <= set(known.tolist())):
                return known, values.astype(np.int8)
        if marked:
            raise InputError(
                f"{name!r} holds positions in the {coordinate!r} coordinate, which is missing or "
                "too short. Keep that coordinate, or replace the positions by labels."
            )
        return arm_codes(values)

    def _tasks(self) -> list[Task]:
        return [Task(partial(_canonical, self._codings), *block) for block in self._blocks]

    def blockwise(self) -> Blockwise:
        names = [name for name in schema.TRIAL if name in self._dataset]
        declared = {name: schema.TRIAL[name] for name in names}
        return Blockwise(
            "trial", schema.trial_frame(self.axes), declared, self._rows, self._tasks()
        )
