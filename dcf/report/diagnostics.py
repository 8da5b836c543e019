"""Charts of how far the answers can be trusted: the design, the tuning and the held-out scores."""

import math

import numpy as np

from dcf.execution.tasks import ONE_BLAS_THREAD
from dcf.lowrank import singular
from dcf.methods._comparison import BASELINES
from dcf.neighbours.threshold import REQUIRED_REACH
from dcf.report.chart import GREY, Axis, Chart, Mark, bars, round_ticks, steps
from dcf.report.view import View
from dcf.results.text import level, number

_SINGULAR_VALUES = 20


def assignment(view: View) -> Chart:
    x, times = view.time_axis()
    assigned = view.population.assigned.values[:, view.times]
    total = assigned.sum(axis=0)
    shares = 100 * assigned / np.where(total > 0, total, np.nan)
    marks = [mark for arm in view.arms for mark in view.line(arm, x, shares[arm])]
    return Chart("Assignment over time", times, Axis("% of available units", None, (0, 100)), marks)


def _eta_scale(etas: np.ndarray) -> tuple[float, float, Axis]:
    """A logarithmic axis, and the places beyond its two ends that stand for 0 and infinity."""
    logs = np.log10(etas[(etas > 0) & np.isfinite(etas)])
    low, high = (logs.min(), logs.max()) if logs.size else (0.0, 0.0)
    names = {float(k): number(10.0**k) for k in round_ticks(low, high + 1e-9, 5) if k == int(k)}
    if len(names) < 3:
        places = np.linspace(low, high, min(4, logs.size))
        names = {float(k): number(float(f"{10**k:.3g}")) for k in places}
    gap = (high - low) / 6 or 1.0
    names |= {x: name for x, name in ((low - gap, "0"), (high + gap, "inf")) if float(name) in etas}
    return low - gap, high + gap, Axis("eta (log scale)", names)


def _against_eta(view: View, title: str, y: Axis, values: np.ndarray, goal: float) -> Chart:
    etas, chosen = view.tuning.candidate_eta.values, view.tuning.eta.values
    zero, infinity, axis = _eta_scale(np.append(etas[view.arms], chosen[view.arms]))
    with np.errstate(divide="ignore"):
        x, at = (np.log10(e).clip(zero, infinity) for e in (etas, chosen))
    marks = []
    for arm in view.arms:
        height = np.interp(at[arm], x[arm], values[arm])
        marks += view.line(arm, x[arm], values[arm])
        marks.append(Mark("dots", at[arm], height, view.colour(arm)))
    marks.append(Mark("dashes", np.unique(x[view.arms]), goal, GREY))
    return Chart(title, axis, y, marks)


def tuning_curve(view: View) -> Chart:
    errors = view.tuning.validation_error.values
    return _against_eta(view, "Tuning curve", Axis("mean squared error"), errors, math.nan)


def reach(view: View) -> Chart:
    y, shares = Axis("% with a neighbour", None, (0, 100)), view.tuning.validation_reach.values
    return _against_eta(view, "Reach", y, 100 * shares, 100 * REQUIRED_REACH)


def distances(view: View) -> Chart:
    marks = []
    for arm in view.arms:
        edges, counts = (view.tuning[f"distance_{n}"].values[arm] for n in ("edges", "counts"))
        if counts.any():
            shares, eta = 100 * counts / counts.sum(), view.tuning.eta.values[arm]
            marks += steps(edges, shares, view.colour(arm), view.name(arm))
            if eta <= edges[-1]:
                marks.append(Mark("dashes", eta, [0, shares.max()], view.colour(arm)))
    return Chart("Distances between units", Axis("distance"), Axis("% of sampled pairs"), marks)


def _grouped(view: View, heights: np.ndarray) -> list[Mark]:
    """For (arms, groups) heights, the shown arms' bars side by side in each group."""
    width, left = 0.8 / len(view.arms), np.arange(heights.shape[1]) - 0.4
    return [
        bars(left + k * width, left + (k + 1) * width, heights[a], view.colour(a), view.name(a))
        for k, a in enumerate(view.arms)
    ]


def neighbors(view: View) -> Chart:
    cells, starts = view.population.neighbor_cells.values, view.population.neighbor_bin.values
    used = np.flatnonzero(cells[view.arms].any(axis=0))[-1] + 1
    names = {float(k): f"{starts[k]:,}{'+' * bool(k > 1)}" for k in range(0, used, used // 7 + 1)}
    shares = 100 * cells[:, :used] / cells.sum(axis=1, keepdims=True)
    marks = _grouped(view, shares) if view.facts.estimator.searches else []
    x = Axis("neighbours (each bin is twice the last)", names)
    return Chart("Neighbours per cell", x, Axis("% of cells"), marks)


def _methods(names: np.ndarray) -> Axis:
    return Axis(names=dict(enumerate(map(str, names))))


def heldout_error(view: View) -> Chart:
    marks, x = _grouped(view, view.tuning.heldout_rmse.values), _methods(view.tuning.method.values)
    return Chart("Held-out error", x, Axis("root mean squared error"), marks)


def heldout_coverage(view: View) -> Chart:
    coverage = view.tuning.heldout_coverage.drop_sel(method=list(BASELINES), errors="ignore")
    marks, ends = _grouped(view, 100 * coverage.values), [-0.5, coverage.sizes["method"] - 0.5]
    marks.append(Mark("dashes", ends, 100 * (1 - view.options.alpha), GREY))
    y = Axis(f"% in the {level(view.options.alpha)} prediction", None, (100,))
    return Chart("Held-out coverage", _methods(coverage.method.values), y, marks)


def singular_values(view: View) -> Chart:
    marks, rank = [], np.arange(1, _SINGULAR_VALUES + 1)
    for arm in view.arms:
        if len(matrix := singular.filled(view.sample.block, arm)):
            with ONE_BLAS_THREAD.held():  # At this size more threads only wait for each other.
                values, _ = singular.singular_values(matrix, _SINGULAR_VALUES)
            marks.append(Mark("line", rank, values, view.colour(arm), view.name(arm)))
            marks.append(Mark("dots", rank, values, view.colour(arm)))
    few = min(view.sample.block.outcome.shape) <= 10
    x = Axis("component", {float(k): str(k) for k in rank if few or k == 1 or k % 5 == 0})
    return Chart("Singular values", x, Axis("singular value", None, (0,)), marks)
