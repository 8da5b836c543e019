"""Recognising, checking and opening stores: dcf's own, and those of other programs."""

import hashlib
import warnings
from collections.abc import Iterable
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dcf.core.errors import InputError, StoreError
from dcf.store.arrays import (
    OWNER,
    StoredArray,
    bad_chunks,
    chunk_checksums,
    counts_as_dates,
    damaged,
)
from dcf.store.faults import is_outage, redact, storage_failed, storage_faults
from dcf.store.files import (
    Location,
    absolute,
    each,
    exists,
    is_file,
    is_local,
    listing,
    read_json,
    state_of,
    storage_options,
)
from dcf.version import FORMAT_VERSION, __version__

_ORIGIN = "dcf_origin"
_STAMP = ("dcf_store", "dcf_key", "dcf_arrays")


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


def trial_key(url: str) -> str | None:
    """The key with which dcf wrote the trial at `url`, or began it as the arrays' owner."""
    if stamp := stamp_of(url):
        return stamp.get("dcf_key") if stamp["dcf_store"] == "trial" else None
    owner = _attributes(f"{url}/outcome").get(OWNER) or ""
    return owner.partition("-")[0] or None


def is_trial_store(url: str) -> bool:
    """False for a copy saved by xarray, which has the stamp and may have been edited.

    xarray gives itself away by the `_FillValue` that it adds to floats.
    """
    return store_kind(url) == "trial" and "_FillValue" not in _attributes(f"{url}/outcome")


def is_zarr(location: Location) -> bool:
    """Raises StoreError if the storage cannot say."""
    url = absolute(location)
    on_web = url.startswith(("http://", "https://"))
    # One may be allowed to read a table and nothing beside it, and a web server may give any
    # answer for a path below a file.
    with storage_faults(url), suppress(PermissionError):
        exists(url)
        if on_web and "?" in url:  # A signed URL names one file, whatever is appended to it.
            return False
        with suppress(OSError) if on_web else nullcontext():
            marks = (f"{url}/{name}" for name in ("zarr.json", ".zgroup"))
            return url.endswith(".zarr") or any(map(is_file, marks))
    return url.endswith(".zarr")


def _arrays(url: str, names: Iterable[str]) -> list[StoredArray]:
    return each(url, StoredArray.open, [f"{url}/{name}" for name in names])


def is_whole(url: str, thorough: bool = True) -> bool:
    """Whether a store is finished, with every array and chunk there and intact.

    Unless `thorough`, large arrays' checksums are left to the tasks that are about to read them.
    """
    if not (names := stamp_of(url).get("dcf_arrays")):
        return False
    try:
        arrays = _arrays(url, names)
    except StoreError:
        return False
    sizes = {size for array in arrays for size in zip(array.dims, array.shape, strict=True)}
    bad = each(url, partial(bad_chunks, files=listing(url), thorough=thorough), arrays)
    return len(sizes) == len(dict(sizes)) and not any(bad)


def store_fingerprint(url: str) -> str:
    """A digest of a trial store's content, from its metadata and the ends of its chunks."""
    digest, files, stamp = hashlib.sha256(), listing(url), stamp_of(url)
    digest.update(stamp.get("columns", "").encode())
    for array in _arrays(url, stamp["dcf_arrays"]):
        # Codes and levels say what the chunks mean. Format 1 has none, and keeps its digests.
        meaning = "".join(array.attrs.get(name, "") for name in ("codes", "levels"))
        digest.update(f"{array.shape!r}{meaning}".encode() + chunk_checksums(array, files))
    return digest.hexdigest()


def _require_key(url: str, key: str | None) -> None:
    """Raise if the store is no longer the one that was written with `key`."""
    if key is not None and _attributes(url).get("dcf_key") != key:
        raise StoreError(
            f"{redact(url)} was replaced or removed after it was opened. Open it again."
        )


def _read_lazily(array: StoredArray, region: tuple[range, ...], key: str | None) -> np.ndarray:
    try:
        return array.read(region)
    finally:
        _require_key(array.url.rsplit("/", 1)[0], key)


def _dask_array(array: StoredArray, name: str, key: str | None) -> Any:
    import dask.array as da

    spans = [
        [range(size)[start : start + step] for start in range(0, size or 1, step)]
        for size, step in zip(array.shape, array.chunks, strict=True)
    ]
    graph = {}
    for place in np.ndindex(*map(len, spans)):
        region = tuple(along[index] for along, index in zip(spans, place, strict=True))
        graph[name, *place] = (partial(_read_lazily, array, region, key),)
    chunks = tuple(tuple(map(len, along)) for along in spans)
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), array.dtype))


def open_store(location: Location, kind: str, lazy: bool = True) -> xr.Dataset:
    """Open a finished store, in Dask arrays if `lazy`. Reading a bad chunk raises StoreError."""
    url = absolute(location)
    if (stamp := stamp_of(url)).get("dcf_store") != kind:
        raise InputError(
            f"{redact(url)} is not a finished {kind} store. If a run was writing it, repeat "
            "that command to finish it."
        )
    files = listing(url)
    names = [path.removesuffix("/zarr.json") for path in files if path.endswith("/zarr.json")]
    if lost := set(stamp.get("dcf_arrays", ())) - set(names):
        raise StoreError(
            f"{redact(url)} has lost {', '.join(sorted(lost))}. Repeat the command that wrote it."
        )
    # With the state in its keys, a cluster never takes this store for one that it has replaced.
    state = state_of(url, files)

    def variable(name: str) -> xr.Variable:
        array = StoredArray.open(f"{url}/{name}")
        attrs = {k: v for k, v in array.attrs.items() if k not in (OWNER, "_FillValue")}
        if lazy and array.dims != (name,):
            data = _dask_array(array, f"{name}-{state}", stamp.get("dcf_key"))
            return xr.Variable(array.dims, data, attrs)
        return counts_as_dates(xr.Variable(array.dims, array.read(), attrs))

    # Without the stamp, a copy that a user edits and saves is not taken for one of dcf's stores.
    attrs = {name: value for name, value in stamp.items() if name not in _STAMP}
    try:
        dataset = xr.Dataset(dict(zip(names, each(url, variable, names), strict=True)), attrs=attrs)
    except ValueError as error:
        raise damaged(url, error) from None
    if lazy:
        opened = {name: dataset.variables[name].data.name for name in dataset.data_vars}
        dataset.encoding[_ORIGIN] = url, state, stamp.get("dcf_key"), opened
    return dataset


def origin(dataset: xr.Dataset, names: Iterable[str]) -> str | None:
    """The store that these variables were opened from, if neither they nor it have changed."""
    url, state, _, opened = dataset.encoding.get(_ORIGIN, (None, None, None, {}))
    unchanged = all(getattr(dataset[name].data, "name", "") == opened.get(name) for name in names)
    return url if url and unchanged and state_of(url, listing(url)) == state else None


def opened_key(dataset: xr.Dataset) -> str | None:
    """The key of the store that `dataset` was opened from, as it was then."""
    return dataset.encoding[_ORIGIN][2]


@dataclass(frozen=True)
class StoredRows:
    """A range of units in a store: small enough to send, and read by the task that needs it."""

    url: str
    names: tuple[str, ...]
    start: int
    stop: int
    arms: tuple[int, ...] | None = None
    """Positions of the arms to read, for arrays over (arm, unit, time); by default all."""
    key: str | None = None
    """If given, reading fails once the store has been replaced by one with another key."""

    def _rows(self, array: StoredArray) -> np.ndarray:
        unit = self.start, self.stop
        if self.arms is None:
            return array.read(array.region(unit=unit))
        regions = (array.region(unit=unit, arm=(arm, arm + 1)) for arm in self.arms)
        return np.array([array.read(region)[0] for region in regions])

    def read(self) -> dict[str, np.ndarray]:
        try:
            return {name: self._rows(StoredArray.open(f"{self.url}/{name}")) for name in self.names}
        finally:
            _require_key(self.url, self.key)


def _foreign_store(url: str) -> Any:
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


def _open_foreign(url: str) -> xr.Dataset:
    raw = xr.open_dataset(
        _foreign_store(url), engine="zarr", consolidated=False, decode_cf=False, cache=False
    )
    _keep_zeros(raw, url)
    dataset, state = xr.decode_cf(raw, decode_times=False), state_of(url, listing(url))
    variables = {}
    for name, variable in dataset.variables.items():
        if name in dataset.xindexes:
            variables[name] = counts_as_dates(variable)
        else:
            chunks = variable.encoding.get("preferred_chunks", {})
            chunks = {dim: chunks.get(dim, -1) for dim in variable.dims}
            variables[name] = variable.chunk(chunks, name=f"{name}-{state}")
    return xr.Dataset(variables, attrs=dataset.attrs).set_coords(list(dataset.coords))


def open_any_zarr(location: Location) -> xr.Dataset:
    """Open, lazily, a zarr dataset that something else wrote."""
    url = absolute(location)
    if not exists(url):
        raise InputError(f"There is nothing at {redact(url)}.")
    try:
        with warnings.catch_warnings(action="ignore"):
            return _open_foreign(url)
    except (OSError, ValueError, KeyError) as error:
        if is_outage(error):
            raise storage_failed(url, error) from error
        raise InputError(
            redact(f"{url} is not a finished zarr dataset that xarray can open ({error}).")
        ) from None
