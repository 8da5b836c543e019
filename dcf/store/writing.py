"""Writing a store, a block of units at a time.

A store's arrays come first and its root metadata last. Until then no reader, plain xarray
included, can open it, so an unfinished store never passes for a finished one. Every chunk is
written, whole, by one task, and ends in a checksum.
"""

import json
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr
import zarr

from dcf.errors import StoreError
from dcf.store.arrays import OWNER, create_array, open_array, unit_rows
from dcf.store.chunks import bad_chunks, plain_store, with_checksum
from dcf.store.files import filesystem, redact, write_file
from dcf.version import FORMAT_VERSION, __version__

_WHOLE_CHUNK_VALUES = 2**22
_PLAIN_VALUES = 2**16


def _plain_array(variable: xr.Variable) -> dict[str, bytes]:
    """The two files of a numeric array in one uncompressed chunk, by their paths within it.

    zarr spends 5 ms on each array, which over the many tiny ones was a third of a small run.
    """
    metadata = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": variable.shape,
        "data_type": variable.dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": variable.shape}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": "NaN" if variable.dtype.kind == "f" else -1,
        "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}],
        "dimension_names": variable.dims,
        "attributes": variable.attrs,
    }
    content = variable.values.astype(variable.dtype.newbyteorder("<"), copy=False).tobytes()
    return {
        "zarr.json": json.dumps(metadata, indent=2).encode(),
        "c" + "/0" * variable.ndim: with_checksum(content),
    }


def write_whole(url: str, dataset: xr.Dataset) -> None:
    """Write the coordinates and variables of a dataset that fits in memory."""
    for name, variable in dataset.variables.items():
        if variable.dtype.kind == "M":
            variable = xr.coders.CFDatetimeCoder().encode(variable.to_base_variable())
        if variable.dtype.kind in "if" and 0 < variable.size <= _PLAIN_VALUES:
            for path, content in _plain_array(variable).items():
                write_file(f"{url}/{name}/{path}", content)
        else:
            chunks = tuple(min(size, _WHOLE_CHUNK_VALUES) for size in variable.shape)
            create_array(f"{url}/{name}", variable, chunks, {})[...] = variable.values


def _block_chunks(variable: xr.Variable, rows: int) -> tuple[int, ...]:
    """One chunk per block of units and per position on the dimensions before them."""
    axis = variable.get_axis_num("unit")
    return (*[1] * axis, min(rows, variable.shape[axis]), *variable.shape[axis + 1 :])


def prepare_blocks(
    url: str, variables: Mapping[str, xr.Variable], rows: int, owner: str
) -> set[int]:
    """Make the arrays that blocks of `rows` units will fill; return the blocks still to write.

    Arrays that the same `owner` began with the same layout are kept, with their intact chunks.
    """
    missing: set[int] = set()
    for name, variable in variables.items():
        place, chunks = f"{url}/{name}", _block_chunks(variable, rows)
        try:
            array = open_array(place)
            layout = array.attrs.get(OWNER), array.shape, array.chunks, array.dtype
            usable = layout == (owner, variable.shape, chunks, variable.dtype)
        except StoreError:
            usable = False
        if not usable:
            array = create_array(place, variable, chunks, {OWNER: owner})
        axis = variable.get_axis_num("unit")
        missing.update(position[axis] for position in bad_chunks(place, array))
    return missing


def write_block(
    arrays: Mapping[str, np.ndarray], url: str, start: int, stop: int, owner: str
) -> None:
    """Write one block. Doing it twice, even at once, is harmless."""
    for name, values in arrays.items():
        store = plain_store(f"{url}/{name}", read_only=False)
        array = zarr.open_array(store, mode="r+", zarr_format=3)
        # A task of a killed run may still be going when another analysis takes its folder.
        if array.attrs.get(OWNER) != owner:
            raise StoreError(f"{redact(url)} now belongs to another run.")
        array.with_config({"write_empty_chunks": True})[unit_rows(array, start, stop)] = values


def seal(url: str, kind: str, arrays: Iterable[Any], attrs: Mapping[str, Any]) -> None:
    """Mark the store as finished, and record which arrays it must have."""
    stamp = {
        "dcf_store": kind,
        "dcf_format": FORMAT_VERSION,
        "dcf_version": __version__,
        "dcf_arrays": sorted(arrays),
    }
    root = {"zarr_format": 3, "node_type": "group", "attributes": {**attrs, **stamp}}
    write_file(f"{url}/zarr.json", json.dumps(root, indent=2).encode())


def save(url: str, kind: str, dataset: xr.Dataset) -> None:
    """Store a dataset that fits in memory, in place of what was there."""
    unseal(url)
    write_whole(url, dataset)
    seal(url, kind, dataset.variables, dataset.attrs)


def unseal(url: str) -> None:
    fs, root = filesystem(url)
    if fs.exists(f"{root}/zarr.json"):
        fs.rm_file(f"{root}/zarr.json")
