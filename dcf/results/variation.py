"""Does the effect change over time, and for whom is it larger? In plain words."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from dcf.core.labels import counted, joined
from dcf.core.trial import time_values
from dcf.results.facts import Facts
from dcf.results.findings import MOST_ARMS, interval_text, size_text
from dcf.results.text import Quantity, p_value, printable

_NAMED_UNITS = 3
_NAMED_MODERATORS = 4
_WELL_SEEN = 0.1
"""Of the cells at the best seen time since a switch. Times with fewer hold a few odd units."""


def _p(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p_value(p)}"


def _tested(facts: Facts, found: Quantity) -> str:
    return interval_text(facts, found) + (f", {_p(found.p)}" if found.p >= 0 else "")


def _moment(facts: Facts, position: int) -> str:
    times = facts.population.time.values
    label = printable(times[position])
    return label if times.dtype.kind == "M" else f"{facts.time_name} {label}"


def _trend(facts: Facts, arm: int) -> Iterator[str]:
    trend, times = facts.quantity("trend", arm), time_values(facts.population.time.values)
    seen = np.flatnonzero(np.isfinite(facts.population.effect_by_time.values[arm]))
    if not trend.has_interval or len(seen) < 2:
        yield "No trend could be estimated."
        return
    first, last = seen[times[seen].argmin()], seen[times[seen].argmax()]
    change = trend.times(times[last] - times[first])
    ends = _tested(facts, change)
    if not trend.excludes_zero:
        yield (
            "There is no clear trend: from the first time to the last the effect changes by "
            f"{change.spell(change.value, signed=True)} ({ends})."
        )
        return
    line = facts.trend_line(arm, times[[first, last]])
    start, end = (change.spell(y, signed=True) for y in line)
    way = "rises" if trend.value > 0 else "falls"
    if line.prod() > 0:
        way = "grows" if abs(line[1]) > abs(line[0]) else "fades"
    yield (
        f"The effect {way} over time: on a straight line, from "
        f"{start} at {_moment(facts, first)} to {end} at {_moment(facts, last)}. That is a change "
        f"of {change.spell(change.value, signed=True)} ({ends})."
    )


def _running(facts: Facts, arm: int) -> Iterator[str]:
    latest = facts.quantity("running_effect", arm, -1)
    if latest.has_interval:
        verdict = "excludes" if latest.excludes_zero else "includes"
        yield (
            "If you look again and again as data come in, go by the running interval, which allows "
            f"for that. For these units so far it is {latest.ends()}, and {verdict} 0."
        )


def well_seen(facts: Facts, arm: int) -> np.ndarray:
    """(elapsed,) whether a time before or since the switch has enough cells to be shown."""
    cells = facts.population.effect_since_start_cells.values[arm]
    return (cells > 0) & (cells >= _WELL_SEEN * cells.max(initial=0))


def _since_start(facts: Facts, arm: int) -> Iterator[str]:
    elapsed = facts.population.elapsed.values
    if len(shown := np.flatnonzero(well_seen(facts, arm) & (elapsed >= 0))) > 1:
        first, last = (facts.quantity("effect_since_start", arm, k) for k in shown[[0, -1]])
        later = counted(int(elapsed[shown[-1]] - elapsed[shown[0]]), "period")
        yield (
            f"The effect is {first.spell(first.value, signed=True)} at the switch "
            f"({interval_text(facts, first)}), and {last.spell(last.value, signed=True)} after "
            f"{later} ({interval_text(facts, last)})."
        )
    if (placebo := facts.quantity("placebo", arm)).has_interval:
        yield (
            "Just before the switch, where there should be none, the same method finds an effect "
            f"of {placebo.spell(placebo.value, signed=True)} "
            f"({_tested(facts, placebo)})."
        )


def _levels(facts: Facts, arm: int) -> Iterator[tuple[str, float, str]]:
    names, columns = facts.names("level"), facts.population.attrs.get("level_of", ())
    for column in dict.fromkeys(columns):
        ours = [k for k, name in enumerate(columns) if name == column]
        effects = {k: facts.quantity("level_effect", arm, k) for k in ours}
        tests = {k: facts.value("level_difference_p", arm, k) for k in ours}
        if tests := {k: p for k, p in tests.items() if p >= 0}:
            first = next(k for k in ours if effects[k].is_known)
            other = min(tests, key=tests.__getitem__)
            sides = [f"{effects[k]} for {printable(names[k])}" for k in (first, other)]
            gap = facts.quantity("level_difference", arm, other)
            detail = f"it is {joined(sides)}, a difference of {gap}"
            # The least of several p-values needs Bonferroni's allowance.
            yield str(column), min(1, tests[other] * len(tests)), detail


def slopes(facts: Facts) -> list[int]:
    """The positions of the terms that are numeric moderators."""
    levels = set(facts.names("level"))
    return [k for k, term in enumerate(facts.names("term")) if k and term not in levels]


def _slopes(facts: Facts, arm: int) -> Iterator[tuple[str, float, str]]:
    what = "its log ratio" if facts.population.attrs.get("scale") == "ratio" else "it"
    for k in slopes(facts):
        if (slope := facts.quantity("moderation", arm, k)).p >= 0:
            term = facts.names("term")[k]
            yield term, slope.p, f"for each step of 1, {what} is {size_text(facts, slope)}"


def _moderators(facts: Facts, arm: int) -> Iterator[str]:
    tested = sorted([*_levels(facts, arm), *_slopes(facts, arm)], key=lambda found: found[1])
    clear = [found for found in tested if found[1] < facts.options.alpha]
    for name, p, detail in clear[:_NAMED_MODERATORS]:
        yield f"The effect varies with {printable(name)} ({_p(p)}): {detail}."
    if clear and clear[0][1] * len(tested) >= facts.options.alpha:
        yield f"Among {len(tested)} moderators, that may be chance."
    if others := [printable(name) for name, _, _ in tested[len(clear) :]]:
        yield f"Nothing clear shows that the effect varies with {joined(others, 'or')}."


def _extremes(shrunk: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The units with the highest and the lowest effects, the outermost first."""
    known = np.flatnonzero(np.isfinite(shrunk))
    count = max(1, min(count, len(known) // 2))
    ends = [known[np.argpartition(sign * shrunk[known], count - 1)[:count]] for sign in (-1, 1)]
    return ends[0][np.argsort(-shrunk[ends[0]])], ends[1][np.argsort(shrunk[ends[1]])]


def _units(facts: Facts, arm: int) -> Iterator[str]:
    spread, p = facts.value("effect_sd", arm), facts.value("effect_sd_p", arm)
    if math.isnan(spread):
        return
    if not facts.units_differ(arm):
        test = f" ({_p(p)})" if p >= 0 else ""
        yield f"Nothing shows that the effect differs from unit to unit{test}."
        return
    rough, labels = Quantity(spread, 0, 2 * spread), facts.population.unit.values
    shrunk = facts.by_unit("effect_by_unit_shrunk", arm)

    def listed(units: np.ndarray) -> str:
        effects = (rough.spell(shrunk[i], signed=True) for i in units)
        named = [f"{printable(labels[i])} ({e})" for i, e in zip(units, effects, strict=True)]
        return f"{'units' if len(named) > 1 else 'unit'} {joined(named)}"

    highest, lowest = _extremes(shrunk, _NAMED_UNITS)
    yield (
        f"The effect differs from unit to unit ({_p(p)}): beyond noise, its standard deviation is "
        f"{rough.spell(spread)}. Allowing for noise, it is highest in {listed(highest)}, and "
        f"lowest in {listed(lowest)}."
    )


def _by_arm(facts: Facts, *parts: Callable[[Facts, int], Iterator[str]]) -> list[str]:
    """A paragraph for each part of each of the first arms that has an effect."""
    paragraphs = []
    for arm in facts.others[:MOST_ARMS]:
        lead = f"With {facts.name(arm)}, " if len(facts.others) > 1 else ""
        if facts.effect(arm).is_known:
            said = [" ".join(part(facts, arm)) for part in parts]
            mark = "" if facts.is_reliable(arm) else " (Unreliable, as the effect is.)"
            said = [" ".join(said).strip()] if lead else said
            said = [text[0].lower() + text[1:] if lead else text for text in said if text]
            paragraphs += [lead + text + mark for text in said]
    return paragraphs


def over_time(facts: Facts) -> list[str]:
    if not facts.design.name:
        return []
    if facts.design.on_treated:
        return _by_arm(facts, _since_start)
    running = len(facts.others) == 1 or "changes" in facts.log
    return _by_arm(facts, _trend, _running) if running else _by_arm(facts, _trend)


def for_whom(facts: Facts) -> list[str]:
    if not facts.design.name or not facts.others:
        return []
    said = _by_arm(facts, _moderators, _units)
    if all(math.isnan(facts.value("effect_sd", arm)) for arm in facts.others):
        said.append("This trial cannot tell whether the effect differs from unit to unit.")
    if len(facts.names("term")) < 2 and not facts.names("level"):
        said.append("No groups were compared; --moderators names the columns to compare by.")
    return said
