"""Every stored variable, declared once: its dimensions, type and meaning.

Those of the trial and of tuning have files of their own, and the other stores' are here.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dcf.core.cells import Source
from dcf.core.state import Declared as Declared
from dcf.schema.trial import CELL, TRIAL
from dcf.schema.trial import CODES as CODES
from dcf.schema.trial import axes_of as axes_of
from dcf.schema.trial import labels as labels
from dcf.schema.trial import trial_frame as trial_frame
from dcf.schema.tuning import TUNING

_SOURCE_FLAGS = {
    "flag_values": [int(source) for source in Source],
    "flag_meanings": " ".join(source.name.lower() for source in Source),
}
_PARTS = {"_lower": "Its lower end.", "_upper": "Its upper end.", "_p": "Its two-sided p-value."}

CELLS = {
    "estimate": Declared(CELL, "Mean outcome under the arm; NaN if there is none.", "float32"),
    "lower": Declared(CELL, "Lower end of its interval; NaN for a fallback.", "float32"),
    "upper": Declared(CELL, "Upper end of its interval; NaN for a fallback.", "float32"),
    "neighbors": Declared(CELL, "Neighbours that were averaged.", "int32"),
    "source": Declared(CELL, "What the estimate rests on.", "int8", _SOURCE_FLAGS),
}
MARGIN = Declared(
    CELL,
    "What the arm adds, in quadrature, to an effect's half-width; auto and joint only.",
    "float32",
)
GAP = Declared(("arm", "time"), "Bias that the population intervals allow for.")

DISTANCE = Declared(("arm", "unit", "other"), "Distance of two units; NaN if too little overlap.")


def _population_variables() -> dict[str, Declared]:
    """They follow from what estimands and designs declare."""
    from dcf.effects.population import variables  # Reading a table has no need of these.

    found = {}
    for variable in variables():
        meanings = {"": variable.meaning, "_se": variable.se_meaning, **_PARTS}
        dims = ("arm", *variable.over)
        for suffix in variable.parts:
            found[variable.name + suffix] = Declared(dims, meanings[suffix], variable.dtype)
    return found


def stores() -> dict[str, Mapping[str, Declared]]:
    """Each store's variables, by name."""
    return {
        "trial": TRIAL,
        "tuning": TUNING,
        "cells": {**CELLS, "margin": MARGIN, "gap": GAP},
        "population": _population_variables(),
        "distances": {"distance": DISTANCE},
    }


def variable(declared: Declared, data: Any) -> xr.Variable:
    attrs = {"description": declared.meaning, **declared.attrs}
    return xr.Variable(declared.dims, data.astype(declared.dtype, copy=False), attrs)


def dataset(
    kind: str, arrays: Mapping[str, Any], frame: xr.Dataset, own: Mapping[str, Declared] = {}
) -> xr.Dataset:
    """The coordinates and attributes of `frame`, with `arrays` as the variables of a store.

    `own` declares those that a method adds to it.
    """
    declared = {**own, **stores()[kind]}
    return frame.assign({n: variable(declared[n], np.asarray(a)) for n, a in arrays.items()})
