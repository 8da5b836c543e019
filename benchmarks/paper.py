"""Rerun the paper's simulation study, print its tables and draw its figures.

python -m benchmarks.paper [--runs 4] [--sweep-runs 2] [--images docs/images] [--scores FILE]
"""

import argparse
import itertools
from pathlib import Path

import dask
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

import dcf
from benchmarks.tables import markdown

TIMES = (32, 128, 512, 2048)
PERCENTILES = (0.5, 1, 2, 5, 10, 15, 25, 30, 40, 50)
MAIN = {
    f"{policy}, ATE {ate}": {"policy": policy, "ate": ate}
    for ate, policy in itertools.product((0, 0.1), ("pooled", "per-unit"))
}
SWEEPS = {
    f"{symbol} = {value}": {option: value}
    for symbol, option, values in (
        ("N", "units", (64, 1024)),
        ("ε", "epsilon", (0.1, 0.25)),
        ("d", "dim", (4, 8)),
        ("r", "autoregression", (0.1, 0.9)),
    )
    for value in values
}
COLOURS = ("#0072b2", "#d55e00")
NAMES = {"nn": "nearest neighbours", "all": "all neighbours"}
STYLES = {"nn": "o-", "all": "s--"}


def score_trial(simulation, times, seed):
    """Error and coverage per arm, for nn and all-neighbours, over the cells with a neighbour."""
    trial = dcf.simulate(**simulation, times=times, seed=seed).compute()
    tuning = dcf.tune(trial, method="nn", percentiles=PERCENTILES, seed=seed)
    # As in the paper, the baseline keeps the σ̂ of the tuned neighbours.
    tunings = {"nn": tuning, "all": tuning.assign(eta=tuning.eta * np.inf)}
    for estimator, tuned in tunings.items():
        scores = {}
        for interval in ("asymptotic", "adjusted"):
            cells = dcf.estimate(trial, tuned, interval=interval).compute()
            covered = (cells.lower <= trial.truth) & (trial.truth <= cells.upper)
            scores[interval] = covered.where(cells.neighbors > 0).mean(("unit", "time"))
        error = abs(cells.estimate - trial.truth).where(cells.neighbors > 0).mean("unit")
        scores |= {"error": error.mean("time"), "first": error[:, 0], "last": error[:, -1]}
        for arm in range(2):
            found = {name: float(values[arm]) for name, values in scores.items()}
            yield {"estimator": estimator, "arm": arm, **found}


def study(runs, sweep_runs):
    return pd.DataFrame(
        {"setting": name, "T": times, "seed": seed, **row}
        for settings, count in ((MAIN, runs), (SWEEPS, sweep_runs))
        for name, simulation in settings.items()
        for times, seed in itertools.product(TIMES, range(count))
        for row in score_trial(simulation, times, seed)
    )


def slope(scores, measure="error"):
    """Of the least-squares line through log mean error against log T."""
    means = scores.groupby("T")[measure].mean()
    return np.polyfit(np.log(means.index), np.log(means), 1)[0]


def tables(scores):
    def along_times(part, measure, digits):
        return ", ".join(f"{mean:.{digits}f}" for mean in part.groupby("T")[measure].mean())

    def row(name, part):
        nn, baseline = (part[part.estimator == estimator] for estimator in STYLES)
        return {
            "setting": name,
            "nn error": along_times(nn, "error", 3),
            "slope": f"{slope(nn):.2f}",
            "slope to T = 128": f"{slope(nn[nn['T'] <= 128]):.2f}",
            "asymptotic coverage": along_times(nn, "asymptotic", 2),
            "adjusted coverage": along_times(nn, "adjusted", 2),
            "all-neighbours error": f"{baseline.error.mean():.3f}",
            "its adjusted coverage": f"{baseline.adjusted.mean():.2f}",
        }

    main, sweeps = [], []
    for name, part in scores.groupby("setting", sort=False):
        if name in SWEEPS:
            sweeps.append(row(name, part))
        elif MAIN[name]["ate"]:
            main += [row(f"{name}, arm {arm}", of_arm) for arm, of_arm in part.groupby("arm")]
        else:
            main.append(row(name, part))
    nn = scores[(scores.estimator == "nn") & scores.setting.isin(MAIN)]
    ends = f"Slope at t = 1: {slope(nn, 'first'):.2f}; at t = T: {slope(nn, 'last'):.2f}."
    return "\n\n".join([f"Lists are for T = {TIMES}.", markdown(main), ends, markdown(sweeps)])


def draw_against_times(axes, scores, measure, by_arm):
    scores = scores if by_arm else scores.assign(arm=0)
    for (estimator, arm), part in scores.groupby(["estimator", "arm"], sort=False):
        by_times = part.groupby(["T", "seed"])[measure].mean().groupby("T")
        label = f"{NAMES[estimator]}, " + (f"arm {arm}" if by_arm else "both arms")
        style = {"fmt": STYLES[estimator], "color": COLOURS[arm], "markersize": 3}
        axes.errorbar(TIMES, by_times.mean(), by_times.sem(), label=label, **style)
    axes.set_xscale("log")
    axes.set_xticks(TIMES, map(str, TIMES))
    if measure == "error":
        ticks = [0.01, 0.02, 0.05, 0.1, 0.2]
        axes.set(yscale="log", ylim=(0.01, 0.22))
        axes.set_yticks(ticks, map(str, ticks))
        axes.yaxis.set_minor_formatter(NullFormatter())
    else:
        axes.axhline(0.95, color="grey", linewidth=0.8)
        axes.set_ylim(0, 1.03)
    axes.tick_params(which="minor", bottom=False)


def captioned(figure):
    figure.supxlabel("times in the trial, T")
    entries = figure.axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside upper center", ncols=4, frameon=False)
    return figure


def main_figure(scores):
    figure = Figure((11, 7), layout="constrained")
    grid = figure.subplots(3, 4, sharex=True, sharey="row")
    labels = ("mean absolute error", "asymptotic coverage", "adjusted coverage")
    for row, measure, label in zip(grid, ("error", "asymptotic", "adjusted"), labels, strict=True):
        row[0].set_ylabel(label)
        for axes, name in zip(row, MAIN, strict=True):
            draw_against_times(axes, scores[scores.setting == name], measure, by_arm=True)
            axes.set_title(name if measure == "error" else "")
    return captioned(figure)


def sweep_figure(scores):
    figure = Figure((11, 5.4), layout="constrained")
    grid = figure.subplots(2, 4, sharex=True, sharey=True)
    for axes, name in zip(grid.T.ravel(), SWEEPS, strict=True):
        draw_against_times(axes, scores[scores.setting == name], "error", by_arm=False)
        axes.set_title(name)
    figure.supylabel("mean absolute error")
    return captioned(figure)


def tuning_figure():
    trial = dcf.simulate(times=512, ate=0.1).compute()
    figure = Figure((11, 3.2), layout="constrained")
    *panels, reach = figure.subplots(1, 3, sharex=True)
    for axes, fallbacks in zip(panels, (False, True), strict=True):
        tuning = dcf.tune(trial, method="nn", percentiles=PERCENTILES, score_fallbacks=fallbacks)
        for arm, colour in enumerate(COLOURS):
            curve = tuning.isel(arm=arm)
            style = {"color": colour, "marker": "o", "markersize": 3}
            axes.plot(curve.candidate_eta, curve.validation_error, label=f"arm {arm}", **style)
            axes.axvline(curve.eta, color=colour, linestyle=":", label=f"its η, {curve.eta:.4f}")
            if not fallbacks:
                reach.plot(curve.candidate_eta, curve.validation_reach, **style)
                print(f"Tuning, arm {arm}: η = {curve.eta:.4f}, σ̂ = {curve.sigma:.4f}.")
        title = "Fallback cells scored too" if fallbacks else "Cells with a neighbour"
        axes.set(title=title, xlabel="η", ylabel="validation error")
        axes.legend(fontsize=8, frameon=False)
    reach.locator_params("x", nbins=4)
    reach.axhline(0.7, color="grey", linewidth=0.8)
    reach.set(title="Reach", xlabel="η", ylabel="share of cells with a neighbour")
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=4, help="the paper has 8")
    parser.add_argument("--sweep-runs", type=int, default=2, help="the paper has 20")
    parser.add_argument("--images", type=Path, default=Path("docs/images"))
    parser.add_argument(
        "--scores", type=Path, help="a CSV of every run: read if there, else written"
    )
    arguments = parser.parse_args()
    if arguments.scores and arguments.scores.exists():
        scores = pd.read_csv(arguments.scores)
    else:
        scores = study(arguments.runs, arguments.sweep_runs)
        if arguments.scores:
            scores.to_csv(arguments.scores, index=False)
    print(tables(scores), end="\n\n")
    arguments.images.mkdir(parents=True, exist_ok=True)
    figures = main_figure(scores), sweep_figure(scores), tuning_figure()
    for name, figure in zip(("main", "sweeps", "tuning"), figures, strict=True):
        figure.savefig(arguments.images / f"paper-{name}.png", dpi=80)


if __name__ == "__main__":
    with dask.config.set(scheduler="synchronous"):
        main()
