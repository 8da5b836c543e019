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

from dcf.core.errors import StoreError
from dcf.store.arrays import OWNER, StoredArray, bad_chunks, dates_as_counts
from dcf.store.files import each, listing, redact, remove, write_file
from dcf.version import FORMAT_VERSION, __version__

_WHOLE_CHUNK_VALUES = 2**22
"""Along one dimension: 32 MB of float64, so that a trial's labels stay in few files."""
_PLAIN_VALUES = 2**16
"""Up to this size, compressing numbers saves nothing that matters."""


def _described(url: str, variable: xr.Variable, chunks: Iterable[int], **attrs: Any) -> StoredArray:
    kind = variable.dtype.kind
    return StoredArray(
        url,
        tuple(map(str, variable.dims)),
        variable.shape,
        tuple(max(1, size) for size in chunks),
        np.dtype(object) if kind in "OUT" else variable.dtype,
        {**variable.attrs, **attrs},
        compressed=OWNER in attrs or kind not in "if" or variable.size > _PLAIN_VALUES,
    )


def write_whole(url: str, dataset: xr.Dataset) -> None:
    """Write the coordinates and variables of a dataset that fits in memory."""

    def write(name: Any) -> None:
        variable = dates_as_counts(dataset.variables[name])
        chunks = (min(size, _WHOLE_CHUNK_VALUES) for size in variable.shape)
        array = _described(f"{url}/{name}", variable, chunks)
        array.write_metadata()
        array.write(variable.values)

    each(url, write, dataset.variables)


def _block_chunks(variable: xr.Variable, rows: int) -> tuple[int, ...]:
    """One chunk per block of units and per position on the dimensions before them."""
    axis = variable.get_axis_num("unit")
    return (*[1] * axis, min(rows, variable.shape[axis]), *variable.shape[axis + 1 :])


def _layout(array: StoredArray) -> tuple[Any, ...]:
    return array.attrs.get(OWNER), array.dims, array.shape, array.chunks, array.dtype


def owner_of(key: str, rows: int) -> str:
    """A straggler from a run with another key, or other blocks, must not write across a chunk."""
    return f"{key}-{rows}"


def prepare_blocks(
    url: str, variables: Mapping[str, xr.Variable], rows: int, owner: str
) -> set[int]:
    """Make the arrays that blocks of `rows` units will fill; return the blocks still to write.

    Arrays that the same `owner` began with the same layout are kept, with their intact chunks.
    """
    missing: set[int] = set()
    files = listing(url)
    for name, variable in variables.items():
        array = _described(
            f"{url}/{name}", variable, _block_chunks(variable, rows), **{OWNER: owner}
        )
        try:
            usable = _layout(StoredArray.open(array.url)) == _layout(array)
        except StoreError:
            usable = False
        if not usable:
            if any(path.startswith(f"{name}/") for path in files):
                remove(array.url)
            array.write_metadata()
        axis = variable.get_axis_num("unit")
        missing.update(place[axis] for place in bad_chunks(array, files if usable else {}))
    return missing


def write_block(
    arrays: Mapping[str, np.ndarray], url: str, start: int, stop: int, owner: str
) -> None:
    """Write one block. Doing it twice, even at once, is harmless."""
    for name, values in arrays.items():
        array = StoredArray.open(f"{url}/{name}")
        # A task of a killed run may still be going when another analysis takes its folder.
        if array.attrs.get(OWNER) != owner:
            raise StoreError(f"{redact(url)} now belongs to another run.")
        array.write(values, array.region(unit=(start, stop)))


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
    remove(f"{url}/zarr.json")
