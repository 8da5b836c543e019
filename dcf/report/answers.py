"""Charts of the estimates as they are stored: by time, by unit and by cell."""

import numpy as np

from dcf.core.labels import counted
from dcf.report.chart import GREY, Axis, Chart, Image, Mark, evenly, series, shortened, steps
from dcf.report.view import Sample, View
from dcf.results.text import printable

_ENDS = ("", "_lower", "_upper")
_DIVERGING = ("#2166ac", "#92c5de", "#fdfdfd", "#f4a582", "#b2182b")
_RISING = ("#440154", "#3b528b", "#21918c", "#5ec962", "#fde725")
_HEAT_UNITS = 160
_BINS = 40


def no_effect(view: View, x: np.ndarray | list[float]) -> list[Mark]:
    return [Mark("dashes", x, 0, GREY)] if view.measure == "effect" else []


def effect_over_time(view: View) -> Chart:
    x, times = view.time_axis()
    marks = no_effect(view, x[[0, -1]])
    for arm in view.compared:
        value, *ends = (
            view.population[f"{view.measure}_by_time{end}"].values[arm, view.times] for end in _ENDS
        )
        marks += series(x, value, view.colour(arm), view.name(arm), ends)
    title = view.titled(f"{view.measure.capitalize()} over time", "effect")
    return Chart(title, times, Axis(view.measure_name), marks)


def histograms(view: View, arms: list[int], name: str) -> list[Mark]:
    """Of a variable over (arm, unit). The end bins take the outliers."""
    by_unit = np.array([view.facts.by_unit(name, arm) for arm in arms])
    known, marks = by_unit[np.isfinite(by_unit)], []
    if known.size:
        low, high = np.percentile(known, [0.2, 99.8], method="nearest")
        room = 0 if high - low > 1e-9 * abs(high) else max(0.5, 1e-3 * abs(high))
        bins = int(np.clip(2 * np.sqrt(by_unit.shape[1]), 5, _BINS))
        edges = np.linspace(low - room, high + room, bins + 1)
        for arm, values in zip(arms, by_unit, strict=True):
            counts, _ = np.histogram(values[np.isfinite(values)].clip(low, high), edges)
            if counts.any():
                marks += steps(edges, counts, view.colour(arm), view.name(arm))
    return marks


def effect_spread(view: View) -> Chart:
    marks = histograms(view, view.compared, f"{view.measure}_by_unit")
    title = view.titled(f"{view.measure.capitalize()} by unit", "effect")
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
    mark = "" if view.facts.is_reliable(arm, "effect") else " (unreliable)"
    title, caption = f"Cell by cell: {view.name(arm)}{mark}", "Grey cells have no estimate."
    return Chart(title, view.time_axis(True)[1], units, image=image, caption=caption)


def _unit_name(view: View, sample: Sample, row: int) -> str:
    return f"Unit {shortened(printable(view.population.unit.values[sample.units[row]]), 40)}"


def cell_effects(view: View, sample: Sample, row: int) -> Chart:
    """Empty for the control arm alone."""
    x, times = view.time_axis()
    marks = no_effect(view, x[[0, -1]])
    for arm in view.compared if view.measure == "effect" else ():
        effect, *ends = sample.effects[:, view.cell_arms.index(arm), row]
        marks += series(x, effect, view.colour(arm), view.name(arm), ends)
    title = view.titled(f"{_unit_name(view, sample, row)}: its effect", "effect")
    caption = f"The effect on this unit at each time, in its {view.facts.level} interval."
    return Chart(title, times, Axis(view.measure_name), marks, caption=caption)


def trajectory(view: View, sample: Sample, row: int) -> Chart:
    x, times = view.time_axis()
    outcome, given = sample.block.outcome[row, view.times], sample.block.treatment[row, view.times]
    marks = []
    for arm in view.arms:
        estimate, *ends = sample.cells[:, view.cell_arms.index(arm), row]
        marks += series(x, estimate, view.colour(arm), view.name(arm), ends)
        marks.append(Mark("dots", x, np.where(given == arm, outcome, np.nan), view.colour(arm)))
    title = _unit_name(view, sample, row)
    caption = (
        "Lines are the estimated means under each arm, given or not, in their intervals. Dots are "
        "the outcomes that were seen, noise and all."
    )
    return Chart(title, times, Axis(shortened(view.facts.outcome)), marks, caption=caption)
