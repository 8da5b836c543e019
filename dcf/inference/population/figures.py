"""The stored population figures, from all blocks' sums."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from dcf.inference import two_way
from dcf.inference.groups import Arrays, Estimate, combine
from dcf.inference.population import k_cell, lines, paper, support, variation
from dcf.inference.population.effects import Effects
from dcf.inference.population.request import Request
from dcf.inference.scoring import leverage

_LEVELS = {"overall": "", "unit": "_by_unit", "time": "_by_time"}
_CLEAR_DISTANCE = 0.003
"""The level at which the paper's effect is said to differ from the weighted one: about 3 sd."""


def _named(name: str, by_suffix: Mapping[str, np.ndarray]) -> Arrays:
    return {name + suffix: values for suffix, values in by_suffix.items()}


def _as_ratio(log: Estimate, alpha: float) -> Arrays:
    found = log.tested(alpha)
    with np.errstate(over="ignore"):
        return _named(
            "ratio", found | {end: np.exp(found[end]) for end in ("", "_lower", "_upper")}
        )


def ratio_on_treated(rollout: Mapping[str, np.ndarray], control: int) -> Arrays:
    """1 + effect/baseline of the treated cells, with the baseline taken as exact."""
    baseline = np.where(rollout["treated_baseline"] > 0, rollout["treated_baseline"], np.nan)
    baseline[control] = 1
    found = {
        end: np.maximum(1 + rollout["effect_on_treated" + end] / baseline, 0)
        for end in ("", "_lower", "_upper")
    }
    with np.errstate(divide="ignore", invalid="ignore"):
        found["_se"] = rollout["effect_on_treated_se"] / (baseline * found[""])
    return _named("ratio", found | {"_p": rollout["effect_on_treated_p"]})


class Figures:
    """`arrays` holds the stored variables over (arm, ...); `gap` is the cells' (arms, times).

    `distant` holds the weighted effect of each arm whose paper's effect is clearly another, and
    `widening` each arm's `Effects.widening`.
    """

    def __init__(self, blocks: Sequence[Arrays], request: Request, gap: np.ndarray) -> None:
        self._blocks, self._request, self._gap = blocks, request, gap
        self.distant: dict[int, Estimate] = {}
        arms, control = range(len(gap)), request.plan.control
        account = [combine(blocks, f"account/{arm}") for arm in arms]
        self.arrays = {name: np.array([each[name] for each in account]) for name in account[0]}
        shares = np.transpose(support.unsupported(self.arrays, control))
        if request.basis.kind == "probabilities":
            shares[:] = 0
        absorbed = combine(blocks, "design").get("leverage")
        understated = 1.0 if absorbed is None else leverage.understatement(absorbed)
        self.widening = np.ones(len(gap))

        rows: dict[str, list[np.ndarray]] = defaultdict(list)
        self._control_average = np.nan
        order = [control, *(arm for arm in arms if arm != control)]
        for arm in order:
            doubts = tuple(shares[arm]), understated
            scored = Effects(blocks, arm, request.plan, request.discrete, *doubts)
            self.widening[arm] = scored.widening
            found = self._control(scored) if arm == control else self._other(arm, scored)
            for name, values in found.items():
                rows[name].append(values)
        for name in list(rows):
            row = rows.pop(name)
            self.arrays[name] = np.array([row[order.index(arm)] for arm in arms])

    @property
    def mean_time(self) -> float:
        """Of the scored cells, on the plan's scale."""
        plan = self._request.plan
        mass = sum(block[f"average/{plan.control}/time_moments"][1] for block in self._blocks)
        return float(np.average(plan.time, weights=mass)) if np.any(mass) else 0.0

    def _means(self, name: str, arm: int, scored: Effects) -> Arrays:
        """The average or the effect: overall, by unit and by time."""
        request, alpha = self._request, self._request.alpha
        overall = scored.effect() if name == "effect" else scored.average()
        if request.completed:
            found = self._completed(name, arm, scored, overall)
        else:
            sums = scored.effect_sums if name == "effect" else scored.average_sums
            if request.interval == "two-way":
                overall = lines.over_times_too(overall, sums)
            found = {"overall": overall, "unit": scored.by_unit(name), "time": scored.by_time(name)}
        headline = found.pop("overall")
        ends = headline.tested(alpha)
        if request.interval == "k-cell":
            drawn = k_cell.estimate(combine(self._blocks, f"drawn {name}/{arm}"), request.k_cells)
            ends = drawn.tested(alpha) | {"": headline.value}
        if name == "average":
            del ends["_se"], ends["_p"]
        arrays = _named(name, ends)
        for level, estimate in found.items():
            arrays |= _named(name + _LEVELS[level], estimate.interval(alpha))
        return arrays

    def _completed(
        self, name: str, arm: int, scored: Effects, weighted: Estimate
    ) -> dict[str, Estimate]:
        """The paper's means, with intervals that allow for what the scores say."""
        request, alpha, plan = self._request, self._request.alpha, self._request.plan
        gaps = [self._gap[arm], -self._gap[plan.control]]
        sums = combine(self._blocks, f"completed {name}/{arm}")
        found = two_way.estimates(sums, gaps, over_times=request.interval != "units")
        if name == "average":
            found = {
                key: each._replace(value=each.value + plan.centre) for key, each in found.items()
            }
        if plan.clusters and request.basis.kind != "rollout":
            sums = scored.effect_sums if name == "effect" else scored.average_sums
            found["time"] = lines.with_clusters(found["time"], sums)
        if request.basis.kind == "probabilities":
            distance = float(abs(found["overall"].value - weighted.value))
            found["overall"] = paper.allowing_for(found["overall"], weighted, alpha)
            # Where outcomes have no noise, the cells' own rounding is a distance.
            rounding = 1e-6 * (abs(plan.centre) + abs(weighted.value))
            if distance > weighted.half_width(_CLEAR_DISTANCE) + rounding:
                for level in ("unit", "time"):
                    found[level] = paper.widened(found[level], distance, alpha)
                if name == "effect":
                    self.distant[arm] = weighted
        return found

    def _other(self, arm: int, scored: Effects) -> Arrays:
        request, alpha, fitted = self._request, self._request.alpha, self._request.basis.weighting
        arrays = self._means("average", arm, scored) | self._means("effect", arm, scored)
        arrays |= _named("trend", scored.trend().tested(alpha))
        if not request.completed:
            self.arrays["effect_cells"][arm] = scored.effect_sums["time_moments"][0].sum()
        for name, estimate in zip(
            ("level_effect", "level_difference"), scored.levels(), strict=False
        ):
            arrays |= _named(name, estimate.tested(alpha))
        units = len(arrays["effect_by_unit"])
        if request.basis.kind == "rollout":
            return arrays | variation.no_spread(units)

        arrays |= _named("effect_on_treated", scored.on_treated().tested(alpha))
        if request.discrete:
            log = scored.log_ratio()
            if request.completed:
                with np.errstate(divide="ignore", invalid="ignore"):
                    value = np.log(arrays["average"] / self._control_average)
                own = Estimate.of(value if np.isfinite(value) else np.nan, log.se**2, log.freedom)
                log = paper.allowing_for(own, log, alpha)
            arrays |= _as_ratio(log, alpha)
        if fitted is not None:
            # An arm that lasts brings no fresh draw at later times, so no sum is a martingale.
            seen = np.zeros_like(scored.support) if fitted.arms_last else scored.support
            running = lines.running(scored.effect_sums, seen, alpha, request.plan.overlap)
            arrays |= _named("running_effect", running)
        if fitted.arms_last if fitted else scored.unsupported[1] > support.MOSTLY:
            return arrays | variation.no_spread(units)
        # Choosing units by their arms would bias what the probabilities make unbiased.
        least = 0 if fitted else 2
        return arrays | variation.between_units(scored.effect_sums, scored.effect(), least)

    def _control(self, scored: Effects) -> Arrays:
        """The control's averages, and as its every effect an exact 0."""
        request, alpha, kind = self._request, self._request.alpha, self._request.basis.kind
        arrays = self._means("average", request.plan.control, scored)
        self._control_average = float(arrays["average"])

        def zero(like: np.ndarray) -> Estimate:
            return Estimate.of(0 * np.abs(like), 0, 1)

        def zeros(name: str, level: str) -> Arrays:
            value = 0 * np.abs(arrays["average" + level])
            return {name + end: value for end in ("", "_lower", "_upper")}

        nothing = zero(arrays["average"])
        arrays |= zeros("effect_by_unit", "_by_unit") | zeros("effect_by_time", "_by_time")
        for name in ("effect", "trend", *(() if kind == "rollout" else ("effect_on_treated",))):
            arrays |= _named(name, nothing.tested(alpha))
        if levels := request.plan.levels:
            for name in ("level_effect", "level_difference"):
                arrays |= _named(name, zero(np.zeros(levels)).tested(alpha))
        if request.discrete and kind != "rollout":
            arrays |= _as_ratio(nothing, alpha)
        if kind == "probabilities":
            arrays |= zeros("running_effect", "_by_time")
        spread = {"effect_sd": nothing.value, "effect_sd_p": np.array(np.nan)}
        return arrays | spread | {"effect_by_unit_shrunk": arrays["effect_by_unit"]}
