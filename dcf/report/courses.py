"""Charts of the effect's course: over time, since a switch, as the data came in, and in a unit."""

import numpy as np

from dcf.core.trial import time_values
from dcf.report.chart import GREY, Axis, Chart, Mark, shortened, whiskers
from dcf.report.view import Band, ShownUnits, View
from dcf.results.findings import well_seen
from dcf.results.text import printable

_POOLS = 10
_MOST_WHISKERS = 40
_WIDEST = 4
"""Typical half-widths beyond the estimates, at which an axis ends."""


def pool_times(band: Band, weight: np.ndarray, pools: int) -> tuple[np.ndarray, Band]:
    """Runs of times pooled: their (pools,) mean positions, and their band.

    With the (times,) weights w, values m and half-widths h, a pool has the mean Σw·m/Σw and the
    half-width √(Σw²h²)/Σw, as if its times were independent. A time with no interval takes the
    typical w·h².
    """
    known = np.flatnonzero(np.isfinite(band.value) & (weight > 0))
    noise = weight * (band.width / 2) ** 2
    if (measured := np.isfinite(noise)).any():
        noise = np.where(measured, noise, np.median(noise[measured]))
    runs = np.array_split(known, min(pools, len(known))) if len(known) else []
    mass = np.array([weight[run].sum() for run in runs])

    def means(values: np.ndarray) -> np.ndarray:
        return np.array([weight[run] @ values[run] for run in runs]) / mass

    mean, half_width = means(band.value), np.sqrt(means(noise) / mass)
    return means(np.arange(len(weight))), Band(mean, mean - half_width, mean + half_width)


def _is_noisy(band: Band) -> bool:
    """Whether the times' spread is below their intervals' width, of which noise is a quarter."""
    known = band.at(np.isfinite(band.value) & np.isfinite(band.width))
    return not known.value.size or bool(known.value.std() < np.median(known.width))


def _effect_axis(view: View, bands: list[Band]) -> Axis:
    """It holds 0 and every estimate, but not all of the widest intervals."""
    whole = Band(*np.hstack([np.empty((3, 0)), *bands]))
    widths = whole.width[whole.width > 0]
    if not widths.size:
        return Axis(view.measure_name)
    room = _WIDEST * float(np.median(widths)) / 2
    bounds = min(np.nanmin(whole.value), 0) - room, max(np.nanmax(whole.value), 0) + room
    return Axis(view.measure_name, bounds=bounds)


def _points(view: View, arm: int, x: np.ndarray, band: Band) -> list[Mark]:
    if len(x) > _MOST_WHISKERS:
        return view.line(arm, x, band)
    dots = Mark("dots", x, band.value, view.colour(arm), view.name(arm))
    return [whiskers(x, band.lower, band.upper, view.colour(arm)), dots]


def _shifts(view: View, step: float) -> dict[int, float]:
    """Sideways, so that the arms' whiskers do not hide each other."""
    count = len(view.compared)
    return {arm: step * (k - (count - 1) / 2) / (2 * count) for k, arm in enumerate(view.compared)}


def effect_over_time(view: View) -> Chart:
    x, times = view.time_axis()
    marks = view.no_effect(x[[0, -1]], 0)
    for arm in view.compared:
        marks += view.line(arm, x, view.band(f"{view.measure}_by_time", arm).at(view.times))
    title = view.titled(f"{view.measure.capitalize()} over time", "effect")
    return Chart(title, times, Axis(view.measure_name), marks)


def trend(view: View) -> Chart:
    x, axis = view.time_axis()
    times, weight = view.population.sizes["time"], view.population.assigned.values.sum(axis=0)
    bands = {arm: view.band(f"{view.measure}_by_time", arm) for arm in view.compared}
    pools = min(_POOLS, times) if any(map(_is_noisy, bands.values())) else len(x)
    marks, shown, has_line = view.no_effect(x[[0, -1]], 0), [], False
    for arm, shift in _shifts(view, np.ptp(x) / pools).items():
        place, band = pool_times(bands[arm], weight.astype(np.float64), pools)
        marks += _points(view, arm, np.interp(place, view.times, x) + shift, band)
        shown.append(band)
        if view.measure == "effect" and not view.facts.design.on_treated:
            line = view.facts.trend_line(arm, time_values(view.population.time.values)[view.times])
            clear = view.facts.quantity("trend", arm).excludes_zero
            marks.append(Mark("line" if clear else "dashes", x, line, view.colour(arm)))
            has_line |= not marks[-1].is_empty
    caption = f"The {view.measure} at each time, with its {view.facts.level} interval."
    if pools < times:
        caption = (
            f"Each point pools about {times / pools:,.0f} successive times, with a rough "
            f"{view.facts.level} interval."
        )
    caption += " The straight line is the trend, dashed unless it is clear." if has_line else ""
    title = view.titled(f"{view.measure.capitalize()} over time", "effect")
    axis = Axis(axis.label.split(" (")[0], axis.names, thousands=axis.thousands)
    return Chart(title, axis, _effect_axis(view, shown), marks, caption=caption)


def event_study(view: View) -> Chart:
    """Empty unless the trial is a rollout."""
    marks, bands = [], []
    for arm, shift in _shifts(view, 1).items() if view.facts.design.on_treated else ():
        kept = well_seen(view.facts, arm)
        band = view.band("effect_since_start", arm).at(kept)
        marks += _points(view, arm, view.population.elapsed.values[kept] + shift, band)
        bands.append(band)
    y = _effect_axis(view, bands)
    if bands and (whole := np.hstack(bands)).size:
        span = np.concatenate([mark.x for mark in marks])
        across, up = ([np.nanmin(v), np.nanmax(v)] for v in (span, np.append(whole, 0)))
        marks = [Mark("dashes", across, 0, GREY), Mark("dashes", -0.5, up, GREY), *marks]
    caption = (
        f"Effects with their {view.facts.level} intervals. Those left of the dashed line are "
        "placebos, from before the switch, and should be near 0. Periods that few units reach are "
        "left out."
    )
    title = view.titled("Effect since the switch")
    return Chart(title, Axis("periods since the switch"), y, marks, caption=caption)


def running_effect(view: View) -> Chart:
    """Empty without probabilities."""
    (x, axis), bands = view.time_axis(), []
    marks = view.no_effect(x[[0, -1]], 0)
    for arm in view.compared if "running_effect" in view.population and marks else ():
        stored = view.band("running_effect", arm).at(view.times)
        band = Band(*np.where(np.isnan(stored.lower), np.nan, stored))
        marks += view.line(arm, x, band)
        bands.append(band)
    caption = (
        f"The mean effect from the start up to each time. With {view.facts.level} confidence the "
        "band holds the truth throughout, however often you look."
    )
    y = _effect_axis(view, bands)
    return Chart(view.titled("The effect so far"), axis, y, marks, caption=caption)


def _unit_name(view: View, units: ShownUnits, row: int) -> str:
    return f"Unit {shortened(printable(view.population.unit.values[units.positions[row]]), 40)}"


def cell_effects(view: View, units: ShownUnits, row: int) -> Chart:
    """Empty for the control arm alone."""
    x, times = view.time_axis()
    marks = view.no_effect(x[[0, -1]], 0)
    for arm in view.compared if view.measure == "effect" else ():
        marks += view.line(arm, x, units.effects[arm].at(row))
    title = view.titled(f"{_unit_name(view, units, row)}: its effect", "effect")
    caption = f"The effect on this unit at each time, in its {view.facts.level} interval."
    return Chart(title, times, Axis(view.measure_name), marks, caption=caption)


def trajectory(view: View, units: ShownUnits, row: int) -> Chart:
    x, times = view.time_axis()
    outcome, given = units.block.outcome[row, view.times], units.block.treatment[row, view.times]
    marks = []
    for arm in view.arms:
        marks += view.line(arm, x, units.means[arm].at(row))
        marks.append(Mark("dots", x, np.where(given == arm, outcome, np.nan), view.colour(arm)))
    title = _unit_name(view, units, row)
    caption = (
        "Lines are the estimated means under each arm, given or not, in their intervals. Dots are "
        "the outcomes that were seen, noise and all."
    )
    return Chart(title, times, Axis(shortened(view.facts.outcome)), marks, caption=caption)
