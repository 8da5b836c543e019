"""Every stored variable, declared once: its dimensions, type and meaning."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dcf.errors import InputError
from dcf.kernels.calibration import MODEL_FIELDS
from dcf.kernels.cells import Source
from dcf.trial import Axes


class Declared(NamedTuple):
    dims: tuple[str, ...]
    dtype: str
    meaning: str
    attrs: Mapping[str, Any] = {}


CODES = "dcf_codes_into"
"""The attribute that marks a variable as holding positions in a coordinate, not labels."""

_GRID = ("unit", "time")
_CELL = ("arm", *_GRID)
_ARM = ("arm",)
_LAYER = ("arm", "stratum")
_CURVE = ("arm", "candidate")
_SCORE = ("arm", "method")
_SOURCE_FLAGS = {
    "flag_values": [int(source) for source in Source],
    "flag_meanings": " ".join(source.name.lower() for source in Source),
}

TRIAL = {
    "outcome": Declared(_GRID, "float64", "The outcome; NaN where missing."),
    "treatment": Declared(
        _GRID, "int8", "Position in `arm` of the arm given; -1 if none.", {CODES: "arm"}
    ),
    "propensity": Declared(_GRID, "float64", "Probability of the arm that was given."),
    "context": Declared(
        _GRID, "int8", "Position in `category` of the context; -1 if none.", {CODES: "category"}
    ),
    "truth": Declared(_CELL, "float64", "In a simulation, the true mean outcome."),
    "sequence_truth": Declared(
        ("sequence", *_GRID), "float64", "With carry-over, the true mean of each sequence of arms."
    ),
}

TUNING = {
    "eta": Declared(_ARM, "float64", "Largest distance of a neighbour; NaN if no pair has one."),
    "sigma": Declared(_ARM, "float64", "The paper's estimate of the noise's standard deviation."),
    "reach": Declared(_ARM, "float64", "Share of validation cells with a neighbour at `eta`."),
    "candidate_eta": Declared(_CURVE, "float64", "The thresholds tried, padded with NaN."),
    "validation_error": Declared(_CURVE, "float64", "Mean squared error on validation cells."),
    "validation_reach": Declared(_CURVE, "float64", "Share of those cells with a neighbour."),
    "time_role": Declared(("time",), "int8", "0 for training, 1 validation and 2 test times."),
    "time_mean": Declared((*_LAYER, "time"), "float64", "Mean of all outcomes seen at the time."),
    "distance_edges": Declared(("arm", "edge"), "float64", "Bin edges of `distance_counts`."),
    "distance_counts": Declared(("arm", "bin"), "int64", "Histogram of sampled distances."),
    "heldout_cells": Declared(_ARM, "int64", "Cells on which the methods were scored."),
    "heldout_rmse": Declared(_SCORE, "float64", "Root mean squared error on held-out outcomes."),
    "heldout_mae": Declared(_SCORE, "float64", "Mean absolute error on held-out outcomes."),
    "heldout_coverage": Declared(
        _SCORE, "float64", "Share of held-out outcomes inside the predictive interval."
    ),
    "heldout_lead": Declared(
        (*_SCORE, "rival"), "float64", "Standard errors by which a method beats a rival there."
    ),
    "relative_width": Declared(
        ("arm", "interval"), "float64", "Mean width of the paper's interval over the calibrated."
    ),
    **{
        f"model_{name}": Declared((*_LAYER, *dims), "float64", meaning)
        for name, (dims, meaning) in MODEL_FIELDS.items()
    },
}

CELLS = {
    "estimate": Declared(_CELL, "float32", "Mean outcome under the arm; NaN if there is none."),
    "lower": Declared(_CELL, "float32", "Lower end of its interval; NaN for a fallback."),
    "upper": Declared(_CELL, "float32", "Upper end of its interval; NaN for a fallback."),
    "neighbors": Declared(_CELL, "int32", "Neighbours that were averaged."),
    "source": Declared(_CELL, "int8", "What the estimate rests on.", _SOURCE_FLAGS),
}
GAP = Declared(("arm", "time"), "float64", "Bias that the population intervals allow for.")

DISTANCES = {
    "distance": Declared(
        ("arm", "unit", "other"), "float64", "Distance of two units; NaN if too little overlap."
    ),
}


def _with_intervals(name: str, meaning: str) -> dict[str, Declared]:
    declared = {}
    for level, dims in (("", _ARM), ("_by_unit", ("arm", "unit")), ("_by_time", ("arm", "time"))):
        declared[name + level] = Declared(dims, "float64", f"{meaning}{level.replace('_', ' ')}.")
        for end in ("lower", "upper"):
            declared[f"{name}{level}_{end}"] = Declared(dims, "float64", f"Its {end} end.")
    return declared


POPULATION = {
    **_with_intervals("average", "Mean outcome over available cells"),
    **_with_intervals("effect", "Mean difference from the control arm"),
    "assigned": Declared(("arm", "time"), "int64", "Units that were given the arm."),
    "source_cells": Declared(("arm", "source"), "int64", "All cells, by their source."),
    "basis_cells": Declared(
        ("arm", "basis"), "int64", "Available cells, by what the average takes for them."
    ),
    "one_arm_cells": Declared(_ARM, "int64", "Averaged cells of units never seen in the arm."),
    "effect_cells": Declared(_ARM, "int64", "Cells that both the arm and the control arm have."),
    "neighbor_cells": Declared(
        ("arm", "neighbor_bin"), "int64", "All cells, by neighbour count from each bin to the next."
    ),
}

STORES = {
    "trial": TRIAL,
    "tuning": TUNING,
    "cells": {**CELLS, "gap": GAP},
    "population": POPULATION,
    "distances": DISTANCES,
}


def variable(declared: Declared, data: Any) -> xr.Variable:
    attrs = {"description": declared.meaning, **declared.attrs}
    return xr.Variable(declared.dims, data.astype(declared.dtype, copy=False), attrs)


def dataset(kind: str, arrays: Mapping[str, Any], frame: xr.Dataset) -> xr.Dataset:
    """The coordinates and attributes of `frame`, with `arrays` as the variables of a store."""
    return frame.assign({n: variable(STORES[kind][n], np.asarray(a)) for n, a in arrays.items()})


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
