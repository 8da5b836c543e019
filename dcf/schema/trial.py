"""The variables of trial.zarr, and its labels."""

import numpy as np
import xarray as xr

from dcf.errors import InputError
from dcf.schema.base import CELL, CODES, GRID, Declared
from dcf.trial import Axes

TRIAL = {
    "outcome": Declared(GRID, "float64", "The outcome; NaN where missing."),
    "treatment": Declared(
        GRID, "int8", "Position in `arm` of the arm given; -1 if none.", {CODES: "arm"}
    ),
    "propensity": Declared(GRID, "float64", "Probability of the arm that was given."),
    "context": Declared(
        GRID, "int8", "Position in `category` of the context; -1 if none.", {CODES: "category"}
    ),
    "truth": Declared(CELL, "float64", "In a simulation, the true mean outcome."),
    "sequence_truth": Declared(
        ("sequence", *GRID), "float64", "With carry-over, the true mean of each sequence of arms."
    ),
}


def trial_frame(axes: Axes) -> xr.Dataset:
    """A trial's coordinates and attributes, without its cells."""
    coords = {"unit": axes.units, "time": axes.times, "arm": axes.arms}
    if axes.categories is not None:
        coords["category"] = axes.categories
    return xr.Dataset(coords=coords, attrs={"time_order": axes.time_order})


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


def axes_of(trial: xr.Dataset) -> Axes:
    return Axes(
        labels(trial, "unit"),
        labels(trial, "time"),
        labels(trial, "arm"),
        labels(trial, "category") if "context" in trial else None,
        "propensity" in trial,
        trial.attrs.get("time_order", "natural"),
    )
