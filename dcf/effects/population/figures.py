"""The stored population figures, from all blocks' sums."""

from collections.abc import Mapping, Sequence

import numpy as np

from dcf.core.reduction import Arrays
from dcf.effects import two_way
from dcf.effects.groups import Estimate, combine
from dcf.effects.population import k_cell, lines, paper, support, switched, variation
from dcf.effects.population.effects import Effects
from dcf.effects.population.request import Request
from dcf.effects.scoring import leverage

_LEVELS = {"overall": "", "unit": "_by_unit", "time": "_by_time"}
_ENDS = ("", "_lower", "_upper")
_CLEAR_DISTANCE = 0.01
"""The paper's effect clearly differs if it is outside the weighted one's interval at this level.
The two share most of their noise, so that happens by chance far less often still."""


def _named(name: str, by_suffix: Mapping[str, np.ndarray]) -> Arrays:
    return {name + suffix: values for suffix, values in by_suffix.items()}


def _as_ratio(log: Estimate, alpha: float) -> Arrays:
    found = log.tested(alpha)
    with np.errstate(over="ignore"):
        return _named("ratio", found | {end: np.exp(found[end]) for end in _ENDS})


class Figures:
    """`arrays` holds the stored variables over (arm, ...).

    `gap` is the cells' (arms, times), and `imputed` holds a rollout's variables. `distant` holds
    the weighted effect of each arm whose paper's effect is clearly another.
    """

    def __init__(
        self,
        blocks: Sequence[Arrays],
        request: Request,
        gap: np.ndarray,
        imputed: Mapping[str, np.ndarray] | None = None,
    ) -> None:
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
        self._widening, self._trend_widening = np.ones((2, len(gap)))
        self._shared_variance = np.zeros(len(gap))
        self._control_average = np.nan

        # The control comes first, as a ratio needs its average.
        for arm in sorted(arms, key=lambda arm: arm != control):
            doubts = tuple(shares[arm]), understated
            scored = Effects(blocks, arm, request.plan, request.discrete, *doubts)
            self._widening[arm] = scored.widening
            if imputed is not None and arm != control:
                error = switched.shared_error(
                    imputed["effect_on_treated_se"][arm], scored.contrast()
                )
                self._shared_variance[arm], self._trend_widening[arm] = error
            found = self._control(scored) if arm == control else self._other(arm, scored)
            while found:  # Each array over the units goes as soon as it is copied.
                name = next(iter(found))
                values = found.pop(name)
                if arm == control:
                    self.arrays[name] = np.empty((len(arms), *np.shape(values)))
                self.arrays[name][arm] = values

    def add_moderation(self, coefficients: Estimate) -> None:
        """Store (arms, terms) coefficients, with what the effect's own interval allows for."""
        variance = np.zeros(coefficients.value.shape)
        variance[:, 0] = self._shared_variance
        found = coefficients.scaled(self._widening[:, None]).with_added(variance)
        self.arrays |= _named("moderation", found.tested(self._request.alpha))

    def keep_averages_within(self, least: float, most: float) -> None:
        """Cut their intervals to the outcome's range. A mean of ψ may leave it, and stays as is."""
        for level in _LEVELS.values():
            value, lower, upper = (self.arrays[f"average{level}{end}"] for end in _ENDS)
            np.maximum(lower, np.minimum(value, least), out=lower)
            np.minimum(upper, np.maximum(value, most), out=upper)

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
        """Every figure of an arm that is not the control."""
        request, alpha, fitted = self._request, self._request.alpha, self._request.basis.weighting
        arrays = self._means("average", arm, scored) | self._means("effect", arm, scored)
        arrays |= _named("trend", scored.trend().scaled(self._trend_widening[arm]).tested(alpha))
        if not request.completed:
            self.arrays["effect_cells"][arm] = scored.effect_sums["time_moments"][0].sum()
        if request.plan.levels:
            effects, differences = scored.levels()
            effects = effects.with_added(self._shared_variance[arm])
            arrays |= _named("level_effect", effects.tested(alpha))
            arrays |= _named("level_difference", differences.tested(alpha))
        units = len(arrays["effect_by_unit"])
        if request.basis.kind == "rollout":
            return arrays | variation.no_spread(units)

        known = fitted is None or fitted.odds_known
        on_treated = scored.on_treated() if known else Estimate.of(np.nan, np.nan, np.nan)
        arrays |= _named("effect_on_treated", on_treated.tested(alpha))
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
        # The spread of units' effects shows only if a unit's contrasts have independent noise.
        between_units = fitted.arms_last if fitted else scored.unsupported[1] > support.MOSTLY
        if between_units or request.plan.overlap > 1:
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
            return {name + end: value for end in _ENDS}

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
