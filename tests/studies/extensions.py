"""Simulated trials that need one of the paper's extensions, and their truth."""

import numpy as np
import xarray as xr

import dcf

BASE = {"units": 256, "times": 96, "ate": 0.1}
CORRELATED = {"policy": "per-unit", "autoregression": 0.9}
CARRYOVER = {"carryover": 0.2}
LAGGED = {"lag": (0.3, 0.6), "ate": 0.3}


def simulated(seed, context=None, **options):
    """A trial; with a context, each cell comes at random from one of two unrelated trials."""
    trial = dcf.simulate(**BASE | options, seed=seed).compute()
    if context is None:
        return trial
    other = dcf.simulate(**BASE | options, seed=seed + 10**6).compute()
    first = xr.DataArray(
        np.random.default_rng(seed).random(trial.outcome.shape) < 0.5, dims=("unit", "time")
    )
    trial = trial.where(first, other)
    trial["treatment"] = trial.treatment.astype("int8")
    return trial.assign(context=first.astype(int)) if context == "given" else trial


def true_means(trial, spillover):
    """Over (arm, unit, time). An arm stands for itself throughout if its sequences are ignored."""
    if "truth" in trial:
        return trial.truth
    truth = trial.sequence_truth.rename(sequence="arm")
    return truth if spillover else truth.isel(arm=[0, -1]).assign_coords(arm=trial.arm)


def coverage(found, truth):
    inside = (found.lower <= truth) & (truth <= found.upper)
    return float(inside.where(found.lower.notnull()).mean())
