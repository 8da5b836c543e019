"""Which of a dataset's variables play which role."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dcf import schema
from dcf.core.errors import InputError, nearest
from dcf.core.labels import label_text
from dcf.core.trial import Feature
from dcf.ingest.columns import holds, option_of, optional_names, refuse_second_role
from dcf.ingest.formats.frames import from_series
from dcf.ingest.values.text import Declaration, as_text
from dcf.options.base import flag
from dcf.options.roles import RoleOptions
from dcf.options.table import PROPENSITY_OPTIONS, TableOptions
from dcf.schema.trial import OPTIONAL, columns_of, has

DIMS = ("unit", "time")
REQUIRED = ("outcome", "treatment")
_FOR_DATASETS = {*DIMS, *REQUIRED, *OPTIONAL, *PROPENSITY_OPTIONS, "control"}


@dataclass
class Selection:
    """A dataset's variables by role, each over (unit, time)."""

    options: TableOptions
    """The user's, and where those are unset, the roles that a trial remembers."""
    cells: xr.Dataset
    names: dict[str, str] = field(default_factory=dict)
    declared: dict[str, Declaration] = field(default_factory=dict)
    same_as_time: list[str] = field(default_factory=list)
    """The features that are the time dimension."""


def select(dataset: xr.Dataset, options: TableOptions) -> Selection:
    given = options.changed()
    if foreign := [name for name in given if name not in _FOR_DATASETS]:
        raise InputError(f"{flag(foreign[0])} is for reading tables, and the input is a dataset.")
    dims = options.unit, options.time
    for role, dim in zip(DIMS, dims, strict=True):
        _require(dim, [*map(str, dataset.dims)], role, "dimension")
    held = columns_of(dataset)
    selection = Selection(_with_remembered(options, held), xr.Dataset(attrs=dataset.attrs))
    variables = _variables(dataset, held)
    times = {dims[1], *(f.name for f in held["features"] if f.position is None)}
    roles: dict[str, str] = {}
    for role, name in _names(selection.options, dataset).items():
        if holds(role) == "feature" and name in times:
            selection.same_as_time.append(name)
            continue
        if name == dims[0] and name not in variables:
            variables[name] = xr.Variable(name, np.arange(dataset.sizes[name]))
        _require(name, [*variables], option_of(role), "variable")
        if (other := roles.setdefault(name, role)) != role:
            refuse_second_role(role, other, name)
        variable, selection.declared[role] = _declared(variables[name], role, dataset)
        if not set(variable.dims) <= set(dims):
            raise InputError(f"{name!r} is over {variable.dims}; it must be over {dims}.")
        if holds(role) in ("number", "truth") and variable.dtype.kind not in "fiub":
            raise InputError(f"{name!r} must hold numbers, not {variable.dtype}.")
        full = variable.set_dims({dim: dataset.sizes[dim] for dim in dims})
        selection.cells[role], selection.names[role] = (DIMS, full.data, variable.attrs), name
    for role, dim in zip(DIMS, dims, strict=True):
        selection.cells.coords[role] = _axis(dataset, dim)
    for dim in {"arm", "category"} & set(dataset.dims):
        selection.cells.coords[dim] = dim, dataset[dim].values, dataset[dim].attrs
    return selection


def _require(name: str, known: list[str], option: str, kind: str) -> None:
    if name not in known:
        raise InputError(
            f"The dataset has no {kind} {name!r}.{nearest(name, known)} Name the one that holds "
            f"the {option} with {flag(option)}."
        )


def _with_remembered(options: TableOptions, held: dict[str, Any]) -> TableOptions:
    remembered = {
        "covariates": held["covariates"],
        "moderators": held["moderators"],
        "weights": held["has_weight"] and (held["weight_column"] or "weight"),
        "cluster": held["clusters"] is not None and (held["cluster_column"] or "cluster"),
    }
    unset = [name for name in RoleOptions.model_fields if getattr(options, name) is None]
    return options.model_copy(update={name: remembered[name] or None for name in unset})


def _names(options: TableOptions, dataset: xr.Dataset) -> dict[str, str]:
    found = {
        option: option
        for option, column in OPTIONAL.items()
        if column.found_by_name and getattr(options, option) is None and option in dataset.variables
    }
    optional = found | optional_names(options)
    in_order = sorted(optional, key=lambda role: [*OPTIONAL].index(option_of(role)))
    return {role: getattr(options, role) for role in REQUIRED} | {r: optional[r] for r in in_order}


def _variables(dataset: xr.Dataset, held: dict[str, Any]) -> dict[str, xr.Variable]:
    """The dataset's variables, and the columns that a trial holds within its own."""
    variables = {str(name): variable for name, variable in dataset.variables.items()}
    within = {f.name: _held_feature(dataset, f) for f in held["features"] if f.position is not None}
    if has(dataset, "weight"):
        within[held["weight_column"] or "weight"] = variables["weight"]
    if has(dataset, "cluster"):
        ids = pd.Series(held["clusters"]).reindex(variables["cluster"].values)
        variables["cluster"] = xr.Variable("unit", ids.to_numpy())
        within.setdefault(held["cluster_column"] or "cluster", variables["cluster"])
    return within | variables


def _held_feature(trial: xr.Dataset, feature: Feature) -> xr.Variable:
    values = trial.variables["features"].isel(feature=feature.position)
    return xr.Variable(values.dims, values.data, {"levels": feature.levels})


def _declared(
    variable: xr.Variable, role: str, dataset: xr.Dataset
) -> tuple[xr.Variable, Declaration]:
    """`variable` in a NumPy type, and what its type or its attributes say about its values."""
    attrs, labels = variable.attrs, {}
    if isinstance(variable.dtype, pd.api.extensions.ExtensionDtype):
        series = pd.Series(variable.to_index_variable().to_index())
        numeric = pd.api.types.is_numeric_dtype(series.dtype)
        values = series.to_numpy(np.float64 if numeric else object, na_value=np.nan)
        variable = xr.Variable(variable.dims, values, attrs)
        if isinstance(series.dtype, pd.CategoricalDtype):
            categories = tuple(as_text(from_series(series).dictionary).to_pylist())
            return variable, Declaration(True, categories, bool(series.cat.ordered))
    if holds(role) != "level" and attrs.get(schema.CODES) in dataset.dims:
        labels = dict(enumerate(schema.labels(dataset, attrs[schema.CODES])))
    elif holds(role) == "feature" and isinstance(attrs.get("levels"), tuple):
        labels = dict(enumerate(attrs["levels"]))
    elif holds(role) == "feature" and "flag_values" in attrs:  # Value labels, by CF's convention.
        meanings = str(attrs.get("flag_meanings", "")).split()
        labels = dict(zip(np.ravel(attrs["flag_values"]), meanings, strict=False))
    spelled = {label_text(code): label_text(label) for code, label in labels.items()}
    return variable, Declaration(bool(labels) or variable.dtype.kind in "OUST", labels=spelled)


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
