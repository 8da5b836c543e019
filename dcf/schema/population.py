"""The variables of population.zarr."""

from dcf.schema.base import ARM, Declared
from dcf.schema.rollout import ROLLOUT

_BY_UNIT, _BY_TIME, _BY_LEVEL = ("arm", "unit"), ("arm", "time"), ("arm", "level")


def _with_interval(name: str, dims: tuple[str, ...], meaning: str) -> dict[str, Declared]:
    meanings = {"": meaning, "_lower": "Its lower end.", "_upper": "Its upper end."}
    return {name + suffix: Declared(dims, "float64", text) for suffix, text in meanings.items()}


def _with_test(
    name: str, dims: tuple[str, ...], meaning: str, se: str = "Its standard error."
) -> dict[str, Declared]:
    return {
        **_with_interval(name, dims, meaning),
        f"{name}_se": Declared(dims, "float64", se),
        f"{name}_p": Declared(dims, "float64", "Its two-sided p-value."),
    }


_AVERAGE, _EFFECT = "Mean outcome over available cells", "Mean difference from the control arm"

POPULATION = {
    **_with_interval("average", ARM, f"{_AVERAGE}."),
    **_with_interval("average_by_unit", _BY_UNIT, f"{_AVERAGE} by unit."),
    **_with_interval("average_by_time", _BY_TIME, f"{_AVERAGE} by time."),
    **_with_test("effect", ARM, f"{_EFFECT}."),
    **_with_interval("effect_by_unit", _BY_UNIT, f"{_EFFECT} by unit."),
    **_with_interval("effect_by_time", _BY_TIME, f"{_EFFECT} by time."),
    "reliable": Declared(
        ARM, "bool", "Whether the data support the effect, or for the control its average."
    ),
    **_with_test(
        "effect_on_treated",
        ARM,
        "Mean effect over the cells that were given the arm; NaN if it needs the probability of an "
        "arm that was not given.",
    ),
    **_with_test(
        "ratio",
        ARM,
        "For 0/1 and count outcomes, the average over the control's; in a rollout, on the treated.",
        "The standard error of its logarithm.",
    ),
    **_with_test("trend", ARM, "Change of the effect for each unit of time, or each day."),
    **_with_interval(
        "running_effect", _BY_TIME, "With probabilities, the effect so far, valid at every look."
    ),
    "effect_sd": Declared(ARM, "float64", "Standard deviation of the units' true effects."),
    "effect_sd_p": Declared(ARM, "float64", "One-sided p-value that these differ at all."),
    "effect_by_unit_shrunk": Declared(
        _BY_UNIT, "float64", "A unit's effect, drawn towards the common one as its noise warrants."
    ),
    **_with_test(
        "moderation",
        ("arm", "term"),
        "Coefficients of the effect, or its log ratio, on moderators.",
    ),
    **_with_test("level_effect", _BY_LEVEL, "Effect at a level of a moderator, or in a context."),
    **_with_test("level_difference", _BY_LEVEL, "That, less the effect at the first level."),
    "assigned": Declared(_BY_TIME, "int64", "Units that were given the arm."),
    "source_cells": Declared(("arm", "source"), "int64", "All cells, by their source."),
    "basis_cells": Declared(
        ("arm", "basis"), "int64", "Available cells, by what the average takes for them."
    ),
    "one_arm_cells": Declared(ARM, "int64", "Averaged cells of units never seen in the arm."),
    "effect_cells": Declared(ARM, "int64", "Cells that both the arm and the control arm have."),
    "neighbor_cells": Declared(
        ("arm", "neighbor_bin"), "int64", "All cells, by neighbour count from each bin to the next."
    ),
    **ROLLOUT,
}
