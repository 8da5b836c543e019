"""Forest plots: the effect of each arm, in each group, of each moderator and in the outer units."""

import math
from collections.abc import Sequence

from dcf.report.answers import histograms
from dcf.report.chart import GREY, Axis, Chart, Mark, shortened
from dcf.report.view import View
from dcf.results.text import Quantity, number, printable
from dcf.results.variation import slopes

_MOST_ROWS = 24
_LONGEST_NAME = 26

Row = tuple[str, Quantity, int]
"""A name, a figure, and the arm whose colour it takes."""


def _forest(view: View, title: str, x: str, rows: Sequence[Row], caption: str = "") -> Chart:
    rows = [row for row in rows if row[1].is_known]
    if len(rows) > _MOST_ROWS:
        caption += f" These are the first {_MOST_ROWS} of {len(rows)}; `dcf export` writes all."
    placed = {-float(k): row for k, row in enumerate(rows[:_MOST_ROWS])}
    edges = [0.5, 0.5 - len(placed)]
    marks = [Mark("dashes", 0, edges, GREY)] if view.measure == "effect" else []
    for y, (_, found, arm) in placed.items():
        colour = view.colour(arm)
        marks += [Mark("line", found[1:3], y, colour), Mark("dots", found.value, y, colour)]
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


def unit_effects(view: View) -> Chart:
    """Empty unless the units' effects clearly differ."""
    arms = [arm for arm in view.compared if view.facts.units_differ(arm)]
    marks = histograms(view, arms, "effect_by_unit_shrunk") if arms else []
    caption = (
        "Each unit's effect is drawn towards the common one as far as its noise warrants, so the "
        "true effects are spread more widely than these."
    )
    x = Axis(f"a unit's {view.measure_name}")
    return Chart(
        view.titled("Effect by unit, less noise"), x, Axis("units"), marks, caption=caption
    )
