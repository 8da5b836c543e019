"""A user's policy, from a long table or an array, as probabilities over (arm, unit, time)."""

import tempfile
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from dcf import schema
from dcf.core.errors import InputError
from dcf.core.labels import find_arm, find_label, label_text, listing
from dcf.core.trial import Axes
from dcf.execution.executor import Executor
from dcf.ingest.columns import ColumnFinder
from dcf.ingest.dictionaries import RowDecoder, read_units
from dcf.ingest.formats.fingerprint import contents_of
from dcf.ingest.spill import LocalSpill
from dcf.ingest.table import read_parts
from dcf.ingest.values.text import fold
from dcf.options.table import TableOptions
from dcf.schema.trial import OPTIONAL

_DIMS = ("arm", "unit", "time")
_COLUMNS = ("unit", "time", "arm", "probability")
_SUM_TOLERANCE = 0.011
"""Probabilities written to two places, such as three of 0.33, are rescaled; others are refused."""


class _PolicyColumns(ColumnFinder):
    def locate(self, header: Sequence[str], file: str) -> dict[str, int]:
        if lacking := [name for name in _COLUMNS if name not in map(fold, header)]:
            raise InputError(
                f"There is no column {lacking[0]!r} in {file}. A policy's table needs the columns "
                f"{listing(_COLUMNS)}; this one has {listing(filter(None, header), 30)}."
            )
        return super().locate(header, file)


def _positions(axes: Axes, given: np.ndarray, what: str) -> np.ndarray:
    """Where each of the policy's labels is among the trial's."""
    known = {"arm": axes.arms, "unit": axes.units, "time": axes.times}[what]
    if known.dtype.kind == given.dtype.kind:
        found = pd.Index(known).get_indexer(given)
    else:
        found = pd.Index([*map(label_text, known)]).get_indexer([*map(label_text, given)])
    try:
        for index in np.flatnonzero(found < 0):
            if what == "arm":
                found[index] = find_arm(known, axes.arm_codes, given[index])
            else:
                found[index] = find_label(known, given[index], what)
    except InputError as error:
        raise InputError(f"The policy does not fit the trial. {error}") from None
    if (repeated := pd.Index(found).duplicated()).any():
        raise InputError(f"The policy has {what} {label_text(given[repeated][0])!r} twice.")
    return found


def _from_table(source: Any, axes: Axes) -> np.ndarray:
    """Scatter the rows into a nameless file, which the system pages in and out as memory allows."""
    unused = {option: "" for option, column in OPTIONAL.items() if column.found_by_name}
    options = TableOptions.parse({"treatment": "arm", "outcome": "probability", **unused})
    with closing(LocalSpill()) as scratch, tempfile.TemporaryFile() as file:
        merged = read_parts(
            contents_of(source), options, Executor(), scratch, columns=_PolicyColumns
        )
        rows = RowDecoder(merged, ids := read_units(merged))
        arms = _positions(axes, rows.levels["treatment"].labels, "arm")
        units = _positions(axes, ids.labels, "unit")
        times = _positions(axes, rows.times.labels, "time")
        dense = np.memmap(file, np.float32, "w+", shape=(len(axes.arms), *axes.shape))
        dense[:] = np.nan
        flat = dense.reshape(-1)
        for chunk in (rows.decode(coded, Counter()) for coded in merged.chunks):
            fault = "has no arm or no probability. Fill it in, or remove the row"
            faulty = (chunk["treatment"] < 0) | np.isnan(chunk["outcome"])
            if not faulty.any():
                place = arms[chunk["treatment"]], units[chunk["unit"]], times[chunk["time"]]
                cells = np.ravel_multi_index(place, dense.shape)
                fault = "repeats a unit, time and arm. Keep one row for each"
                faulty = pd.Index(cells).duplicated() | ~np.isnan(flat[cells])
            if faulty.any():
                raise InputError(f"In the policy, {rows.place(chunk['row'][faulty][0])} {fault}.")
            flat[cells] = chunk["outcome"]
    return dense


def _from_labelled(array: xr.DataArray, axes: Axes) -> Any:
    if "arm" not in array.dims or not set(array.dims) <= set(_DIMS):
        raise InputError(
            f"A policy's dimensions are arm, with or without unit and time, not {array.dims}."
        )
    array = array.astype(np.float64, copy=False)
    for dim, known in zip(_DIMS, (axes.arms, axes.units, axes.times), strict=True):
        if dim in array.dims and dim in array.coords:
            found = _positions(axes, schema.labels(array.coords.to_dataset(), dim), dim)
            if not np.array_equal(found, np.arange(len(known))):
                array = array.assign_coords({dim: found}).reindex({dim: np.arange(len(known))})
        elif dim not in array.dims:
            array = array.expand_dims({dim: len(known)})
    return array.transpose(*_DIMS).data


def read_policy(policy: Any, axes: Axes) -> np.ndarray | da.Array:
    """Unchecked probabilities in the trial's order, NaN where the policy says nothing."""
    if isinstance(policy, xr.Dataset):
        raise InputError("A policy is one array of probabilities: take it out of the Dataset.")
    if not isinstance(policy, xr.DataArray | np.ndarray | da.Array):
        return _from_table(policy, axes)
    if policy.dtype.kind not in "biuf":
        raise InputError(f"A policy holds probabilities, not values of type {policy.dtype}.")
    array = _from_labelled(policy, axes) if isinstance(policy, xr.DataArray) else policy
    if array.shape != (shape := (len(axes.arms), *axes.shape)):
        raise InputError(
            f"The policy has shape {array.shape}, and the trial's (arm, unit, time) is {shape}."
        )
    return array


def checked(probability: np.ndarray, units: np.ndarray, times: np.ndarray) -> np.ndarray:
    """A block's probabilities with 0 for the arms not named at a cell where some are."""
    named = ~np.isnan(probability).all(axis=0)
    probability = np.where(np.isnan(probability), 0, probability).astype(np.float64)
    total = probability.sum(axis=0)
    valid = (probability >= 0).all(axis=0) & (np.abs(total - 1) <= _SUM_TOLERANCE)
    if (faulty := named & ~valid).any():
        unit, time = np.argwhere(faulty)[0]
        shown = ", ".join(f"{value:g}" for value in probability[:, unit, time])
        raise InputError(
            f"The policy gives unit {label_text(units[unit])!r} at time "
            f"{label_text(times[time])!r} the probabilities {shown}. They must be at least 0 and "
            "add up to 1."
        )
    return probability / np.where(named, total, np.nan)
