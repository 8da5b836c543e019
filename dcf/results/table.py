"""Every effect of an analysis as a row of one tidy table."""

import math
from collections.abc import Iterator
from typing import Any

import pandas as pd

from dcf import schema
from dcf.results.facts import Facts

_COLUMNS = {
    "estimand": "str",
    "term": "str",
    **dict.fromkeys(("estimate", "se", "lower", "upper", "p_value", "baseline"), "float64"),
    **dict.fromkeys(("units", "cells"), "int64"),
    "reliable": "bool",
}
_BY_TERM = {"moderation": "term", "level_effect": "level", "level_difference": "level"}


def _places(facts: Facts, arm: int) -> Iterator[tuple[str, str, tuple[int, ...]]]:
    overall = (facts.lead, "effect", "effect_on_treated", "ratio", "trend", "placebo")
    for name in dict.fromkeys(overall):
        if name in facts.population:
            yield name, "", (arm,)
    for name, dim in _BY_TERM.items():
        terms = facts.names(dim)
        # Without moderators, the intercept is the effect over again.
        if len(terms) > 1 or facts.population.attrs.get("scale") == "ratio":
            yield from ((name, term, (arm, k)) for k, term in enumerate(terms))


def _is_reference(facts: Facts, name: str, place: tuple[int, ...]) -> bool:
    found = facts.quantity(name, *place)
    return name == "level_difference" and found.value == found.se == 0


def _row(facts: Facts, name: str, term: str, place: tuple[int, ...]) -> list[Any]:
    arm, found = place[0], facts.quantity(name, *place)
    units, cells = float(facts.population.sizes["unit"]), facts.value("effect_cells", arm)
    of_treated = facts.design == "rollout" and name != "effect"
    if of_treated:
        units, cells = facts.value("treated_units", arm), facts.value("treated_cells", arm)
    elif name == "effect_on_treated":
        cells = facts.population.basis_cells.values[arm, 0]
    baseline = facts.baseline(arm).value if name in (facts.lead, "ratio") else math.nan
    reliable = found.has_interval and facts.is_reliable(arm, None if of_treated else "effect")
    numbers = found.value, found.se, found.lower, found.upper, found.p, baseline
    return [name, term, *numbers, units, cells, reliable]


def effects_table(facts: Facts, arms: list[int]) -> pd.DataFrame:
    places = [place for arm in arms for place in _places(facts, arm)]
    # The level that the others are compared with has no difference of its own.
    places = [(name, term, at) for name, term, at in places if not _is_reference(facts, name, at)]
    table = pd.DataFrame([_row(facts, *place) for place in places], columns=list(_COLUMNS))
    labels = schema.labels(facts.population, "arm")[[place[0] for _, _, place in places]]
    table.insert(0, "arm", labels)
    return table.astype(_COLUMNS)
