"""The variables of tuning.zarr."""

from dcf.methods._blend import MODEL_FIELDS
from dcf.schema.base import ARM, LAYER, Declared

_CURVE = ("arm", "candidate")
_SCORE = ("arm", "method")

TUNING = {
    "eta": Declared(ARM, "float64", "Largest distance of a neighbour; NaN if no pair has one."),
    "sigma": Declared(ARM, "float64", "The paper's estimate of the noise's standard deviation."),
    "reach": Declared(ARM, "float64", "Share of validation cells with a neighbour at `eta`."),
    "candidate_eta": Declared(_CURVE, "float64", "The thresholds tried, padded with NaN."),
    "validation_error": Declared(_CURVE, "float64", "Mean squared error on validation cells."),
    "validation_reach": Declared(_CURVE, "float64", "Share of those cells with a neighbour."),
    "time_role": Declared(("time",), "int8", "0 for training, 1 validation and 2 test times."),
    "time_mean": Declared((*LAYER, "time"), "float64", "Mean of all outcomes seen at the time."),
    "distance_edges": Declared(("arm", "edge"), "float64", "Bin edges of `distance_counts`."),
    "distance_counts": Declared(("arm", "bin"), "int64", "Histogram of sampled distances."),
    "heldout_cells": Declared(ARM, "int64", "Cells on which the methods were scored."),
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
        f"model_{name}": Declared((*LAYER, *dims), "float64", meaning)
        for name, (dims, meaning) in MODEL_FIELDS.items()
    },
}
