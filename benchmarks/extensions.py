"""Measure each kind of interval under each extension, for docs/extensions.md.

python -m benchmarks.extensions [--method nn|auto] [--seeds 20]
"""

import argparse

import dask
import pandas as pd

import dcf
from benchmarks.tables import markdown
from dcf.options.method import MethodOptions
from tests.studies.extensions import (
    BASE,
    CARRYOVER,
    CORRELATED,
    LAGGED,
    coverage,
    simulated,
    true_means,
)

# A name, the simulation's options and the method's. `context` is "given" or "hidden".
SETTINGS = {
    "none": ({}, {}),
    "`--donors 128`": ({}, {"donors": 128}),
    "`--max-neighbors 3`": ({}, {"max_neighbors": 3}),
    "per-unit policy, correlated times": (CORRELATED, {}),
    "the same, `--distance ipw`": (CORRELATED, {"distance": "ipw"}),
    "`--neighbors-from 1`, arms alike": ({"same_surface": True}, {"neighbors_from": 1}),
    "`--neighbors-from 1`, arms unrelated": ({}, {"neighbors_from": 1}),
    "`--context`": ({"context": "given"}, {}),
    "context ignored": ({"context": "hidden"}, {}),
    "`--spillover 2`": (CARRYOVER, {"spillover": 2}),
    "spillover ignored": (CARRYOVER, {}),
    "`--lag`": (LAGGED, {"lag": LAGGED["lag"]}),
    "`--lag`, slopes 0.1 too low": (LAGGED, {"lag": (0.2, 0.5)}),
    "lag ignored": (LAGGED, {}),
    "`--split chronological`": ({}, {"split": "chronological"}),
    "`--split none`": ({}, {"split": "none"}),
    "`--tuning fixed-point`": ({}, {"tuning": "fixed-point"}),
    "`--score-fallbacks`": ({}, {"score_fallbacks": True}),
    "`--test-times 24`": ({}, {"test_times": 24}),
}


def score(simulation, options, method, seed):
    """One trial's errors and coverages. The effect is of the last arm against the first."""
    trial = simulated(seed, **simulation)
    truth = true_means(trial, "spillover" in options)
    trial = dcf.read_trial(trial.drop_dims("sequence", errors="ignore")).persist()
    tuning = dcf.tune(trial, **options, method=method, seed=seed)
    cells = dcf.estimate(trial, tuning).compute()
    found = {
        "error": float(abs(cells.estimate - truth).mean()),
        "calibrated": coverage(cells, truth),
        "cell effect": coverage(dcf.cell_effects(cells).isel(arm=-1), truth[-1] - truth[0]),
    }
    for interval in ("asymptotic", "adjusted") if method == "nn" else ():
        found[interval] = coverage(dcf.estimate(trial, tuning, interval=interval).compute(), truth)
    expected = (BASE | simulation)["ate"] + simulation.get("carryover", 0)
    for interval in ("k-cell", "two-way") if method == "nn" else ("units",):
        last = dcf.population(trial, cells, population_interval=interval).isel(arm=-1)
        found[interval] = float(last.effect_lower <= expected <= last.effect_upper)
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", choices=("nn", "auto"), default="nn")
    parser.add_argument("--seeds", type=int, default=20)
    arguments, rows = parser.parse_args(), []
    for name, (simulation, options) in SETTINGS.items():
        if arguments.method != "nn" and MethodOptions.parse(options).are_papers:
            continue
        scores = (score(simulation, options, arguments.method, s) for s in range(arguments.seeds))
        means = pd.DataFrame(scores).mean()
        error = f"{means.pop('error'):.3f}"
        rows.append({"setting": name, "error": error, **{k: f"{v:.0%}" for k, v in means.items()}})
    print(markdown(rows))


if __name__ == "__main__":
    with dask.config.set(scheduler="synchronous"):
        main()
