"""An arm's average and effect, from the sums of every block's scores."""

from collections.abc import Mapping, Sequence

import numpy as np

from dcf.effects.groups import Estimate, Linear, Totals, combine
from dcf.effects.population import lines, variation
from dcf.effects.population.totals import COLUMNS, Plan


class Effects:
    """One arm's figures, from every block's `totals.block_sums`.

    `unsupported` holds the shares of its average and of its effect for which no unit's own outcomes
    speak. Those parts compare different units, so they add that share of the error of a plain mean.
    The noise in an effect's standard error is `understated` by a factor, which `widening` undoes.
    """

    def __init__(
        self,
        blocks: Sequence[Mapping[str, np.ndarray]],
        arm: int,
        plan: Plan,
        discrete: bool = False,
        unsupported: tuple[float, float] = (0.0, 0.0),
        understated: float = 1.0,
    ) -> None:
        self._blocks, self._arm, self._plan = blocks, arm, plan
        self._discrete, self.unsupported = discrete, unsupported
        self._totals = Totals(combine(blocks, f"totals/{arm}"), COLUMNS)
        self.average_sums = combine(blocks, f"average/{arm}")
        self.effect_sums = combine(blocks, f"effect/{arm}")
        base = sum(block[f"average/{plan.control}/time_support"] for block in blocks)
        self.support = np.array([self.average_sums["time_support"], base])
        self._groups = self._totals.groups("pair_mass", "seen_mass", "control_seen_mass")
        self.widening = self._widening(understated) if self.effect_sums else 1.0

    def _widening(self, understated: float) -> float:
        """√(1 + (understated² − 1)·s), where s is the noise's share of the effect's variance."""
        t, noise = self._totals, self.effect_sums["time_noise"]
        whole = t.variance(t["pair"] / t["pair_mass"], self._groups) * t["pair_mass"].value ** 2
        share = min(lines.squared_noise(noise).sum() / whole, 1) if whole > 0 else 1
        return float(np.sqrt(1 + (understated**2 - 1) * share))

    def _mean(self, side: str = "") -> Linear:
        """The mean of ψ where there are outcomes, moved by what f says of the cells without."""
        t = self._totals
        lost = t["covered_prediction"] / t["covered_mass"]
        lost -= t["counted_prediction"] / t["control_mass"]
        mean = t[side + "total"] / t[side + "mass"] + lost
        return Linear(mean.value + self._plan.centre, mean.gradient)

    def _plain(self, side: str = "") -> Linear:
        """Σ(w·Y/p)/Σ(w/p) over the arm's outcomes, which needs no prediction."""
        return self._totals[side + "seen_total"] / self._totals[side + "seen_mass"]

    def _estimate(self, function: Linear, groups: float, plain: Linear, share: float) -> Estimate:
        """With the variance V(function) + share²·V(plain)."""
        found = self._totals.estimate(function, groups)
        between = share**2 * self._totals.variance(plain, groups)
        return Estimate.of(found.value, found.se**2 + between, found.freedom)

    def _difference(self, function: Linear, groups: float, scale: float = 1.0) -> Estimate:
        """Of a comparison with the control, which is a difference of means over `scale`."""
        plain = self._plain() - self._plain("control_")
        found = self._estimate(function, groups, plain, self.unsupported[1] / scale)
        return found.scaled(self.widening)

    def average(self) -> Estimate:
        """Σw·ψ/Σw, standing for the cells without an outcome too."""
        groups = self._totals.groups("mass", "seen_mass")
        return self._estimate(self._mean(), groups, self._plain(), self.unsupported[0])

    def contrast(self) -> Estimate:
        """Σw·d/Σw for d = ψ[arm] − ψ[control], with the error that its groups alone show."""
        t = self._totals
        return t.estimate(t["pair"] / t["pair_mass"], t.groups("pair_mass"))

    def effect(self) -> Estimate:
        """The mean contrast, with an error that allows for what is unsupported or understated."""
        return self._difference(self._totals["pair"] / self._totals["pair_mass"], self._groups)

    def on_treated(self) -> Estimate:
        """(Σ over the arm's cells of (Y − f₀) − Σ over control cells of odds·(Y − f₀)) / cells."""
        groups = self._totals.groups("treated_mass", "control_seen_mass")
        return self._difference(self._totals["treated"] / self._totals["treated_mass"], groups)

    def log_ratio(self) -> Estimate:
        """The log of the average over the control's; NaN unless both arms have seen an event."""
        mean, base = self._mean(), self._mean("control_")
        seen = [self._plain(side).value + self._plan.centre for side in ("", "control_")]
        # Taking the centre off and putting it back leaves a trace of it where all outcomes are 0.
        if not (mean.value > 0 and base.value > 0 and min(seen) > 1e-12 * self._plan.centre):
            return Estimate.of(np.nan, np.nan, np.nan)
        ratio = mean / base
        log = Linear(np.log(ratio.value), ratio.gradient / ratio.value)
        return self._difference(log, self._groups, base.value)

    def trend(self) -> Estimate:
        """The least-squares slope of the contrast on time, cov(d, t)/var(t)."""
        t = self._totals
        if np.count_nonzero(self.effect_sums["time_moments"][0]) < 2:
            return Estimate.of(np.nan, np.nan, np.nan)
        time, mean = t["pair_t"] / t["pair_mass"], t["pair"] / t["pair_mass"]
        covariance = t["pair_by_t"] / t["pair_mass"] - time * mean
        slope = covariance / (t["pair_tt"] / t["pair_mass"] - time * time)
        return t.estimate(slope, self._groups).scaled(self.widening)

    def by_unit(self, name: str) -> Estimate:
        """Of the "average" or the "effect"."""
        if name == "effect":
            return lines.by_unit(self.effect_sums, self._discrete)
        found = lines.by_unit(self.average_sums, self._discrete)
        return found._replace(value=found.value + self._plan.centre)

    def by_time(self, name: str) -> Estimate:
        """Of the "effect", or of the "average", which is moved at each time as in `_mean`."""
        if name == "effect":
            found = lines.by_time(self.effect_sums, self.support.min(axis=0), self._discrete)
            return found.scaled(self.widening)
        found = lines.by_time(self.average_sums, self.support[0], self._discrete)
        mass, covered, counted = combine(self._blocks, "cover")["by_time"]
        base = sum(b[f"average/{self._plan.control}/time_moments"][1] for b in self._blocks)
        with np.errstate(divide="ignore", invalid="ignore"):
            lost = np.nan_to_num(covered / mass - counted / base)
        return found._replace(value=found.value + lost + self._plan.centre)

    def levels(self) -> list[Estimate]:
        """`variation.by_level` over the moderators' levels and the contexts, joined."""
        count = len(self._plan.categories) + min(self._plan.contexts, 1)
        parts = (combine(self._blocks, f"level/{self._arm}/{index}") for index in range(count))
        sides = zip(*map(variation.by_level, parts), strict=True)
        return [Estimate(*np.concatenate(side, axis=1)).scaled(self.widening) for side in sides]
