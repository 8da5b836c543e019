"""Treatment effects per cell, as a lazy view of two arms' estimates."""

import xarray as xr

from dcf import schema
from dcf.inference.calibration import effect_interval
from dcf.labels import find_label

_NAMES = ("estimate", "lower", "upper")


def cell_effects(cells: xr.Dataset, control: object = None) -> xr.Dataset:
    """Each arm's estimate less the control arm's, by default the first, with its interval."""
    position = 0 if control is None else find_label(schema.labels(cells, "arm"), control, "arm")
    base = cells.isel(arm=position, drop=True)
    effect, lower, upper = effect_interval(*(part[n] for part in (cells, base) for n in _NAMES))
    # The control arm's effect on itself is exactly 0.
    other = cells.arm != cells.arm.values[position]
    variables = {
        "effect": effect,
        "lower": lower.where(other, effect),
        "upper": upper.where(other, effect),
    }
    return xr.Dataset({name: array.drop_attrs() for name, array in variables.items()})
