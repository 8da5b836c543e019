"""Charts of where the effect differs: by arm, group, moderator, unit and cell."""

import math
from collections.abc import Sequence

import numpy as np

from dcf.core.labels import counted
from dcf.report.chart import Axis, Chart, Image, Mark, evenly, shortened, steps
from dcf.report.view import View
from dcf.results.findings import slopes
from dcf.results.text import Quantity, number, printable

_MOST_ROWS = 24
_LONGEST_NAME = 26
_BINS = 40
_HEAT_UNITS = 160
_DIVERGING = ("#2166ac", "#92c5de", "#fdfdfd", "#f4a582", "#b2182b")
_RISING = ("#440154", "#3b528b", "#21918c", "#5ec962", "#fde725")

Row = tuple[str, Quantity, int]
"""A name, a figure, and the arm whose colour it takes."""


def _forest(view: View, title: str, x: str, rows: Sequence[Row], caption: str = "") -> Chart:
    rows = [row for row in rows if row[1].is_known]
    if len(rows) > _MOST_ROWS:
        caption += f" These are the first {_MOST_ROWS} of {len(rows)}; `dcf export` writes all."
    placed = {-float(k): row for k, row in enumerate(rows[:_MOST_ROWS])}
    edges = [0.5, 0.5 - len(placed)]
    marks = view.no_effect(0, edges)
    for y, (_, found, arm) in placed.items():
        colour, ends = view.colour(arm), (found.lower, found.upper)
        marks += [Mark("line", ends, y, colour), Mark("dots", found.value, y, colour)]
    names = {y: f"{name}: {found}" for y, (name, found, _) in placed.items()}
    y_axis = Axis(names=names, include=edges)
    return Chart(title, Axis(x), y_axis, marks, caption=caption.strip(), rows=len(placed))


def _named(view: View, arm: int, name: str) -> str:
    whose = f"{view.name(arm)}, " if len(view.compared) > 1 else ""
    return shortened(whose + printable(name), _LONGEST_NAME)


def effects(view: View) -> Chart:
    facts = view.facts
    name = facts.lead if view.measure == "effect" else view.measure
    rows = [(view.name(arm), facts.quantity(name, arm), arm) for arm in view.compared]
    what = "Effect on the treated" if name == "effect_on_treated" else f"Overall {name}"
    title = view.titled(f"{what}, with its {facts.level} interval")
    return _forest(view, title, view.measure_name, rows)


def groups(view: View) -> Chart:
    facts, rows = view.facts, []
    for arm in view.compared if view.measure == "effect" and facts.names("level") else ():
        rows.append((_named(view, arm, "all"), facts.effect(arm), arm))
        for k, name in enumerate(facts.names("level")):
            rows.append((_named(view, arm, name), facts.quantity("level_effect", arm, k), arm))
    caption = f"Lines are {facts.level} intervals."
    return _forest(view, view.titled("Effect in each group"), view.measure_name, rows, caption)


def moderators(view: View) -> Chart:
    facts, rows = view.facts, []
    terms, numeric = facts.names("term"), slopes(facts)
    for arm in view.compared if view.measure == "effect" else ():
        for k, term in enumerate(terms[1:], 1):
            # The power of ten nearest to two standard deviations, so that rows can be compared.
            spread = view.moderator_spread.get(term) if k in numeric else 0
            step = 10.0 ** round(math.log10(2 * spread)) if spread else 1.0
            name = f"{term} +{number(step)}" if k in numeric else term
            rows.append(
                (_named(view, arm, name), facts.quantity("moderation", arm, k).times(step), arm)
            )
    ratio = view.population.attrs.get("scale") == "ratio"
    x = f"change in the {'log ratio' if ratio else 'effect'}"
    caption = f"Lines are {facts.level} intervals."
    if len(terms) > 2:
        caption += " Each row holds the others fixed."
    if len(numeric) < len(terms) - 1:
        caption += " A level is compared with its moderator's first."
    return _forest(view, view.titled("What changes the effect"), x, rows, caption)


def _histograms(view: View, arms: list[int], name: str) -> list[Mark]:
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
    marks = _histograms(view, view.compared, f"{view.measure}_by_unit")
    title = view.titled(f"{view.measure.capitalize()} by unit", "effect")
    return Chart(title, Axis(f"a unit's {view.measure_name}"), Axis("units"), marks)


def unit_effects(view: View) -> Chart:
    """Empty unless the units' effects clearly differ."""
    arms = [arm for arm in view.compared if view.facts.units_differ(arm)]
    marks = _histograms(view, arms, "effect_by_unit_shrunk") if arms else []
    caption = (
        "Each unit's effect is drawn towards the common one as far as its noise warrants, so the "
        "true effects are spread more widely than these."
    )
    x = Axis(f"a unit's {view.measure_name}")
    return Chart(
        view.titled("Effect by unit, less noise"), x, Axis("units"), marks, caption=caption
    )


def _image(values: np.ndarray, label: str, around_zero: bool) -> Image | None:
    """The rows in the order of their means, in colours that span all but 1% at each end."""
    known = ~np.isnan(values)
    if not known.any():
        return None
    order = np.argsort(np.nansum(values, axis=1) / np.maximum(known.sum(axis=1), 1))
    low, high = np.percentile(values[known], [1, 99])
    if around_zero:
        high = max(-low, high) or 1.0
        return Image(values[order], _DIVERGING, -high, high, label)
    return Image(values[order], _RISING, low, high if high > low else low + 1, label)


def heat_map(view: View, arm: int) -> Chart:
    """An arm's effects; for the control arm, its estimates."""
    means, rows = view.sample.means, evenly(len(view.sample.positions), _HEAT_UNITS)
    if arm == view.control:
        image = _image(means[arm].value[rows], view.mean, around_zero=False)
    else:
        effects = means[arm].value[rows] - means[view.control].value[rows]
        image = _image(effects, view.measure_name, around_zero=True)
    units = Axis(f"{counted(len(rows), 'unit')}, sorted by their mean", {})
    mark = "" if view.facts.is_reliable(arm, "effect") else " (unreliable)"
    title, caption = f"Cell by cell: {view.name(arm)}{mark}", "Grey cells have no estimate."
    return Chart(title, view.time_axis(by_position=True)[1], units, image=image, caption=caption)
