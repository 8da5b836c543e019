"""Treatment effects per cell, as a lazy view of two arms' estimates."""

import xarray as xr

from dcf.core.cells import effect_interval
from dcf.core.labels import label_text
from dcf.stages.analysis import find_analysed_arm


def cell_effects(cells: xr.Dataset, control: object = None) -> xr.Dataset:
    """Each arm's estimate less the control arm's, by default the first, with its interval.

    Where the cells name the `unreliable` arms, as a finished analysis's do, `reliable` says that an
    effect has an interval and that neither of its arms is among them.
    """
    position = 0 if control is None else find_analysed_arm(cells, control)
    base = cells.isel(arm=position, drop=True)
    effect, lower, upper = effect_interval(cells, base, cells.attrs.get("family"))
    # The control arm's effect on itself is exactly 0.
    other = cells.arm != cells.arm.values[position]
    variables = {
        "effect": effect,
        "lower": lower.where(other, effect),
        "upper": upper.where(other, effect),
    }
    if (unreliable := cells.attrs.get("unreliable")) is not None:
        sound = other.copy(data=[label_text(arm) not in unreliable for arm in cells.arm.values])
        variables["reliable"] = variables["lower"].notnull() & sound & sound.values[position]
    return xr.Dataset({name: array.drop_attrs() for name, array in variables.items()})
