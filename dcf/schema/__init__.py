"""Every stored variable, declared once: its dimensions, type and meaning."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dcf.schema.base import CODES as CODES
from dcf.schema.base import Declared as Declared
from dcf.schema.cells import CELLS, DISTANCES, GAP, MARGIN
from dcf.schema.population import population_variables
from dcf.schema.trial import TRIAL
from dcf.schema.trial import axes_of as axes_of
from dcf.schema.trial import labels as labels
from dcf.schema.trial import trial_frame as trial_frame
from dcf.schema.tuning import TUNING


def stores() -> dict[str, Mapping[str, Declared]]:
    """Each store's variables, by name."""
    return {
        "trial": TRIAL,
        "tuning": TUNING,
        "cells": {**CELLS, **MARGIN, "gap": GAP},
        "population": population_variables(),
        "distances": DISTANCES,
    }


def variable(declared: Declared, data: Any) -> xr.Variable:
    attrs = {"description": declared.meaning, **declared.attrs}
    return xr.Variable(declared.dims, data.astype(declared.dtype, copy=False), attrs)


def dataset(kind: str, arrays: Mapping[str, Any], frame: xr.Dataset) -> xr.Dataset:
    """The coordinates and attributes of `frame`, with `arrays` as the variables of a store."""
    declared = stores()[kind]
    return frame.assign({n: variable(declared[n], np.asarray(a)) for n, a in arrays.items()})
