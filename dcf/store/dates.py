"""Dates in stores, which hold them as counts since a first date."""

import xarray as xr


def encoded(variable: xr.Variable) -> xr.Variable:
    if variable.dtype.kind != "M":
        return variable
    return xr.coders.CFDatetimeCoder().encode(variable.to_base_variable())


def decoded(variable: xr.Variable) -> xr.Variable:
    """Dates in nanoseconds, as xarray gives them, unless they lie outside 1677 to 2262."""
    if " since " not in str(variable.attrs.get("units")):
        return variable
    counts = variable.to_base_variable()
    try:
        return xr.coders.CFDatetimeCoder(use_cftime=False).decode(counts).load()
    except (ValueError, OverflowError):
        return xr.coders.CFDatetimeCoder(time_unit="us").decode(counts).load()
