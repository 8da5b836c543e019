"""Measure the intervals against known truths, and print the tables of docs/validation.md.

    python benchmarks/calibration.py cells
    python benchmarks/calibration.py population
    python benchmarks/calibration.py held-out --data FOLDER

Everything goes through the public stages. A figure outside its target is printed in bold.
"""

import argparse
import itertools
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from statistics import NormalDist

import dask
import numpy as np
import xarray as xr

import dcf
from dcf.inference.calibration import METHODS

Z95, Z80 = NormalDist().inv_cdf(0.975), NormalDist().inv_cdf(0.9)
PER_UNIT = {"policy": "per-unit"}
CELL_SETTINGS = [
    {},
    {"times": 64},
    {"times": 512},
    {"ate": 0.1},
    {"times": 64, "ate": 0.1, **PER_UNIT},
    {"units": 4096, "times": 64},
    {"units": 2048, "times": 512, **PER_UNIT},
    {"units": 16384, **PER_UNIT},
    {"dim": 4},
    {"units": 4096, "dim": 4, **PER_UNIT},
    {"noise": 0.5},
    {"units": 4096, "noise": 0.5, **PER_UNIT},
    {"main_effects": 0.3},
    {"units": 4096, "main_effects": 0.3, "ate": 0.1, **PER_UNIT},
    {"surface": "nonlinear"},
    {"units": 4096, "surface": "nonlinear", **PER_UNIT},
    {"types": 64},
    {"units": 4096, "times": 256, "types": 64, **PER_UNIT},
    {"autoregression": 0.9},
    {"heavy_tails": True},
    {"noise_spread": 0.5},
    {"units": 2048, "heavy_tails": True, "noise_spread": 0.5, **PER_UNIT},
    # Much of the signal in these is too weak for any component of it to be told from noise.
    {"times": 64, "dim": 4, "noise": 0.5},
    {"dim": 4, "surface": "nonlinear"},
    {"units": 2048, "types": 64, "noise": 0.5},
]
POPULATION_SETTINGS = [
    {"units": 200, "times": 50, "ate": 0.1 * bool(effects), **effects, **policy}
    for effects in ({}, {"main_effects": 0.3})
    for policy in ({}, PER_UNIT)
] + [{"units": 600, "times": 32, "ate": 0, **PER_UNIT}]
POPULATION_METHODS = ("nn", "blend")
# Each public file's unit, time, treatment and outcome columns, and what else it needs.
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
}


def label(setting: dict) -> str:
    rest = {"units": 512, "times": 128, **setting}
    size = f"{rest.pop('units'):,} × {rest.pop('times')}"
    words = [
        value if isinstance(value, str) else name if value is True else f"{name} {value}"
        for name, value in rest.items()
        if value
    ]
    return ", ".join([size, *words]).replace("_", " ")


def shown(values: Iterable[float], digits: int, least: float = 0, most: float = np.inf) -> str:
    texts = ((f"{value:.{digits}f}", least <= value <= most) for value in values)
    return " / ".join(text if met else f"**{text}**" for text, met in texts)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    print(f"### {title}\n")
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print(f"| {' | '.join(row)} |", flush=True)
    print()


def measure_cells(setting: dict, seed: int) -> dict:
    """One trial's figures by (name, method); each is over arm 0, arm 1 and perhaps the effect."""
    trial = dcf.simulate(seed=seed, **setting).compute()
    truth, tuning = trial.truth.values, dcf.tune(trial, seed=seed)
    found = defaultdict(list)
    for method in METHODS:
        cells = dcf.estimate(trial, tuning, method=method).compute()
        effects = dcf.cell_effects(cells).isel(arm=[1])
        if method == "nn":
            counts = cells.neighbors.values
        errors = np.abs(
            [*(cells.estimate.values - truth), *(effects.effect.values - np.diff(truth, axis=0))]
        )
        half_widths = np.concatenate([(ds.upper - ds.lower).values / 2 for ds in (cells, effects)])
        for error, half_width in zip(errors, half_widths, strict=True):
            error, half_width = (array[~np.isnan(half_width)] for array in (error, half_width))
            found["95", method].append(100 * np.mean(error <= half_width))
            # Calibrated intervals are symmetric and scale with the normal quantile.
            found["80", method].append(100 * np.mean(error <= half_width * Z80 / Z95))
            found["width", method].append(half_width.mean() / np.quantile(error, 0.95))
        for error, half_width, count in zip(errors, half_widths, counts, strict=False):
            found["error", method].append(error[count > 0].mean())
            covered = (error <= half_width)[count > 0][np.argsort(count[count > 0], kind="stable")]
            found["quartiles", method].append([100 * q.mean() for q in np.array_split(covered, 4)])
    return found


def cell_study(seeds: range) -> None:
    tables = defaultdict(list)
    for setting in CELL_SETTINGS:
        print(name := label(setting), file=sys.stderr)
        trials = [measure_cells(setting, seed) for seed in seeds]
        mean = {key: np.mean([trial[key] for trial in trials], axis=0) for key in trials[0]}
        nn, factor, blend = (mean["error", method] for method in METHODS)
        bilinear = setting.get("times", 128) <= 128 and not {"surface", "types"} & set(setting)
        rows = {
            "Coverage of 95% intervals": [shown(mean["95", m], 1, 93, 98) for m in METHODS],
            "Coverage of 80% intervals": [shown(mean["80", m], 1, 75, 88) for m in METHODS],
            "Half-width over the oracle's": [
                shown(mean["width", m][:2], 2, 0, 1.25) for m in METHODS
            ],
            "Coverage by quartile of neighbour count": [
                shown(mean["quartiles", m].mean(axis=0), 0) for m in METHODS
            ],
            "Mean absolute error": [
                *(shown(error, 3) for error in (nn, factor, blend)),
                shown(blend / nn, 2, 0, 0.65 if bilinear else np.inf),
                shown(blend / np.minimum(nn, factor), 2, 0, 1.03),
            ],
        }
        for title, row in rows.items():
            tables[title].append([name, *row])
    header = ["Setting", *METHODS, "blend / nn", "blend / better"]
    for title, rows in tables.items():
        print_table(title, header[: len(rows[0])], rows)


def measure_population(setting: dict, seed: int) -> np.ndarray:
    """(method, figure, target): error, half-width, and the shares of units and times covered."""
    trial = dcf.simulate(seed=seed, **setting).compute()
    truth, tuning, ate = trial.truth.values, dcf.tune(trial, seed=seed), setting["ate"]
    truths = np.array([*truth, truth[1] - truth[0]])
    found = []
    for method in POPULATION_METHODS:
        result = dcf.population(trial, dcf.estimate(trial, tuning, method=method).compute())
        mean = targets(result, "")
        figures = [mean - [0, ate, ate], targets(result, "_upper") - mean]
        for line, axis in (("_by_unit", 2), ("_by_time", 1)):
            lower, upper = targets(result, f"{line}_lower"), targets(result, f"{line}_upper")
            covered = (lower <= truths.mean(axis)) & (truths.mean(axis) <= upper)
            figures.append(covered.mean(axis=1, where=~np.isnan(lower)))
        found.append(figures)
    return np.array(found)


def targets(result: xr.Dataset, suffix: str) -> np.ndarray:
    """A population variable for arm 0, arm 1 and the effect."""
    return np.array([*result["average" + suffix].values, result["effect" + suffix].values[1]])


def population_rows(seeds: range) -> Iterator[list[str]]:
    for setting in POPULATION_SETTINGS:
        trials = np.array([measure_population(setting, seed) for seed in seeds])
        for method, figures in zip(POPULATION_METHODS, np.moveaxis(trials, 0, 2), strict=True):
            error, half_width, units, times = figures
            coverage = shown(100 * np.mean(np.abs(error) <= half_width, axis=0), 1, 92)
            width = shown(half_width.mean(axis=0) / (Z95 * error.std(axis=0, ddof=1)), 2, 0, 1.5)
            by_line = (shown(100 * covered.mean(axis=0), 1) for covered in (units, times))
            yield [label(setting), method, coverage, width, *by_line]


def population_study(seeds: range) -> None:
    header = ["Setting", "Method", "Coverage", "Width", "By unit", "By time"]
    print_table("Population intervals", header, population_rows(seeds))


def held_out_study(folder: Path) -> None:
    rows = []
    for name, (columns, options) in FILES.items():
        columns = dict(zip(("unit", "time", "treatment", "outcome"), columns.split(), strict=True))
        tuning = dcf.tune(dcf.read_trial(folder / name, **columns, **options))
        for arm in tuning.arm.values:
            scores = tuning.sel(arm=arm)
            figures = [f"{error:.4g}" for error in scores.heldout_rmse.values]
            figures.append(shown(100 * scores.heldout_coverage.values[: len(METHODS)], 0))
            cells = int(scores.heldout_cells)
            rows.append([name, str(arm), f"{cells:,}", *(f if cells else "–" for f in figures)])
    header = ["File", "Arm", "Cells", *tuning.method.values, "Coverage"]
    print_table("Held-out error on public data", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=["cells", "population", "held-out"])
    parser.add_argument("--trials", type=int, help="per setting: 5 for cells, 200 for population")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--data", type=Path, help="folder of the public files, for held-out")
    arguments = parser.parse_args()
    first, trials = arguments.first_seed, arguments.trials
    with dask.config.set(scheduler="synchronous"):
        if arguments.study == "cells":
            cell_study(range(first, first + (trials or 5)))
        elif arguments.study == "population":
            population_study(range(first, first + (trials or 200)))
        elif arguments.data:
            held_out_study(arguments.data)
        else:
            parser.error("held-out needs --data")


if __name__ == "__main__":
    main()
