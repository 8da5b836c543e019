"""Charts of how the effect runs: over time, since a switch, and as the data came in."""

import numpy as np

from dcf.core.trial import time_values
from dcf.report.answers import no_effect
from dcf.report.chart import GREY, Axis, Chart, Mark, series, whiskers
from dcf.report.view import View
from dcf.results.variation import well_seen

_ENDS = ("", "_lower", "_upper")
_POOLS = 10
_MOST_WHISKERS = 40
_WIDEST = 4
"""Typical half-widths beyond the estimates, at which an axis ends."""


def pooled(curve: np.ndarray, weight: np.ndarray, pools: int) -> tuple[np.ndarray, np.ndarray]:
    """Runs of times pooled: their (pools,) mean positions, and (3, pools) means and ends.

    `curve` is (3, times) estimates with their ends. A pool has the mean Σw·m/Σw and the half-width
    √(Σw²h²)/Σw, as if its times were independent. A time with no interval takes the typical w·h².
    """
    known = np.flatnonzero(np.isfinite(curve[0]) & (weight > 0))
    if not len(known):
        return np.empty(0), np.empty((3, 0))
    noise = weight * ((curve[2] - curve[1]) / 2) ** 2
    if (measured := np.isfinite(noise)).any():
        noise = np.where(measured, noise, np.median(noise[measured]))
    runs = np.array_split(known, min(pools, len(known)))
    mass = np.array([weight[run].sum() for run in runs])
    place, mean, variance = (
        np.array([weight[run] @ x[run] for run in runs]) / mass
        for x in (np.arange(len(weight)), curve[0], noise)
    )
    half = np.sqrt(variance / mass)
    return place, np.array([mean, mean - half, mean + half])


def _is_noisy(curve: np.ndarray) -> bool:
    """Whether the times' spread is below their intervals' width, of which noise is a quarter."""
    known = curve[:, np.isfinite(curve).all(axis=0)]
    return not known.size or bool(known[0].std() < np.median(known[2] - known[1]))


def _bounds(curves: list[np.ndarray]) -> tuple[float, float]:
    whole = np.hstack([np.empty((3, 0)), *curves])
    widths = (whole[2] - whole[1])[whole[2] > whole[1]]
    if not widths.size:
        return -np.inf, np.inf
    room = _WIDEST * float(np.median(widths)) / 2
    return min(np.nanmin(whole[0]), 0) - room, max(np.nanmax(whole[0]), 0) + room


def _points(x: np.ndarray, curve: np.ndarray, colour: str, label: str) -> list[Mark]:
    if len(x) > _MOST_WHISKERS:
        return series(x, curve[0], colour, label, list(curve[1:]))
    return [whiskers(x, curve[1], curve[2], colour), Mark("dots", x, curve[0], colour, label)]


def _stored(view: View, name: str, arm: int) -> np.ndarray:
    return np.array([view.population[name + end].values[arm] for end in _ENDS])


def _shifts(view: View, step: float) -> dict[int, float]:
    """Sideways, so that the arms' whiskers do not hide each other."""
    count = len(view.compared)
    return {arm: step * (k - (count - 1) / 2) / (2 * count) for k, arm in enumerate(view.compared)}


def trend(view: View) -> Chart:
    x, axis = view.time_axis()
    times, weight = view.population.sizes["time"], view.population.assigned.values.sum(axis=0)
    curves = {arm: _stored(view, f"{view.measure}_by_time", arm) for arm in view.compared}
    pools = min(_POOLS, times) if any(map(_is_noisy, curves.values())) else len(x)
    marks, shown, has_line = no_effect(view, x[[0, -1]]), [], False
    for arm, shift in _shifts(view, np.ptp(x) / pools).items():
        place, curve = pooled(curves[arm], weight.astype(np.float64), pools)
        at, colour = np.interp(place, view.times, x) + shift, view.colour(arm)
        marks += _points(at, curve, colour, view.name(arm))
        shown.append(curve)
        if view.measure == "effect" and view.facts.design != "rollout":
            line = view.facts.trend_line(arm, time_values(view.population.time.values)[view.times])
            clear = view.facts.quantity("trend", arm).excludes_zero
            marks.append(Mark("line" if clear else "dashes", x, line, colour))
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
    return Chart(
        title, axis, Axis(view.measure_name, bounds=_bounds(shown)), marks, caption=caption
    )


def event_study(view: View) -> Chart:
    """Empty unless the trial is a rollout."""
    marks, curves = [], []
    for arm, shift in _shifts(view, 1).items() if view.facts.design == "rollout" else ():
        kept, colour = well_seen(view.facts, arm), view.colour(arm)
        x, curve = view.population.elapsed.values[kept], _stored(view, "effect_since_start", arm)
        curves.append(curve := curve[:, kept])
        marks += _points(x + shift, curve, colour, view.name(arm))
    y = Axis(view.measure_name, bounds=_bounds(curves))
    if curves and (whole := np.hstack(curves)).size:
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
    (x, axis), curves = view.time_axis(), []
    marks = no_effect(view, x[[0, -1]])
    for arm in view.compared if "running_effect" in view.population and marks else ():
        curve = _stored(view, "running_effect", arm)[:, view.times]
        curves.append(curve := np.where(np.isnan(curve[1]), np.nan, curve))
        marks += series(x, curve[0], view.colour(arm), view.name(arm), list(curve[1:]))
    caption = (
        f"The mean effect from the start up to each time. With {view.facts.level} confidence the "
        "band holds the truth throughout, however often you look."
    )
    y = Axis(view.measure_name, bounds=_bounds(curves))
    return Chart(view.titled("The effect so far"), axis, y, marks, caption=caption)
