"""Charts of what was learned: effects overall, by time, by unit and by cell."""

import numpy as np

from dcf.labels import counted
from dcf.report.chart import GREY, Axis, Chart, Image, Mark, evenly, series, shortened, steps
from dcf.report.view import Sample, View
from dcf.views.text import level, printable

_ENDS = ("", "_lower", "_upper")
_DIVERGING = ("#2166ac", "#92c5de", "#fdfdfd", "#f4a582", "#b2182b")
_RISING = ("#440154", "#3b528b", "#21918c", "#5ec962", "#fde725")
_HEAT_UNITS = 160
_BINS = 40


def _no_effect(view: View, x: np.ndarray | list[float]) -> list[Mark]:
    return [Mark("dashes", x, 0, GREY)] if view.measure == "effect" else []


def effects(view: View) -> Chart:
    rows = {-float(row): arm for row, arm in enumerate(view.compared)}
    edges = [0.5, 0.5 - len(rows)]
    marks = [Mark("dashes", 0, edges, GREY)] if view.measure == "effect" else []
    for y, arm in rows.items():
        value, *ends = (view.population[view.measure + end].values[arm] for end in _ENDS)
        marks += [Mark("line", ends, y, view.colour(arm)), Mark("dots", value, y, view.colour(arm))]
    arms = Axis(names={y: view.name(arm) for y, arm in rows.items()}, include=edges)
    title = f"Overall {view.measure}, with its {level(view.options.alpha)} interval"
    return Chart(title, Axis(view.measure_name), arms, marks)


def effect_over_time(view: View) -> Chart:
    x, times = view.time_axis()
    marks = _no_effect(view, x[[0, -1]])
    for arm in view.compared:
        value, *ends = (
            view.population[f"{view.measure}_by_time{end}"].values[arm, view.times] for end in _ENDS
        )
        marks += series(x, value, view.colour(arm), view.name(arm), ends)
    return Chart(f"{view.measure.capitalize()} over time", times, Axis(view.measure_name), marks)


def effect_spread(view: View) -> Chart:
    by_unit = view.population[f"{view.measure}_by_unit"].values[view.compared]
    known, marks = by_unit[np.isfinite(by_unit)], []
    if known.size:
        low, high = np.percentile(known, [0.2, 99.8], method="nearest")
        room = 0 if high - low > 1e-9 * abs(high) else max(0.5, 1e-3 * abs(high))
        bins = int(np.clip(2 * np.sqrt(by_unit.shape[1]), 5, _BINS))
        edges = np.linspace(low - room, high + room, bins + 1)
        for arm, values in zip(view.compared, by_unit, strict=True):
            counts, _ = np.histogram(values[np.isfinite(values)].clip(low, high), edges)
            if counts.any():
                marks += steps(edges, counts, view.colour(arm), view.name(arm))
    title = f"{view.measure.capitalize()} by unit"
    return Chart(title, Axis(f"a unit's {view.measure_name}"), Axis("units"), marks)


def heat_map(view: View, arm: int) -> Chart:
    """An arm's effects; for the control arm, its estimates."""
    estimates = view.sample.cells[0][:, evenly(len(view.sample.units), _HEAT_UNITS)]
    values, label = estimates[view.cell_arms.index(arm)], view.mean
    if arm != view.control:
        values, label = values - estimates[view.cell_arms.index(view.control)], view.measure_name
    known, image = ~np.isnan(values), None
    if known.any():
        order = np.argsort(np.nansum(values, axis=1) / np.maximum(known.sum(axis=1), 1))
        low, high = np.percentile(values[known], [1, 99])
        if arm != view.control:
            high = max(-low, high) or 1.0
            image = Image(values[order], _DIVERGING, -high, high, label)
        else:
            image = Image(values[order], _RISING, low, high if high > low else low + 1, label)
    units = Axis(f"{counted(len(values), 'unit')}, sorted by their mean", {})
    return Chart(f"Cell by cell: {view.name(arm)}", view.time_axis(True)[1], units, image=image)


def trajectory(view: View, sample: Sample, row: int) -> Chart:
    x, times = view.time_axis()
    outcome, given = sample.block.outcome[row, view.times], sample.block.treatment[row, view.times]
    marks = []
    for arm in view.arms:
        estimate, *ends = sample.cells[:, view.cell_arms.index(arm), row]
        marks += series(x, estimate, view.colour(arm), view.name(arm), ends)
        marks.append(Mark("dots", x, np.where(given == arm, outcome, np.nan), view.colour(arm)))
    unit = shortened(printable(view.population.unit.values[sample.units[row]]), 40)
    return Chart(f"Unit {unit}", times, Axis(shortened(view.results._outcome)), marks)
