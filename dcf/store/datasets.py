"""Recognising, checking and opening stores."""

import hashlib
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
import zarr

from dcf.errors import InputError, StoreError
from dcf.store.arrays import BAD_METADATA, OWNER, damaged, open_array, unit_rows
from dcf.store.chunks import bad_chunks, checked_store, chunk_checksums, plain_store
from dcf.store.files import Location, absolute, exists, filesystem, read_json, redact
from dcf.version import FORMAT_VERSION, __version__

_ORIGIN = "dcf_origin"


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
    return _attributes(f"{url}/outcome").get(OWNER)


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
    return ((f"{url}/{name}", open_array(f"{url}/{name}")) for name in names)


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
    except BAD_METADATA as error:
        raise damaged(url, error) from None
    if lost := set(dataset.attrs.pop("dcf_arrays", ())) - set(dataset.variables):
        raise StoreError(
            f"{redact(url)} has lost {', '.join(sorted(lost))}. Repeat the command that wrote it."
        )
    # Without the stamp, a copy that a user edits and saves is not taken for one of dcf's stores.
    dataset.attrs = {k: v for k, v in dataset.attrs.items() if k not in ("dcf_store", "dcf_key")}
    for variable in dataset.variables.values():
        variable.attrs.pop(OWNER, None)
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
        rows = unit_rows(array, self.start, self.stop)
        return array[rows] if self.arms is None else [array[arm, rows[-1]] for arm in self.arms]

    def read(self) -> dict[str, np.ndarray]:
        arrays = (array for _, array in _arrays(self.url, self.names))
        return {
            name: np.asarray(self._rows(array))
            for name, array in zip(self.names, arrays, strict=True)
        }
