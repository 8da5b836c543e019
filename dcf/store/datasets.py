"""Datasets in zarr, written a block of units at a time.

A store's arrays come first and its root metadata last. Until then no reader, plain xarray
included, can open it, so an unfinished store never passes for a finished one. Every chunk is
written, whole, by one task, and ends in a checksum.
"""

import hashlib
import json
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from dcf.errors import InputError, StoreError
from dcf.store.chunks import bad_chunks, checked_store, chunk_checksums, plain_store, with_checksum
from dcf.store.files import Location, absolute, exists, filesystem, read_json, redact, write_file
from dcf.version import FORMAT_VERSION, __version__

_ORIGIN = "dcf_origin"
_OWNER = "dcf_owner"
_CODECS = (BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"), Crc32cCodec())
_WHOLE_CHUNK_VALUES = 2**22
_PLAIN_VALUES = 2**16
_BAD_METADATA = (ValueError, KeyError, TypeError, AttributeError, FileNotFoundError)


def _create_array(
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


def _damaged(url: str, error: Exception) -> StoreError:
    return StoreError(
        f"The metadata of {redact(url)} is missing or damaged ({type(error).__name__}). Repeat "
        "the command that wrote it."
    )


def _open_array(url: str) -> zarr.Array:
    try:
        return zarr.open_array(checked_store(url), mode="r", zarr_format=3)
    except _BAD_METADATA as error:
        raise _damaged(url, error) from None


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
            _create_array(f"{url}/{name}", variable, chunks, {})[...] = variable.values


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
            array = _open_array(place)
            layout = array.attrs.get(_OWNER), array.shape, array.chunks, array.dtype
            usable = layout == (owner, variable.shape, chunks, variable.dtype)
        except StoreError:
            usable = False
        if not usable:
            array = _create_array(place, variable, chunks, {_OWNER: owner})
        axis = variable.get_axis_num("unit")
        missing.update(position[axis] for position in bad_chunks(place, array))
    return missing


def _unit_rows(array: zarr.Array, start: int, stop: int) -> tuple[slice, ...]:
    axis = array.metadata.dimension_names.index("unit")  # type: ignore[union-attr]
    return (*[slice(None)] * axis, slice(start, stop))


def write_block(
    arrays: Mapping[str, np.ndarray], url: str, start: int, stop: int, owner: str
) -> None:
    """Write one block. Doing it twice, even at once, is harmless."""
    for name, values in arrays.items():
        store = plain_store(f"{url}/{name}", read_only=False)
        array = zarr.open_array(store, mode="r+", zarr_format=3)
        # A task of a killed run may still be going when another analysis takes its folder.
        if array.attrs.get(_OWNER) != owner:
            raise StoreError(f"{redact(url)} now belongs to another run.")
        array.with_config({"write_empty_chunks": True})[_unit_rows(array, start, stop)] = values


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


def refuse_newer(url: str, version: object) -> None:
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(
            f"{redact(url)} has format version {version}, and dcf {__version__} reads up to "
            f"{FORMAT_VERSION}. Upgrade dcf to open it."
        )


def _attributes(url: str) -> dict[str, Any]:
    attrs = (read_json(f"{url}/zarr.json") or {}).get("attributes")
    return attrs if isinstance(attrs, dict) else {}


def stamp_of(location: Location) -> dict[str, Any]:
    """The attributes of a finished store of dcf's; empty for anything else."""
    url = absolute(location)
    attrs = _attributes(url)
    if "dcf_format" in attrs:
        refuse_newer(url, attrs["dcf_format"])
    return attrs if "dcf_store" in attrs else {}


def store_kind(location: Location) -> str | None:
    """Which finished store of dcf's this is, such as "trial"; None for anything else."""
    return stamp_of(location).get("dcf_store")


def trial_owner(url: str) -> str | None:
    """The owner of the trial that dcf began at `url`, whether or not it is finished."""
    return _attributes(f"{url}/outcome").get(_OWNER)


def is_trial_store(url: str) -> bool:
    """False for a copy saved by xarray, which has the stamp and may have been edited.

    xarray gives itself away by the `_FillValue` that it adds to floats.
    """
    return store_kind(url) == "trial" and "_FillValue" not in _attributes(f"{url}/outcome")


def is_zarr(location: Location) -> bool:
    fs, root = filesystem(location)
    if "://" in root and "?" in root:  # A signed URL names one file, whatever is appended to it.
        return False
    return root.endswith(".zarr") or any(
        fs.isfile(f"{root}/{name}") for name in ("zarr.json", ".zgroup")
    )


def _arrays(url: str, names: Iterable[str]) -> Iterable[tuple[str, zarr.Array]]:
    return ((f"{url}/{name}", _open_array(f"{url}/{name}")) for name in names)


def is_whole(url: str) -> bool:
    """Whether a store is finished, with every array and chunk there and intact."""
    if not (names := stamp_of(url).get("dcf_arrays")):
        return False
    try:
        arrays = dict(_arrays(url, names))
        sizes = {
            size
            for array in arrays.values()
            for size in zip(array.metadata.dimension_names or (), array.shape, strict=True)  # type: ignore[union-attr]
        }
        agree = len(sizes) == len(dict(sizes))
        return agree and not any(bad_chunks(place, array) for place, array in arrays.items())
    except (StoreError, ValueError):
        return False


def store_fingerprint(url: str) -> str:
    digest = hashlib.sha256()
    for place, array in _arrays(url, stamp_of(url)["dcf_arrays"]):
        digest.update(repr(array.shape).encode() + chunk_checksums(place, array))
    return digest.hexdigest()


def open_store(location: Location, kind: str, lazy: bool = True) -> xr.Dataset:
    """Open a finished store, in Dask arrays if `lazy`. Reading a bad chunk raises StoreError."""
    url = absolute(location)
    if store_kind(url) != kind:
        raise InputError(
            f"{redact(url)} is not a finished {kind} store. If a run was writing it, repeat "
            "that command to finish it."
        )
    try:
        chunks: Any = {} if lazy else None
        dataset = xr.open_zarr(checked_store(url), chunks=chunks, consolidated=False, zarr_format=3)
    except _BAD_METADATA as error:
        raise _damaged(url, error) from None
    if lost := set(dataset.attrs.pop("dcf_arrays", ())) - set(dataset.variables):
        raise StoreError(
            f"{redact(url)} has lost {', '.join(sorted(lost))}. Repeat the command that wrote it."
        )
    # Without the stamp, a copy that a user edits and saves is not taken for one of dcf's stores.
    dataset.attrs = {k: v for k, v in dataset.attrs.items() if k not in ("dcf_store", "dcf_key")}
    for variable in dataset.variables.values():
        variable.attrs.pop(_OWNER, None)
    if not lazy:
        return dataset.load()
    dataset.encoding[_ORIGIN] = url, {name: array.data.name for name, array in dataset.items()}
    return dataset


def open_any_zarr(location: Location) -> xr.Dataset:
    """Open a zarr dataset that something else wrote."""
    url = absolute(location)
    if not exists(url):
        raise InputError(f"There is nothing at {redact(url)}.")
    try:
        with warnings.catch_warnings(action="ignore"):
            return xr.open_zarr(plain_store(url, read_only=True), consolidated=False)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            redact(f"{url} is not a finished zarr dataset that xarray can open ({error}).")
        ) from None


def origin(dataset: xr.Dataset, names: Iterable[str]) -> str | None:
    """The store that these variables were opened from, if nothing has changed them since."""
    url, opened = dataset.encoding.get(_ORIGIN, (None, {}))
    unchanged = all(getattr(dataset[name].data, "name", "") == opened.get(name) for name in names)
    return url if unchanged else None


@dataclass(frozen=True)
class StoredRows:
    """A range of units in a store: small enough to send, and read by the task that needs it."""

    url: str
    names: tuple[str, ...]
    start: int
    stop: int
    arms: tuple[int, ...] | None = None
    """Positions of the arms to read, for arrays over (arm, unit, time); by default all."""

    def _rows(self, array: zarr.Array) -> Any:
        rows = _unit_rows(array, self.start, self.stop)
        return array[rows] if self.arms is None else [array[arm, rows[-1]] for arm in self.arms]

    def read(self) -> dict[str, np.ndarray]:
        arrays = (array for _, array in _arrays(self.url, self.names))
        return {
            name: np.asarray(self._rows(array))
            for name, array in zip(self.names, arrays, strict=True)
        }
