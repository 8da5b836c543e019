"""Every method beside nsquared's four and soft-impute; and the family's intervals and cost.

    python -m venv peer && peer/bin/pip install nsquared
    python -m benchmarks.family errors --data FOLDER --peer peer/bin/python [--keep FOLDER]
    python -m benchmarks.family agreement --peer peer/bin/python
    python -m benchmarks.family coverage
    python -m benchmarks.family seconds [--units 40000]

`errors` is the root mean squared error at 2,000 cells: against the outcome at blanked cells of
the public panels, and against the true mean at unseen cells of the paper's simulation.
"""

import argparse
import hashlib
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import dcf
from benchmarks import tables, trials
from dcf import estimators

FAMILY = ("nn", "time", "two-sided", "doubly-robust")
# The units and times kept of each panel, so that the peer takes under a minute on it.
PANELS = {"hospital": (300, 84), "carparts": (500, 51), "bus": (160, 168)}
NOISES = (0.01, 0.1, 0.5)
BLANKED, SCORED_CELLS = 0.2, 2000


def one_arm(y: np.ndarray) -> xr.Dataset:
    cells = ("unit", "time")
    return xr.Dataset({"outcome": (cells, y), "treatment": (cells, np.zeros(y.shape))})


def ask_peer(python: str, folder: Path, **question: np.ndarray) -> dict[str, np.ndarray]:
    """nsquared's estimates by dcf's names. An answer that is already in `folder` is used again."""
    script = Path(__file__).with_name("nsquared_peer.py")
    key = hashlib.sha256(
        b"".join([script.read_bytes(), *map(np.ndarray.tobytes, question.values())])
    )
    asked, answered = (folder / f"{key.hexdigest()[:16]}-{end}.npz" for end in ("in", "out"))
    if not answered.exists():
        np.savez(asked, **question)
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
    for noise in NOISES:
        trial = dcf.simulate(units=256, times=128, noise=noise).compute()
        yield f"simulation, σ = {noise}", trial, trial.truth.values[0]


def errors(data: Path, peer: str, folder: Path) -> Iterator[dict[str, str]]:
    for name, trial, right in problems(data):
        y = trial.outcome.where(trial.treatment == 0).values
        cells = np.random.default_rng(1).permutation(np.argwhere(np.isnan(y)))[:SCORED_CELLS]
        at = tuple(cells.T)
        found = {
            m: dcf.estimate(trial, method=m).estimate.values[0][at] for m in estimators.names()
        }
        found["nn, nearest 10"] = dcf.estimate(trial, method="nn", nearest=10).estimate.values[0][
            at
        ]
        for method, values in ask_peer(peer, folder, y=y, cells=cells).items():
            # Where the peer has no estimate it gets dcf's fallback.
            found[f"nsquared {method}"] = np.where(
                np.isnan(values), np.nanmean(y, 0)[at[1]], values
            )
        found["soft-impute"] = soft_impute(y)[at]
        rmse = {method: np.sqrt(np.mean((v - right[at]) ** 2)) for method, v in found.items()}
        yield {"": name, **{method: f"{value:.4g}" for method, value in rmse.items()}}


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


def coverage() -> Iterator[dict[str, str]]:
    """Of the true means by 95% intervals, with the root mean squared error in brackets."""
    paper = {f"paper, T = {times}": {"units": 512, "times": times} for times in (32, 128, 512)}
    for name, options in (paper | trials.TRIALS).items():
        trial, row = dcf.simulate(**options).compute(), {"": name}
        for method in FAMILY:
            cells = dcf.estimate(trial, method=method).compute()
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
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        kept = given.keep or Path(scratch)
        kept.mkdir(parents=True, exist_ok=True)
        studies = {
            "errors": errors(given.data, given.peer, kept),
            "agreement": agreement(given.peer, kept),
            "coverage": coverage(),
            "seconds": seconds(given.units, Path(scratch)),
        }
        print(tables.markdown([*studies[given.study]]))


if __name__ == "__main__":
    main()
