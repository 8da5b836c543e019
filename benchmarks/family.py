"""Every method beside nsquared's four and soft-impute; and the family's intervals and cost.

    python -m venv peer && peer/bin/pip install nsquared
    python -m benchmarks.family errors --data FOLDER --peer peer/bin/python [--keep FOLDER]
    python -m benchmarks.family errors --data FOLDER --keep FOLDER --methods auto
    python -m benchmarks.family agreement --peer peer/bin/python
    python -m benchmarks.family coverage [--trials coin binary]
    python -m benchmarks.family seconds [--units 40000]

`errors` is the root mean squared error at 2,000 cells: against the outcome at blanked cells of
the public panels, and against the true mean at unseen cells of the paper's simulation. Its last
column is the lead of `auto` over the best peer, in standard errors of their paired squared errors.
The peers take minutes. With `--keep` they run once, and later runs need no `--peer`.
"""

import argparse
import hashlib
import inspect
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import dcf
from benchmarks import tables
from dcf import methods as estimators
from tests import trials

FAMILY = ("nn", "time", "two-sided", "doubly-robust")
METHODS = {name: {"method": name} for name in estimators.names()}
METHODS["nearest"] = {"method": "nn", "nearest": 10}
PAPER = {f"paper-{times}": {"units": 512, "times": times} for times in (32, 128, 512)}
TRIALS = PAPER | trials.TRIALS
# The units and times kept of each panel, so that the peer takes under a minute on it.
PANELS = {"hospital": (300, 84), "carparts": (500, 51), "bus": (160, 168)}
NOISES = (0.01, 0.1, 0.5)
BLANKED, SCORED_CELLS = 0.2, 2000


def one_arm(y: np.ndarray) -> xr.Dataset:
    cells = ("unit", "time")
    return xr.Dataset({"outcome": (cells, y), "treatment": (cells, np.zeros(y.shape))})


def _kept(folder: Path, code: str, *arrays: np.ndarray) -> Path:
    """Where the answer of this code to this question is kept."""
    key = hashlib.sha256(b"".join([code.encode(), *map(np.ndarray.tobytes, arrays)]))
    return folder / f"{key.hexdigest()[:16]}.npz"


def ask_peer(python: str, folder: Path, **question: np.ndarray) -> dict[str, np.ndarray]:
    """nsquared's estimates by dcf's names."""
    script = Path(__file__).with_name("nsquared_peer.py")
    answered = _kept(folder, script.read_text(), *question.values())
    if not answered.exists():
        np.savez(asked := folder / "question.npz", **question)
        subprocess.run([python, "-I", script, asked, answered], check=True)
    return dict(np.load(answered))


def soft_impute(y: np.ndarray) -> np.ndarray:
    """Mazumder, Hastie and Tibshirani (2010), with unpenalised unit and time effects.

    The penalty is the best of a path on a tenth of the seen cells.
    """

    def solve(y: np.ndarray, penalty: float, fit: np.ndarray) -> np.ndarray:
        for _ in range(200):
            filled = np.where(np.isnan(y), fit, y)
            effects = filled.mean(axis=0) + filled.mean(axis=1, keepdims=True) - filled.mean()
            u, s, vt = np.linalg.svd(filled - effects, full_matrices=False)
            before, fit = fit, effects + (u * np.maximum(s - penalty, 0)) @ vt
            if np.std(fit - before) < 1e-3 * penalty / np.sqrt(max(y.shape)):
                break
        return fit

    held = ~np.isnan(y) & (np.random.default_rng(0).random(y.shape) < 0.1)
    fit, path = np.full(y.shape, np.nanmean(y)), []
    for penalty in np.linalg.norm(np.nan_to_num(y - fit), 2) * np.geomspace(1, 1e-3, 20):
        fit = solve(np.where(held, np.nan, y), penalty, fit)
        path.append((np.mean((y - fit)[held] ** 2), penalty, fit))
    return solve(y, *min(path, key=lambda step: step[0])[1:])


def problems(data: Path) -> Iterator[tuple[str, xr.Dataset, np.ndarray]]:
    """A name, a trial, and the right answers under its first arm."""
    for name, (units, times) in PANELS.items():
        rng, table = np.random.default_rng(0), pd.read_csv(data / f"panel_{name}.csv.gz")
        whole = table.set_index([*table.columns[:2]]).iloc[:, 0].unstack().to_numpy(float)
        whole = rng.permutation(whole)[:units, :times]
        blanked = np.where(rng.random(whole.shape) < BLANKED, np.nan, whole)
        yield f"{name}, {units} × {times}", one_arm(blanked), whole
        if name == "hospital":
            yield "hospital, log(1 + y)", one_arm(np.log1p(blanked)), np.log1p(whole)
    for noise in NOISES:
        trial = dcf.simulate(units=256, times=128, noise=noise).compute()
        yield f"simulation, σ = {noise}", trial, trial.truth.values[0]


def peers(y: np.ndarray, cells: np.ndarray, python: str, folder: Path) -> dict[str, np.ndarray]:
    """Where nsquared has no estimate, it is given the unit's mean plus the time's effect."""
    at, unit = tuple(cells.T), np.nanmean(y, axis=1, keepdims=True)
    additive = (unit + np.nanmean(y - unit, axis=0))[at]
    found = {
        f"nsquared {method}": np.where(np.isnan(values), additive, values)
        for method, values in ask_peer(python, folder, y=y, cells=cells).items()
    }
    if not (kept := _kept(folder, inspect.getsource(soft_impute), y)).exists():
        np.savez(kept, fit=soft_impute(y))
    return found | {"soft-impute": np.load(kept)["fit"][at]}


def errors(data: Path, methods: Sequence[str], peer: str, folder: Path) -> Iterator[dict[str, str]]:
    for name, trial, right in problems(data):
        y = trial.outcome.where(trial.treatment == 0).values
        cells = np.random.default_rng(1).permutation(np.argwhere(np.isnan(y)))[:SCORED_CELLS]
        at, theirs = tuple(cells.T), peers(y, cells, peer, folder)
        ours = {
            method: dcf.estimate(trial, **METHODS[method]).estimate.values[0][at]
            for method in dict.fromkeys(["auto", *methods])
        }
        squares = {method: (found - right[at]) ** 2 for method, found in (ours | theirs).items()}
        gain = min((squares[method] for method in theirs), key=np.mean) - squares["auto"]
        yield {
            "": name,
            **{method: f"{np.sqrt(values.mean()):.4g}" for method, values in squares.items()},
            "lead": f"{gain.mean() / gain.std() * np.sqrt(len(gain)):+.1f}",
        }


def agreement(peer: str, folder: Path) -> Iterator[dict[str, str]]:
    """At unseen cells and fixed thresholds. The doubly robust forms differ if others are unseen."""
    rng = np.random.default_rng(0)
    whole = np.round(np.outer(rng.normal(size=60), rng.normal(size=40)) + rng.normal(size=(60, 40)))
    etas = {"eta": 2.5, "eta_time": 2.5}
    for name, unseen, methods in (
        ("a third unseen", rng.random(whole.shape) < 1 / 3, FAMILY[:3]),
        ("one cell unseen", np.arange(whole.size).reshape(whole.shape) == 0, FAMILY),
    ):
        y = np.where(unseen, np.nan, whole)
        theirs = ask_peer(peer, folder, y=y, cells=np.argwhere(unseen), etas=np.r_[*etas.values()])
        for method in methods:
            options = {"eta": etas["eta"]} if method == "nn" else etas
            ours = dcf.estimate(one_arm(y), method=method, **options).isel(arm=0).compute()
            gaps = abs(ours.estimate.values[unseen] - theirs[method])[
                ours.neighbors.values[unseen] > 0
            ]
            yield {
                "": f"{method}, {name}",
                "cells": str(len(gaps)),
                "largest gap": f"{gaps.max():.1e}",
            }


def coverage(names: Sequence[str], methods: Sequence[str]) -> Iterator[dict[str, str]]:
    """Of the true means by 95% intervals, with the root mean squared error in brackets."""
    for name in names:
        trial, row = dcf.simulate(**TRIALS[name]).compute(), {"": name}
        for method in methods:
            cells = dcf.estimate(trial, **METHODS[method]).compute()
            inside = (cells.lower <= trial.truth) & (trial.truth <= cells.upper)
            share = float(inside.sum() / cells.lower.notnull().sum())
            row[method] = (
                f"{share:.1%} ({float(((cells.estimate - trial.truth) ** 2).mean()) ** 0.5:.3f})"
            )
        yield row


def seconds(units: int, folder: Path) -> Iterator[dict[str, str]]:
    """Whole runs from a trial store, on this process's threads, once the kernels are compiled."""
    trial = dcf.simulate(folder / "trial.zarr", units=units, times=256, ate=0.1)
    for method in FAMILY:
        dcf.run(
            dcf.simulate(units=600, times=70), folder / f"warm-{method}", method=method, quiet=True
        )
        clock, processor = time.perf_counter(), time.process_time()
        dcf.run(trial, folder / method, method=method, quiet=True)
        yield {
            f"{units:,} × 256": method,
            "seconds": f"{time.perf_counter() - clock:.1f}",
            "CPU seconds": f"{time.process_time() - processor:.1f}",
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["errors", "agreement", "coverage", "seconds"])
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--peer", default="python", help="A Python that has nsquared.")
    parser.add_argument("--keep", type=Path, help="A folder that keeps the peer's answers.")
    parser.add_argument("--units", type=int, default=40_000)
    parser.add_argument("--methods", nargs="+", choices=METHODS, help="For errors and coverage.")
    parser.add_argument("--trials", nargs="+", choices=TRIALS, default=TRIALS)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        kept = given.keep or Path(scratch)
        kept.mkdir(parents=True, exist_ok=True)
        studies = {
            "errors": errors(given.data, given.methods or [*METHODS], given.peer, kept),
            "agreement": agreement(given.peer, kept),
            "coverage": coverage(given.trials, given.methods or FAMILY),
            "seconds": seconds(given.units, Path(scratch)),
        }
        print(tables.markdown([*studies[given.study]]))


if __name__ == "__main__":
    main()
