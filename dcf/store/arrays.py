"""One zarr array of a store: its metadata, and chunks that must be there and intact.

dcf writes few of zarr's layouts, and codes them here. The zarr library reads a missing chunk as
fill values, and spends milliseconds on each of the dozens of tiny arrays that a run has.
"""

import itertools
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import Blosc, VLenUTF8, blosc

from dcf.core.errors import StoreError
from dcf.store.faults import redact
from dcf.store.files import read_file, read_json, write_file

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


def _checksum(content: bytes) -> bytes:
    return google_crc32c.value(content).to_bytes(CHECKSUM_BYTES, "little")


def is_intact(content: bytes) -> bool:
    """Whether a chunk ends in the CRC-32C of the rest of it."""
    body, end = content[:-CHECKSUM_BYTES], content[-CHECKSUM_BYTES:]
    return bool(body) and _checksum(body) == end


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
            write_file(f"{self.url}/{self.key(place)}", body + _checksum(body))
