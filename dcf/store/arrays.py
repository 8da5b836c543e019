"""One zarr array of a store, with the codecs and checks that all of them have."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from dcf.errors import StoreError
from dcf.store.chunks import checked_store, plain_store
from dcf.store.files import redact

OWNER = "dcf_owner"
_CODECS = (BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"), Crc32cCodec())
BAD_METADATA = (ValueError, KeyError, TypeError, AttributeError, FileNotFoundError)


def create_array(
    url: str, variable: xr.Variable, chunks: tuple[int, ...], attrs: Mapping[str, Any]
) -> zarr.Array:
    kind = variable.dtype.kind
    # The store is rooted at the array, or zarr would write the root metadata now.
    array = zarr.create_array(
        plain_store(url, read_only=False),
        shape=variable.shape,
        dtype=str if kind in "OUT" else variable.dtype,
        chunks=tuple(max(1, size) for size in chunks),
        fill_value={"f": np.nan, "i": -1}.get(kind),
        compressors=_CODECS,
        dimension_names=[str(dim) for dim in variable.dims],
        attributes={**variable.attrs, **attrs},
        overwrite=True,
    )
    return array.with_config({"write_empty_chunks": True})


def damaged(url: str, error: Exception) -> StoreError:
    return StoreError(
        f"The metadata of {redact(url)} is missing or damaged ({type(error).__name__}). Repeat "
        "the command that wrote it."
    )


def open_array(url: str) -> zarr.Array:
    try:
        return zarr.open_array(checked_store(url), mode="r", zarr_format=3)
    except BAD_METADATA as error:
        raise damaged(url, error) from None


def unit_rows(array: zarr.Array, start: int, stop: int) -> tuple[slice, ...]:
    axis = array.metadata.dimension_names.index("unit")  # type: ignore[union-attr]
    return (*[slice(None)] * axis, slice(start, stop))
