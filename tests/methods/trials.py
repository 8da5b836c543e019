"""Small trials like real ones, and how far an analysis is from their truth."""

from typing import NamedTuple

import numpy as np
import xarray as xr

import dcf

REAL = {"units": 300, "times": 48, "surface": "shared", "ate": 0.1, "policy": "coin"}
GRID = ("unit", "time")


def simulated(**options):
    noise = {} if options.get("family") else {"noise": 0.7}
    return dcf.simulate(**REAL | noise | options).compute()


def made(outcome, treatment, **others):
    arrays = {"outcome": outcome, "treatment": treatment, **others}
    return xr.Dataset({n: (GRID[: np.ndim(a)], a) for n, a in arrays.items()})


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values))))


class Judged(NamedTuple):
    mean_error: float
    effect_error: float
    mean_coverage: float
    effect_coverage: float


def judged(cells, truth):
    """Effects are the last arm's."""
    truth, effects = np.asarray(truth), dcf.cell_effects(cells).isel(arm=-1)
    effect = truth[-1] - truth[0]
    return Judged(
        rms(cells.estimate.values - truth),
        rms(effects.effect.values - effect),
        np.mean((cells.lower.values <= truth) & (truth <= cells.upper.values)),
        np.mean((effects.lower.values <= effect) & (effect <= effects.upper.values)),
    )
