"""What was found, in plain words: did it work, does that change over time, and for whom?"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dcf.core.labels import NOTHING, counted, joined
from dcf.core.trial import time_values
from dcf.results.checks import why_unreliable
from dcf.results.facts import Facts
from dcf.results.text import Quantity, Table, p_value, printable

_MOST_ARMS = 4
"""That get sentences of their own. Tables list all."""
_SURE_LEVEL = 4
"""Half-widths by which a mean must exceed 0 for a percentage of it to be steady."""
_LARGEST_LOG = 20
"""An effect on the log scale beyond which a percentage is too long to read."""
_NAMED_UNITS = 3
_NAMED_MODERATORS = 4
_WELL_SEEN = 0.1
"""Of the cells at the best seen time since a switch. Times with fewer hold a few odd units."""


class Relative(NamedTuple):
    """An effect in proportion to the control's level."""

    figure: str
    ends: str
    """Empty without an interval."""
    meaning: str

    @property
    def is_ratio(self) -> bool:
        return not self.figure.endswith("%")

    def __str__(self) -> str:
        return f"{self.figure} {self.meaning}" + (f" ({self.ends})" if self.ends else "")


def relative(facts: Facts, arm: int) -> Relative | None:
    """None where the outcome's zero means nothing, or the control's level is too near it."""
    effect, base, ratio = facts.effect(arm), facts.baseline(arm), facts.quantity("ratio", arm)
    if facts.options.lag or not effect.has_interval:
        return None
    if facts.settings.get("transform"):
        if max(map(abs, effect[:3])) > _LARGEST_LOG:
            return None
        gain = Quantity(*(100 * math.expm1(part) for part in effect[:3]))
        figure = f"{gain.spell(gain.value, signed=True)}%"
        return Relative(figure, f"{gain.ends('% to ')}%", "in the geometric mean")
    if ratio.has_interval:
        found = Relative(ratio.spell(ratio.value), ratio.ends(), "times as high")
        return found if ratio.upper < math.inf else None
    unsure = _SURE_LEVEL * (base.upper - base.lower) / 2 if base.has_interval else 0
    if facts.population.attrs.get("negative_outcomes") == 0 and base.value > unsure:
        gain = effect.times(100 / base.value)
        return Relative(f"{gain.spell(gain.value, signed=True)}%", "", "of that level")
    return None


def interval_text(facts: Facts, found: Quantity) -> str:
    return f"{facts.level} interval {found.ends()}" if found.has_interval else "no interval"


def _in_proportion(facts: Facts, arm: int) -> str:
    effect, base = facts.effect(arm), facts.baseline(arm)
    if not base.is_known:
        return ""
    level = (base if base.has_interval else effect).spell(base.value)
    proportion = relative(facts, arm)
    said = f"Under {facts.name(facts.control)} the mean is {level}"
    if facts.design.on_treated:
        said = f"Without the switch the mean would have been {level}"
    if proportion is None:
        return f"{said}."
    subject = f"under {facts.name(arm)} it" if proportion.is_ratio else "the effect"
    return f"{said}; {subject} is {proportion}."


def _size_text(facts: Facts, difference: Quantity) -> str:
    """Such as "0.4 lower (95% interval 0.1 to 0.7)"."""
    size, way = (difference, "higher") if difference.value > 0 else (-difference, "lower")
    return f"{size.spell(size.value)} {way} ({interval_text(facts, size)})"


def _finding(facts: Facts, arm: int) -> str:
    effect, name, control = facts.effect(arm), facts.name(arm), facts.name(facts.control)
    value, ends = effect.spell(effect.value), interval_text(facts, effect)
    if not effect.is_known:
        return f"The effect of {name} cannot be estimated: nothing compares it with {control}."
    if not facts.is_reliable(arm):
        return (
            f"The effect of {name} is unreliable, since {why_unreliable(facts, arm)}. The "
            f"estimate is {value} ({ends}); do not quote it as a finding."
        )
    size = _size_text(facts, effect)
    if facts.design.on_treated:
        count = int(facts.value("treated_units", arm))
        units = "the one unit" if count == 1 else f"the {count:,} units"
        said = f"No clear effect of {name} on the mean {facts.outcome} in {units} that switched: "
        said += f"the estimate is {value} ({ends})."
        if effect.excludes_zero:
            said = f"In {units} that switched to {name}, the mean {facts.outcome} is {size} than "
            said += "it would have been."
    elif effect.excludes_zero:
        said = f"Under {name} the mean {facts.outcome} is {size} than under {control}."
    else:
        said = f"No clear difference in the mean {facts.outcome} between {name} and {control}: "
        said += f"the estimate is {value} ({ends})."
    changing = not facts.design.on_treated and facts.quantity("trend", arm).excludes_zero
    averaged = "This averages an effect that changes over time." if changing else ""
    return " ".join(filter(None, [said, _in_proportion(facts, arm), averaged]))


def findings(facts: Facts) -> list[str]:
    """On the effect of each of the first arms, or on a single arm's mean."""
    if facts.others:
        return [_finding(facts, arm) for arm in facts.others[:_MOST_ARMS]]
    mean = facts.quantity("average", facts.control)
    return [
        f"There is no other arm to compare with. The mean {facts.outcome} under "
        f"{facts.name(facts.control)} is {mean.spell(mean.value)} ({interval_text(facts, mean)})."
    ]


def _marked(found: Quantity, reliable: bool) -> str:
    return str(found) if reliable or not found.is_known else f"{found} (unreliable)"


def arm_table(facts: Facts) -> Table:
    """Of a rollout, the treated cells alone: nothing shows an arm's mean in the others."""
    versus, rows = f"vs {facts.label(facts.control)} [{facts.level}]", []

    def tested(arm: int) -> list[str]:
        return [_marked(facts.effect(arm), facts.is_reliable(arm)), p_value(facts.effect(arm).p)]

    if facts.design.on_treated:
        header = ["arm", "units", "mean without it", f"effect on the treated {versus}", "p"]
        for arm in facts.others:
            units = f"{facts.value('treated_units', arm):,.0f}"
            baseline = facts.effect(arm).spell(facts.baseline(arm).value)
            rows.append([facts.label(arm), units, baseline, *tested(arm)])
        return header, rows
    for arm, label in enumerate(facts.labels):
        is_control = arm == facts.control
        mean = _marked(facts.quantity("average", arm), not is_control or facts.is_reliable(arm))
        rows.append([label, mean, *(["control", NOTHING] if is_control else tested(arm))])
    header = ["arm", f"mean [{facts.level}]", f"effect {versus}", "p"]
    columns = None if "effect_p" in facts.population else -1
    return header[:columns], [row[:columns] for row in rows]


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
            yield term, slope.p, f"for each step of 1, {what} is {_size_text(facts, slope)}"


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
    for arm in facts.others[:_MOST_ARMS]:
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
