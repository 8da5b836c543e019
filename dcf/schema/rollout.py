"""The variables of population.zarr that only a rollout has."""

from dcf.schema.base import ARM, Declared

_ELAPSED = ("arm", "elapsed")

ROLLOUT = {
    "effect_on_treated_reliable": Declared(
        ARM, "bool", "Whether it has an interval, and no placebo test with p below 0.01."
    ),
    "effect_since_start": Declared(
        _ELAPSED, "float64", "Effect on the treated by times since the switch; placebos before 0."
    ),
    "effect_since_start_lower": Declared(_ELAPSED, "float64", "Its lower end."),
    "effect_since_start_upper": Declared(_ELAPSED, "float64", "Its upper end."),
    "effect_since_start_cells": Declared(_ELAPSED, "int64", "Cells that it averages."),
    "placebo": Declared(ARM, "float64", "The effect found just before the switch, where none is."),
    "placebo_lower": Declared(ARM, "float64", "Its lower end."),
    "placebo_upper": Declared(ARM, "float64", "Its upper end."),
    "placebo_se": Declared(ARM, "float64", "Its standard error."),
    "placebo_p": Declared(ARM, "float64", "Its two-sided p-value."),
    "treated_baseline": Declared(ARM, "float64", "The treated cells' mean outcome, if untreated."),
    "treated_units": Declared(ARM, "int64", "Units in the effect on the treated."),
    "treated_cells": Declared(ARM, "int64", "Cells in the effect on the treated."),
    "treated_cells_dropped": Declared(ARM, "int64", "Treated cells with nothing to compare to."),
}
