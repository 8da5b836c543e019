"""A population store without its figures by unit, which at ten million units fill a gigabyte."""

import numpy as np
import xarray as xr

from dcf.store.arrays import StoredArray, counts_as_dates
from dcf.store.datasets import stamp_of
from dcf.store.files import each


def read_overview(url: str) -> xr.Dataset:
    """The attributes, the coordinates, and every variable that is not over units."""
    attrs = stamp_of(url)
    names = attrs["dcf_arrays"]

    def variable(name: str) -> xr.Variable | None:
        array = StoredArray.open(f"{url}/{name}")
        if "unit" in array.dims and name != "unit":
            return None
        return counts_as_dates(xr.Variable(array.dims, array.read(), dict(array.attrs)))

    found = zip(names, each(url, variable, names), strict=True)
    return xr.Dataset({name: read for name, read in found if read is not None}, attrs=attrs)


def read_by_unit(url: str, name: str, arm: int) -> np.ndarray:
    """(units,) one arm's row of a variable over (arm, unit)."""
    array = StoredArray.open(f"{url}/{name}")
    return array.read(array.region(arm=(arm, arm + 1)))[0]
