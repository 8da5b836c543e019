"""The variables of tuning.zarr, and a method's state as read from it in any format."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from dcf.core.reduction import Arrays
from dcf.core.state import Declared
from dcf.methods._calibration import LAYER_MODELS

_ARM = ("arm",)
_CURVE = ("arm", "candidate")
_SCORE = ("arm", "method")

TUNING = {
    "eta": Declared(_ARM, "Largest distance of a neighbour; NaN if no pair has one."),
    "sigma": Declared(_ARM, "The paper's estimate of the noise's standard deviation."),
    "reach": Declared(_ARM, "Share of validation cells with a neighbour at `eta`."),
    "candidate_eta": Declared(_CURVE, "The thresholds tried, padded with NaN."),
    "validation_error": Declared(_CURVE, "Mean squared error on validation cells."),
    "validation_reach": Declared(_CURVE, "Share of those cells with a neighbour."),
    "time_role": Declared(("time",), "0 for training, 1 validation and 2 test times.", "int8"),
    "time_mean": Declared(("arm", "stratum", "time"), "Mean of all outcomes seen at the time."),
    "distance_edges": Declared(("arm", "edge"), "Bin edges of `distance_counts`."),
    "distance_counts": Declared(("arm", "bin"), "Histogram of sampled distances.", "int64"),
    "heldout_cells": Declared(_ARM, "Cells on which the methods were scored.", "int64"),
    "heldout_rmse": Declared(_SCORE, "Root mean squared error on held-out outcomes."),
    "heldout_mae": Declared(_SCORE, "Mean absolute error on held-out outcomes."),
    "heldout_coverage": Declared(
        _SCORE, "Share of held-out outcomes inside the predictive interval."
    ),
    "heldout_lead": Declared(
        (*_SCORE, "rival"), "Standard errors by which a method beats a rival there."
    ),
    "relative_width": Declared(
        ("arm", "interval"), "Mean width of the paper's interval over the calibrated."
    ),
    **LAYER_MODELS,
}


def method_state(tuning: xr.Dataset, names: Iterable[str]) -> Arrays:
    """The named variables, which a tuning of format 2 holds under other names."""
    unpacked = _unpacked_format_2(tuning) if "joint_levels" in tuning else {}
    return {name: unpacked[name] if name in unpacked else tuning[name].values for name in names}


def _unpacked_format_2(tuning: xr.Dataset) -> Arrays:
    """Format 2 packed the state of `joint` and `auto` by position."""

    def named(prefix: str, names: str, packed: Iterable[np.ndarray]) -> Arrays:
        return {f"{prefix}_{name}": part for name, part in zip(names.split(), packed, strict=True)}

    def in_every_fold(packed: np.ndarray) -> np.ndarray:
        return np.repeat(packed[:, None], tuning.sizes["fold"], axis=1)

    levels, moments = tuning.joint_levels.values, "mean variance contrast_variance"
    parameters = "noise_level noise_dof noise_weighted overdispersion mean_outcome"
    state = {
        **named("joint", "encoding_centre encoding_scale excess", levels[:3]),
        **named("joint_folds", parameters, in_every_fold(levels[3:8])),
        **named("joint_folds_rows", moments, tuning.joint_rows.values.swapaxes(0, 1)),
        **named("joint_folds_slopes", moments, in_every_fold(tuning.joint_slopes.values)),
        **named(
            "joint_encoding_columns",
            "feature level low high mean scale",
            tuning.joint_columns.values,
        ),
        "joint_encoding_share_arms": levels[8],
        "joint_encoding_arm_numbers": tuning.joint_arms.values,
    }
    if "correction_weights" in tuning:
        weights = tuning.correction_weights.values
        state |= named("correction", "min_overlap missed", weights[:2])
        state |= named("correction", "similar_times correlations", tuning.correction_times.values)
        state["correction_weights"] = weights[2:]
    return state
