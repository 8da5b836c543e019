"""The variables of population.zarr."""

from dcf.schema.base import ARM, Declared
from dcf.schema.rollout import ROLLOUT


def _with_intervals(name: str, meaning: str) -> dict[str, Declared]:
    declared = {}
    for level, dims in (("", ARM), ("_by_unit", ("arm", "unit")), ("_by_time", ("arm", "time"))):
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
    "one_arm_cells": Declared(ARM, "int64", "Averaged cells of units never seen in the arm."),
    "effect_cells": Declared(ARM, "int64", "Cells that both the arm and the control arm have."),
    "neighbor_cells": Declared(
        ("arm", "neighbor_bin"), "int64", "All cells, by neighbour count from each bin to the next."
    ),
    **ROLLOUT,
}
