"""A block of a dataset's cells: checked, and put in the form of a trial."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from dcf.core.errors import InputError
from dcf.core.labels import label_text
from dcf.core.trial import LARGEST_OUTCOME, UNASSIGNED
from dcf.ingest.columns import holds
from dcf.ingest.scratch import Arrays
from dcf.ingest.values.labels import MAX_SPELLINGS

Place = Sequence[np.ndarray]
"""The labels of a block's units, and of its times."""


def _refuse(faulty: np.ndarray, values: np.ndarray, cells: Place, rule: str) -> None:
    if faulty.any():
        i, t = np.argwhere(faulty)[0]
        place = f"unit {label_text(cells[0][i])}, time {label_text(cells[1][t])}"
        raise InputError(f"The dataset holds {values[i, t]} at {place}, but {rule}.")


def _objects_for_text(values: np.ndarray) -> np.ndarray:
    return values.astype(object) if values.dtype.kind in "UST" else values


def _cluster_of_each_unit(values: np.ndarray, cells: Place) -> np.ndarray:
    values = _objects_for_text(values)
    given = ~pd.isna(values)
    if values.dtype == object:
        given[given] = values[given] != ""
    first = values[np.arange(len(values)), given.argmax(axis=1)]
    rule = "--cluster needs one cluster for each unit"
    _refuse(~given.any(axis=1, keepdims=True), values, cells, rule)
    _refuse(np.where(given, values, first[:, None]) != first[:, None], values, cells, rule)
    return first


def inspect(arrays: Arrays, cells: Place, coded: Sequence[str]) -> Arrays:
    """Refuse bad outcomes; give a digest, and by role what the whole dataset must agree on.

    That is the distinct values of the `coded` roles, the least of any other feature, and the
    cluster of each unit.
    """
    digest, found = hashlib.sha256(), {}
    outcome = arrays["outcome"].astype(np.float64)
    _refuse(np.abs(outcome) > LARGEST_OUTCOME, outcome, cells, "an outcome must be finite or NaN")
    for role, values in arrays.items():
        flat = values.ravel()
        digest.update(flat.tobytes() if flat.dtype.kind in "fiub" else repr(flat.tolist()).encode())
        if role in coded:
            found[role] = np.asarray(pd.unique(_objects_for_text(flat)))[: MAX_SPELLINGS + 1]
        elif role == "cluster":
            found[role] = _cluster_of_each_unit(values, cells)
        elif holds(role) == "feature":
            if values.dtype.kind == "f":
                rule = "a covariate or a moderator must be finite or NaN"
                _refuse(np.abs(values.astype(np.float64)) > LARGEST_OUTCOME, values, cells, rule)
            given = flat[~pd.isna(flat)]
            found[role] = given.min(keepdims=True) if len(given) else given
    found["has_outcome"] = np.asarray(not np.isnan(outcome).all())
    return {**found, "digest": np.frombuffer(digest.digest(), np.uint8)}


@dataclass
class Recipe:
    """How a dataset's variables, by role, become a Block's."""

    codings: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    """By role, the distinct values and the position of each among the levels."""
    origins: Arrays = field(default_factory=dict)
    """For each feature that holds dates, the earliest."""
    arm_one: int | None = None
    """The arm whose probability the propensity is, if not the arm given."""
    probabilities: np.ndarray | None = None
    """(arms,) if one number stands for the propensity."""

    def apply(self, arrays: Arrays, cells: Place) -> Arrays:
        out: Arrays = {"outcome": arrays["outcome"].astype(np.float64)}
        out |= {role: self._coded(role, arrays) for role in arrays if holds(role) == "level"}
        if (available := arrays.get("available")) is not None:
            odd = (available != 0) & (available != 1) & (available == available)
            _refuse(odd, available, cells, "availability must be 0 or 1")
            out["treatment"][available != 1] = UNASSIGNED
        if self.probabilities is not None:
            out["propensity"] = np.append(self.probabilities, np.nan)[out["treatment"]]
        elif "propensity" in arrays:
            out["propensity"] = self._propensity(arrays["propensity"], out, cells)
        if features := [self._feature(role, arrays) for role in arrays if holds(role) == "feature"]:
            out["features"] = np.stack(features, axis=-1)
        if "weights" in arrays:
            out["weight"] = weight = arrays["weights"].astype(np.float64)
            wrong = (out["treatment"] >= 0) & ~(np.isfinite(weight) & (weight >= 0))
            _refuse(wrong, weight, cells, "a cell with an arm needs a finite weight of 0 or more")
        return out

    def _coded(self, role: str, arrays: Arrays) -> np.ndarray:
        values, codes = self.codings[role]
        places = pd.Index(values).get_indexer(pd.Index(arrays[role].ravel()))
        return np.append(codes, UNASSIGNED).astype(np.int8)[places].reshape(arrays[role].shape)

    def _propensity(self, written: np.ndarray, out: Arrays, cells: Place) -> np.ndarray:
        given = written.astype(np.float64)
        if self.arm_one is not None:
            given = np.where(out["treatment"] == self.arm_one, given, 1 - given)
        used = (out["treatment"] >= 0) & ~np.isnan(out["outcome"])
        rule = "the propensity of the arm given must be in (0, 1]"
        _refuse(used & ~((given > 0) & (given <= 1)), written, cells, rule)
        return given

    def _feature(self, role: str, arrays: Arrays) -> np.ndarray:
        if role in self.codings:
            positions = self._coded(role, arrays)
            return np.where(positions < 0, np.nan, positions)
        if role in self.origins:
            return (arrays[role] - self.origins[role]) / np.timedelta64(1, "D")
        return arrays[role].astype(np.float64)
