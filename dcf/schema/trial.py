"""The variables of trial.zarr, the optional columns that they come from, and its labels."""

import json
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from dcf.core.errors import InputError, nearest
from dcf.core.state import Declared
from dcf.core.trial import Axes, Feature, Roles, time_values
from dcf.options.base import flag
from dcf.options.roles import TIME, RoleOptions

GRID = ("unit", "time")
CELL = ("arm", *GRID)

CODES = "dcf_codes_into"
"""The attribute that marks a variable as holding positions in a coordinate, not labels."""
_ROLE = "dcf_role"
"""The attribute that tells dcf's variable from a user's of the same name, such as body weight."""

TRIAL = {
    "outcome": Declared(GRID, "The outcome; NaN where missing."),
    "treatment": Declared(
        GRID, "Position in `arm` of the arm given; -1 if none.", "int8", {CODES: "arm"}
    ),
    "propensity": Declared(GRID, "Probability of the arm that was given."),
    "context": Declared(
        GRID, "Position in `category` of the context; -1 if none.", "int8", {CODES: "category"}
    ),
    "features": Declared(
        (*GRID, "feature"),
        "Covariates and moderators; of a categorical one, the position among `feature`'s `levels`.",
    ),
    "weight": Declared(GRID, "Sampling weight.", attrs={_ROLE: "weights"}),
    "cluster": Declared(
        ("unit",), "Position in `group` of the unit's cluster.", "int32", {CODES: "group"}
    ),
    "truth": Declared(CELL, "In a simulation, the true mean outcome."),
    "sequence_truth": Declared(
        ("sequence", *GRID), "With carry-over, the true mean of each sequence of arms."
    ),
}


class OptionalColumn(NamedTuple):
    """An optional column of the input."""

    variable: str | None
    """What it becomes in TRIAL, which is also its name in a Block."""
    holds: Literal["truth", "number", "level", "id", "feature"]
    """How its values are read; a feature is a number or a level, as its values show."""
    found_by_name: bool = False
    """Whether a column that has the option's name is used though no option names it."""
    shared: bool = False
    """Whether it may be a column that has another role too."""


OPTIONAL = {
    "available": OptionalColumn(None, "truth", found_by_name=True),
    "propensity": OptionalColumn("propensity", "number", found_by_name=True),
    "context": OptionalColumn("context", "level", found_by_name=True, shared=True),
    "covariates": OptionalColumn("features", "feature", shared=True),
    "moderators": OptionalColumn("features", "feature", shared=True),
    "weights": OptionalColumn("weight", "number"),
    "cluster": OptionalColumn("cluster", "id", shared=True),
}
"""By the option that names the column."""


def variables_of(axes: Axes) -> dict[str, Declared]:
    """The variables that a trial with these axes has, but for a simulation's truth."""
    present = {
        "outcome": True,
        "treatment": True,
        "propensity": axes.has_propensity,
        "context": axes.categories is not None,
        "features": any(feature.position is not None for feature in axes.features),
        "weight": axes.has_weight,
        "cluster": axes.clusters is not None,
    }
    return {name: TRIAL[name] for name in present if present[name]}


def cell_bytes(axes: Axes) -> int:
    """What a cell of the trial takes, uncompressed."""
    features = sum(feature.position is not None for feature in axes.features)
    counts = {GRID: 1, TRIAL["features"].dims: features}
    return sum(
        np.dtype(d.dtype).itemsize * counts.get(d.dims, 0) for d in variables_of(axes).values()
    )


def trial_frame(axes: Axes) -> xr.Dataset:
    """A trial's coordinates and attributes, without its cells."""
    coords: dict[str, Any] = {"unit": axes.units, "time": axes.times, "arm": axes.arms}
    if axes.arm_codes:
        coords["arm"] = "arm", axes.arms, {"codes": json.dumps(axes.arm_codes)}
    if axes.categories is not None:
        coords["category"] = axes.categories
    if stored := [feature for feature in axes.features if feature.position is not None]:
        levels = {feature.name: feature.levels for feature in stored if feature.levels}
        names = np.array([feature.name for feature in stored], object)
        coords["feature"] = "feature", names, {"levels": json.dumps(levels)}
    if axes.clusters is not None:
        coords["group"] = axes.clusters
    attrs: dict[str, str] = {"time_order": axes.time_order}
    columns = {
        "covariates": axes.covariates,
        "moderators": axes.moderators,
        "weights": axes.weight_column,
        "cluster": axes.cluster_column,
        "time": [feature.name for feature in axes.features if feature.position is None],
    }
    if named := {role: names for role, names in columns.items() if names}:
        attrs["columns"] = json.dumps(named)
    return xr.Dataset(coords=coords, attrs=attrs)


def labels(source: xr.Dataset, dim: str) -> np.ndarray:
    """A coordinate as `Axes` holds it."""
    if dim not in source.sizes:
        raise InputError(f"The dataset has no {dim!r} dimension.")
    values = np.asarray(source[dim].values)
    if values.dtype.kind in "ib" or (values.dtype.kind == "u" and values.max(initial=0) < 2**63):
        return values.astype(np.int64)
    if values.dtype.kind == "f":
        whole = (values == np.floor(values)).all() and (np.abs(values) < 2**53).all()
        return values.astype(np.int64 if whole else np.float64)
    return values if values.dtype.kind == "M" else np.array([*map(str, values.tolist())], object)


def has(trial: xr.Dataset, name: str) -> bool:
    """Whether `trial` has this variable of TRIAL, and not just another of the same name."""
    if name not in trial.variables:
        return False
    declared, found = TRIAL[name], trial.variables[name]
    return found.dims == declared.dims and declared.attrs.keys() <= found.attrs.keys()


def _recorded(holder: xr.Dataset | xr.DataArray, key: str) -> dict[str, Any]:
    """A JSON object among the attributes. A user's own attribute of that name counts as none."""
    try:
        value = json.loads(holder.attrs.get(key, "{}"))
    except (TypeError, ValueError):
        return {}
    return value if isinstance(value, dict) else {}


def columns_of(trial: xr.Dataset) -> dict[str, Any]:
    """The fields of `Axes` that covariates, moderators, weights and clusters give."""
    named = _recorded(trial, "columns")
    features = [
        Feature(name, None, by_time=time_values(labels(trial, "time")))
        for name in named.get("time", ())
    ]
    if has(trial, "features"):
        levels = _recorded(trial["feature"], "levels")
        features += [
            Feature(name, position, tuple(levels[name]) if name in levels else None)
            for position, name in enumerate(map(str, trial["feature"].values))
        ]
    # A user may have dropped some from the dataset.
    present = {"time", *(feature.name for feature in features)}
    weighted, clustered = has(trial, "weight"), has(trial, "cluster")
    return {
        "features": tuple(features),
        "covariates": tuple(name for name in named.get("covariates", ()) if name in present),
        "moderators": tuple(name for name in named.get("moderators", ()) if name in present),
        "has_weight": weighted,
        "weight_column": named.get("weights") if weighted else None,
        "clusters": labels(trial, "group") if clustered else None,
        "cluster_column": named.get("cluster") if clustered else None,
    }


def arm_codes_of(source: xr.Dataset) -> dict[str, str]:
    return _recorded(source["arm"], "codes") if "arm" in source.variables else {}


def axes_of(trial: xr.Dataset) -> Axes:
    return Axes(
        labels(trial, "unit"),
        labels(trial, "time"),
        labels(trial, "arm"),
        labels(trial, "category") if "context" in trial else None,
        "propensity" in trial,
        trial.attrs.get("time_order", "natural"),
        arm_codes=arm_codes_of(trial),
        **columns_of(trial),
    )


def _features(axes: Axes, names: tuple[str, ...], role: str) -> tuple[Feature, ...]:
    known = {TIME: Feature(TIME, None, by_time=time_values(axes.times))}
    known |= {feature.name: feature for feature in axes.features}
    for name in filter(None, names):
        if name not in known:
            raise InputError(
                f"The trial holds no column {name!r}.{nearest(name, known)} Name it with "
                f"{flag(role)} when the table is read."
            )
    return tuple(known[name] for name in dict.fromkeys(filter(None, names)))


def _uses(present: bool, variable: str, column: str | None, given: str | None, role: str) -> bool:
    """Whether to use a variable, which may be named as itself or as the column that it was."""
    if given and not (present and given in (variable, column)):
        held = f" Its {role} came from {column!r}." if column else ""
        raise InputError(
            f"The trial holds no column {given!r}.{held} Name it with {flag(role)} when the table "
            "is read."
        )
    return present and given != ""


def roles_of(axes: Axes, options: RoleOptions) -> Roles:
    """An option that is unset takes what the trial was read with, and '' takes nothing."""
    covariates = axes.covariates if options.covariates is None else options.covariates
    moderators = axes.moderators if options.moderators is None else options.moderators
    clustered = axes.clusters is not None
    return Roles(
        _features(axes, covariates, "covariates"),
        _features(axes, moderators, "moderators"),
        _uses(axes.has_weight, "weight", axes.weight_column, options.weights, "weights"),
        _uses(clustered, "cluster", axes.cluster_column, options.cluster, "cluster"),
    )
