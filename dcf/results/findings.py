"""Did it work? Each arm's effect in a sentence, and all arms in a table."""

import math
from typing import NamedTuple

from dcf.core.labels import NOTHING
from dcf.results.checks import why_unreliable
from dcf.results.facts import Facts
from dcf.results.text import Quantity, Table, p_value

MOST_ARMS = 4
"""That get sentences of their own. Tables list all."""
_SURE_LEVEL = 4
"""Half-widths by which a mean must exceed 0 for a percentage of it to be steady."""
_LARGEST_LOG = 20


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


def size_text(facts: Facts, difference: Quantity) -> str:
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
    size = size_text(facts, effect)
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
        return [_finding(facts, arm) for arm in facts.others[:MOST_ARMS]]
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
