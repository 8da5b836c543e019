"""Zarr datasets that something else wrote."""

import warnings
from typing import Any

import xarray as xr

from dcf.core.errors import InputError
from dcf.store import dates
from dcf.store.faults import is_outage, redact, storage_failed
from dcf.store.files import (
    Location,
    absolute,
    exists,
    is_local,
    listing,
    read_json,
    state_of,
    storage_options,
)


def _store(url: str) -> Any:
    from zarr.storage import FsspecStore, LocalStore

    if is_local(url):
        return LocalStore(url, read_only=True)
    return FsspecStore.from_url(url, storage_options(url), read_only=True)


def _keep_zeros(raw: xr.Dataset, url: str) -> None:
    """xarray takes format 2's fill value for a mark of missing data, and zarr's default is 0."""
    for name, variable in raw.variables.items():
        if variable.attrs.get("_FillValue") in (0, "", b"", "0"):
            stated = read_json(f"{url}/{name}/.zattrs")
            if stated is not None and "_FillValue" not in stated:
                del variable.attrs["_FillValue"]


def _opened(url: str) -> xr.Dataset:
    raw = xr.open_dataset(
        _store(url), engine="zarr", consolidated=False, decode_cf=False, cache=False
    )
    _keep_zeros(raw, url)
    dataset, state = xr.decode_cf(raw, decode_times=False), state_of(url, listing(url))
    variables = {}
    for name, variable in dataset.variables.items():
        if name in dataset.xindexes:
            variables[name] = dates.decoded(variable)
        else:
            chunks = variable.encoding.get("preferred_chunks", {})
            chunks = {dim: chunks.get(dim, -1) for dim in variable.dims}
            variables[name] = variable.chunk(chunks, name=f"{name}-{state}")
    return xr.Dataset(variables, attrs=dataset.attrs).set_coords(list(dataset.coords))


def open_any_zarr(location: Location) -> xr.Dataset:
    url = absolute(location)
    if not exists(url):
        raise InputError(f"There is nothing at {redact(url)}.")
    try:
        with warnings.catch_warnings(action="ignore"):
            return _opened(url)
    except (OSError, ValueError, KeyError) as error:
        if is_outage(error):
            raise storage_failed(url, error) from error
        raise InputError(
            redact(f"{url} is not a finished zarr dataset that xarray can open ({error}).")
        ) from None
