"""The error and the intervals of cell estimates, against known truths.

    python -m benchmarks.cells realistic
    python -m benchmarks.cells apart
    python -m benchmarks.cells panels --data FOLDER
    python -m benchmarks.cells held-out --data FOLDER

Everything goes through the public stages, and the default is given no option. Each row has seeds
of its own. A width is the mean half-width over the 95th percentile of the true absolute errors.
"""

import argparse
import zlib
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import xarray as xr

import dcf
from benchmarks.tables import markdown
from tests.trials import HARD_TRIALS, TRIALS

TIED = "varying with a factor"
REALISTIC = {
    **TRIALS,
    TIED: TRIALS["coin"],
    "overdispersed": HARD_TRIALS["overdispersed"],
    "heavy tails": TRIALS["coin"] | {"heavy_tails": True},
    "uneven noise": TRIALS["varying"] | {"noise_spread": 0.6},
    "three arms": TRIALS["varying"] | {"arms": 3},
    "rollout": HARD_TRIALS["rollout"],
    "40 units, fading": TRIALS["fading"] | {"units": 40, "times": 200},
}
APART = {
    "the paper's": {"ate": 0.1},
    "a policy for each unit": {"policy": "per-unit", "units": 2048},
    "four factors": {"dim": 4},
    "noise 0.5": {"noise": 0.5},
    "curved surface": {"surface": "nonlinear"},
    "64 unit types": {"types": 64},
}
PANELS = {"hospital": np.log1p, "carparts": np.asarray, "bus": lambda y: y[:, :336]}
# Each public trial's unit, time, treatment and outcome columns, and what else it needs.
FILES = {
    "chicago_police.csv.gz": ("uid period trained complaints", {}),
    "hh2019.csv": ("bfs year indirect nat_rate_ord", {}),
    "oralytics_pilot.csv": ("user_id user_decision_t action quality", {}),
    "star_long.csv": ("student grade class_type math", {"time_order": "K,1,2,3"}),
    "california_prop99.csv": ("State Year treated PacksPerCapita", {}),
    "mimic_heartsteps.csv": (
        "userid decision_point intervention logstep_30min",
        {"available": "avail"},
    ),
    "drinkless.csv": ("ID days_since_download treatment primary_outcome", {}),
    "data_binary.csv": ("userid time A Y", {"available": "avail"}),
}
KEPT_CELLS = 20_000
"""Of each trial, for the quantile of the errors over all seeds."""


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values))))


def judged(trial, tuning, method, truth, kept):
    """For means and for the last arm's effects: errors and half-widths, and whether they cover."""
    cells = dcf.estimate(trial, tuning, method=method).compute()
    effects = dcf.cell_effects(cells).isel(arm=-1).rename(effect="estimate")
    found = {}
    for name, ours, true in (("means", cells, truth), ("effects", effects, truth[-1] - truth[0])):
        estimate, lower, upper = (ours[n].values for n in ("estimate", "lower", "upper"))
        covered = np.where(np.isnan(lower), np.nan, (lower <= true) & (true <= upper))
        values = np.array([estimate - true, (upper - lower) / 2, covered])[..., kept].reshape(3, -1)
        found[method, name] = values[:, :: max(1, values.shape[1] // KEPT_CELLS) | 1]
    return found, cells


def simulated(name, seed):
    trial = dcf.simulate(**(REALISTIC | APART)[name], seed=seed).compute()
    if name == TIED:
        baseline = trial.truth.values[0] - trial.truth.values[0].mean(axis=0)
        factor = np.linalg.svd(baseline - baseline.mean(axis=1, keepdims=True), False)[0][:, :1]
        trial.truth.values[1] += 0.25 * factor / factor.std()
        trial.outcome.values += 0.25 * factor / factor.std() * trial.treatment.values
    tuning, found = dcf.tune(trial), {}
    for method in ("nn", "blend", "auto"):
        found |= judged(trial, tuning, method, trial.truth.values, trial.treatment.values >= 0)[0]
    return found


def panel(folder, name):
    """A complete panel, scaled so that unit and time means leave a standard deviation of 1."""
    table = pd.read_csv(folder / f"panel_{name}.csv.gz")
    unit, time, value = table.columns
    y = PANELS[name](table.pivot(index=unit, columns=time, values=value).to_numpy(float))
    return y / (y - y.mean(axis=0) - y.mean(axis=1, keepdims=True)).std()


def thompson(outcomes, rng):
    """Each unit's arms under Thompson sampling with a normal model, and their probabilities."""
    from scipy.special import ndtr

    _, units, times = outcomes.shape
    totals, counts, rows = np.zeros((2, units)), np.ones((2, units)), np.arange(units)
    arm, chance = np.zeros((units, times), int), np.zeros((units, times))
    for t in range(times):
        lead = np.diff(totals / counts, axis=0)[0] / np.sqrt((1 / counts).sum(axis=0))
        p = ndtr(lead).clip(0.1, 0.9)
        arm[:, t] = rng.random(units) < p
        chance[:, t] = np.where(arm[:, t], p, 1 - p)
        totals[arm[:, t], rows] += outcomes[arm[:, t], rows, t] - outcomes[0, :, 0]
        counts[arm[:, t], rows] += 1
    return arm, chance


def two_way(y, arm):
    """Unit and time effects with one constant effect: the fitted outcomes, and that effect."""
    seen = ~np.isnan(y)

    def left(values):
        for _ in range(30):
            for axis in (0, 1):
                values = values - np.mean(values, axis, where=seen, keepdims=True)
        return values

    rest, contrast = left(np.nan_to_num(y)), left(arm.astype(float))
    effect = (rest * contrast)[seen].sum() / (contrast**2)[seen].sum()
    return np.nan_to_num(y) - rest + effect * contrast, effect


def overlaid(folder, name, seed):
    """A real panel, with an effect of 0.15 that varies by 0.15 over units, and a tenth blanked."""
    (name, policy), rng = name.split(", "), np.random.default_rng(seed)
    y = panel(folder, name)
    truth = np.array([y, y + rng.normal(0.15, 0.15, (len(y), 1))])
    arm, chance = rng.integers(2, size=y.shape), np.full(y.shape, 0.5)
    if policy == "Thompson":
        arm, chance = thompson(truth, rng)
    y, blank = np.where(arm, truth[1], truth[0]), rng.random(y.shape) < 0.1
    columns = {"outcome": np.where(blank, np.nan, y), "treatment": arm, "propensity": chance}
    trial = dcf.read_trial(xr.Dataset({n: (("unit", "time"), v) for n, v in columns.items()}))
    trial, (fitted, effect) = trial.compute(), two_way(columns["outcome"], arm)
    found = {
        ("two-way", "means"): (fitted - y)[None, blank],
        ("two-way", "effects"): effect - (truth[1] - truth[0])[None, :, 0],
    }
    tuning = dcf.tune(trial)
    for method in ("blend", "auto"):
        scores, cells = judged(trial, tuning, method, truth, np.ones(y.shape, bool))
        own = np.where(arm, *cells.estimate.values[::-1])
        found |= {**scores, (method, "means"): (own - y)[None, blank]}
    return found


def _run(study, job):
    with dask.config.set(scheduler="synchronous"):
        return study(*job)


def table(study, names, arguments):
    rows = []
    with ProcessPoolExecutor(arguments.processes) as pool:
        for name in [n for n in names if not arguments.only or n in arguments.only]:
            first = zlib.crc32(name.encode()) + arguments.first_seed
            jobs, pooled = [(name, first + k) for k in range(arguments.trials)], defaultdict(list)
            for found in pool.map(partial(_run, study), jobs):
                for key, values in found.items():
                    pooled[key].append(values)
            rows.append({"Trial": name, **figures({k: np.hstack(v) for k, v in pooled.items()})})
    return rows


def figures(pooled):
    row = {
        method: " / ".join(f"{rms(pooled[method, part][0]):.3f}" for part in ("means", "effects"))
        for method, _ in pooled
    }
    with_intervals = [v for (method, _), v in pooled.items() if method == "auto" and len(v) > 1]
    row["Coverage, %"] = " / ".join(f"{100 * np.nanmean(v[2]):.1f}" for v in with_intervals)
    widths = (np.nanmean(v[1]) / np.nanquantile(np.abs(v[0]), 0.95) for v in with_intervals)
    return row | {"Width": " / ".join(f"{width:.2f}" for width in widths)}


def held_out(folder):
    """Each method's error on the scoring cells of all arms, and the best rival's lead over auto."""
    rows = []
    for name, (columns, options) in FILES.items():
        columns = dict(zip(("unit", "time", "treatment", "outcome"), columns.split(), strict=True))
        tuning = dcf.tune(dcf.read_trial(folder / name, **columns, **options))
        cells = tuning.heldout_cells
        error = np.sqrt((tuning.heldout_rmse**2).weighted(cells).mean("arm")).to_series()
        lead = tuning.heldout_lead.sel(rival="auto").drop_sel(method=["auto", "joint"])
        lead = (lead * np.sqrt(cells / cells.sum())).sum("arm").max()
        shown = {method: f"{value:.4g}" for method, value in error.items()}
        rows.append(
            {"File": name, "Cells": f"{int(cells.sum()):,}", **shown, "Lead": f"{lead:.1f}"}
        )
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=["realistic", "apart", "panels", "held-out"])
    parser.add_argument("--trials", type=int, default=5, help="for each row")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--only", nargs="*", help="names of rows")
    parser.add_argument("--data", type=Path, help="folder of the public files")
    arguments = parser.parse_args()
    if arguments.study in ("panels", "held-out") and not arguments.data:
        parser.error(f"{arguments.study} needs --data")
    if arguments.study == "held-out":
        rows = held_out(arguments.data)
    elif arguments.study == "panels":
        names = [f"{name}, {policy}" for name in PANELS for policy in ("coin", "Thompson")]
        rows = table(partial(overlaid, arguments.data), names, arguments)
    else:
        rows = table(
            simulated, {"realistic": REALISTIC, "apart": APART}[arguments.study], arguments
        )
    print(markdown(rows))


if __name__ == "__main__":
    main()
