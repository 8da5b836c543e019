"""One zarr array of a store: its metadata, and chunks that must be there and intact.

dcf writes few of zarr's layouts, and codes them here. The zarr library reads a missing chunk as
fill values, and spends milliseconds on each of the dozens of tiny arrays that a run has.
"""

import itertools
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import google_crc32c
import numpy as np
import xarray as xr
from numcodecs import Blosc, VLenUTF8, blosc

from dcf.core.errors import InputError, StoreError
from dcf.store.faults import redact
from dcf.store.files import Entry, each, is_local, read_file, read_json, write_file

OWNER = "dcf_owner"
CHECKSUM_BYTES = 4
Place = tuple[int, ...]
"""A chunk's position in the grid."""

blosc.use_threads = False  # The tasks are the parallelism.
_BLOSC = Blosc("lz4", clevel=1, shuffle=Blosc.SHUFFLE)
_BYTES = {"name": "bytes", "configuration": {"endian": "little"}}
_TEXT = {"name": "vlen-utf8", "configuration": {}}
_FILL = {"f": "NaN", "i": -1, "u": 0, "b": False, "O": "", "m": "NaT"}
"""By kind of type. Plain xarray shows these for a deleted chunk."""
_REMOTE_CHECK_BYTES = 2**28
"""Larger remote arrays are only listed, not downloaded; a bad chunk then fails when it is read."""


def checksum(*pieces: Any) -> bytes:
    """The CRC-32C of these bytes, or flat arrays of bytes, one after another."""
    return reduce(google_crc32c.extend, pieces, 0).to_bytes(CHECKSUM_BYTES, "little")


def is_intact(content: bytes) -> bool:
    """Whether a chunk or a working file ends in the CRC-32C of the rest of it."""
    body = np.frombuffer(content, np.uint8)[:-CHECKSUM_BYTES]  # A view: slicing bytes would copy.
    return bool(body.size) and checksum(body) == content[-CHECKSUM_BYTES:]


def damaged(url: str, error: Exception) -> StoreError:
    return StoreError(
        f"The metadata of {redact(url)} is missing or damaged ({type(error).__name__}). Repeat "
        "the command that wrote it."
    )


def _data_type(dtype: np.dtype) -> Any:
    if dtype.kind == "m":
        unit, scale = np.datetime_data(dtype)
        return {"name": "numpy.timedelta64", "configuration": {"unit": unit, "scale_factor": scale}}
    return "string" if dtype.kind == "O" else dtype.name


def _dtype(data_type: Any) -> np.dtype:
    if isinstance(data_type, str):
        return np.dtype(object if data_type == "string" else data_type)
    kind = data_type["name"].removeprefix("numpy.")
    return np.dtype("{}[{scale_factor}{unit}]".format(kind, **data_type["configuration"]))


@dataclass(frozen=True)
class StoredArray:
    url: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype
    """Text has the type `object`."""
    attrs: Mapping[str, Any]
    compressed: bool = True

    @staticmethod
    def open(url: str) -> "StoredArray":
        found: Any = read_json(f"{url}/zarr.json")
        try:
            codecs = [codec["name"] for codec in found["codecs"]]
            array = StoredArray(
                url,
                tuple(found.get("dimension_names") or ()),
                tuple(map(int, found["shape"])),
                tuple(map(int, found["chunk_grid"]["configuration"]["chunk_shape"])),
                _dtype(found["data_type"]),
                dict(found["attributes"]),
                "blosc" in codecs,
            )
            ranks = {len(array.dims), len(array.shape), len(array.chunks)}
            known = codecs == [codec["name"] for codec in array._codecs()]
            if not known or len(ranks) > 1 or min(array.chunks, default=1) < 1:
                raise ValueError(url)
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise damaged(url, error) from None
        return array

    def _codecs(self) -> list[dict[str, Any]]:
        size = 1 if self.dtype.kind == "O" else self.dtype.itemsize
        packing = {"typesize": size, "cname": "lz4", "clevel": 1, "shuffle": "shuffle"}
        compressor = {"name": "blosc", "configuration": {**packing, "blocksize": 0}}
        serializer = _TEXT if self.dtype.kind == "O" else _BYTES
        return [serializer, *([compressor] if self.compressed else []), {"name": "crc32c"}]

    def write_metadata(self) -> None:
        metadata = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": self.shape,
            "data_type": _data_type(self.dtype),
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": self.chunks}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
            "fill_value": _FILL[self.dtype.kind],
            "codecs": self._codecs(),
            "dimension_names": self.dims,
            "attributes": self.attrs,
        }
        write_file(f"{self.url}/zarr.json", json.dumps(metadata).encode())

    def region(self, **spans: tuple[int, int]) -> tuple[range, ...]:
        """The positions along each dimension: all of them, but for those with a span."""
        sized = zip(self.dims, self.shape, strict=True)
        return tuple(range(size)[slice(*spans.get(dim, (None,)))] for dim, size in sized)

    def places(self, region: tuple[range, ...] | None = None) -> Iterator[Place]:
        """The chunks that hold any of `region`, or of the array."""
        sized = zip(self.region() if region is None else region, self.chunks, strict=True)
        return itertools.product(
            *(range(r.start // size, -(-r.stop // size)) if r else () for r, size in sized)
        )

    @staticmethod
    def key(place: Place) -> str:
        return "/".join(["c", *map(str, place)])

    def _overlap(self, place: Place, region: tuple[range, ...]) -> tuple[Any, Any]:
        """What a chunk and a region share, as an index into the one and into the other."""
        in_chunk, in_region = [], []
        for index, size, span in zip(place, self.chunks, region, strict=True):
            first = index * size
            start, stop = max(first, span.start), min(first + size, span.stop)
            in_chunk.append(slice(start - first, stop - first))
            in_region.append(slice(start - span.start, stop - span.start))
        return (*in_chunk, ...), (*in_region, ...)

    def _decoded(self, place: Place) -> np.ndarray:
        url = f"{self.url}/{self.key(place)}"
        if (content := read_file(url)) is None or not is_intact(content):
            raise StoreError(
                f"The chunk {redact(url)} is {'missing' if content is None else 'corrupt'}. Delete "
                "it if it is there, and repeat the command that wrote the store to have it made "
                "again."
            )
        body = memoryview(content)[:-CHECKSUM_BYTES]
        try:
            raw = _BLOSC.decode(body) if self.compressed else body
            if self.dtype.kind == "O":
                return VLenUTF8().decode(raw).reshape(self.chunks)
            return np.frombuffer(raw, self.dtype.newbyteorder("<")).reshape(self.chunks)
        except (ValueError, RuntimeError) as error:
            raise damaged(self.url, error) from None

    def read(self, region: tuple[range, ...] | None = None) -> np.ndarray:
        region = self.region() if region is None else region
        values = np.empty([len(span) for span in region], self.dtype)
        for place in self.places(region):
            in_chunk, in_region = self._overlap(place, region)
            values[in_region] = self._decoded(place)[in_chunk]
        return values

    def write(self, values: np.ndarray, region: tuple[range, ...] | None = None) -> None:
        """Write whole chunks. `region` must begin and end where they do, or with the array."""
        region = self.region() if region is None else region
        values = np.broadcast_to(values, [len(span) for span in region])
        for place in self.places(region):
            in_chunk, in_region = self._overlap(place, region)
            # zarr stores the last chunks at full size too.
            chunk = np.zeros(self.chunks, self.dtype.newbyteorder("<"))
            chunk[in_chunk] = values[in_region]
            raw = VLenUTF8().encode(chunk) if self.dtype.kind == "O" else chunk
            body = _BLOSC.encode(raw) if self.compressed else chunk.tobytes()
            write_file(f"{self.url}/{self.key(place)}", body + checksum(body))


def _sizes(array: StoredArray, files: Mapping[str, Entry]) -> dict[Place, int]:
    """The bytes of each chunk that is among `files`, the listing of the array's store."""
    name = array.url.rsplit("/", 1)[1]
    found = {place: files.get(f"{name}/{array.key(place)}") for place in array.places()}
    return {place: entry.size for place, entry in found.items() if entry}


def bad_chunks(
    array: StoredArray, files: Mapping[str, Entry], thorough: bool = True
) -> list[Place]:
    """The missing and corrupt chunks. Unless `thorough`, a local array is checked as if remote."""

    def is_good(place: Place) -> bool:
        return is_intact(read_file(f"{array.url}/{array.key(place)}") or b"")

    sizes = _sizes(array, files)
    good = set(sizes)
    if (thorough and is_local(array.url)) or sum(sizes.values()) <= _REMOTE_CHECK_BYTES:
        verdicts = zip(sizes, each(array.url, is_good, sizes), strict=True)
        good = {place for place, intact in verdicts if intact}
    return [place for place in array.places() if place not in good]


def chunk_checksums(array: StoredArray, files: Mapping[str, Entry]) -> bytes:
    """The stored checksums of the chunks: the content's fingerprint, without reading it."""
    sizes = _sizes(array, files)

    def end_of(place: Place) -> bytes:
        url = f"{array.url}/{array.key(place)}"
        if (size := sizes.get(place, 0)) <= CHECKSUM_BYTES:
            raise InputError(
                f"The chunk {redact(url)} is missing or empty. Repeat the command that wrote it."
            )
        # Not every store takes an offset from the end.
        end = read_file(url, size - CHECKSUM_BYTES, size)
        if end is None or len(end) != CHECKSUM_BYTES:
            raise StoreError(f"The end of {redact(url)} could not be read. Repeat the command.")
        return end

    return b"".join(each(array.url, end_of, array.places()))


def dates_as_counts(variable: xr.Variable) -> xr.Variable:
    """Stores hold dates as counts since a first date."""
    if variable.dtype.kind != "M":
        return variable
    return xr.coders.CFDatetimeCoder().encode(variable.to_base_variable())


def counts_as_dates(variable: xr.Variable) -> xr.Variable:
    """Dates in nanoseconds, as xarray gives them, unless they lie outside 1677 to 2262."""
    if " since " not in str(variable.attrs.get("units")):
        return variable
    counts = variable.to_base_variable()
    try:
        return xr.coders.CFDatetimeCoder(use_cftime=False).decode(counts).load()
    except (ValueError, OverflowError):
        return xr.coders.CFDatetimeCoder(time_unit="us").decode(counts).load()
