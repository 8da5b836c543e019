"""The variables of population.zarr, which follow from what estimands and designs declare."""

from dcf.schema.base import Declared

_PARTS = {"_lower": "Its lower end.", "_upper": "Its upper end.", "_p": "Its two-sided p-value."}


def population_variables() -> dict[str, Declared]:
    from dcf.effects.population import variables  # Reading a table has no need of these.

    found = {}
    for variable in variables():
        meanings = {"": variable.meaning, "_se": variable.se_meaning, **_PARTS}
        dims = ("arm", *variable.over)
        for suffix in variable.parts:
            found[variable.name + suffix] = Declared(dims, variable.dtype, meanings[suffix])
    return found
