"""The small stores of an analysis, read by name, for every view to put in its own form."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from dcf import methods
from dcf.core.cells import interval_names
from dcf.core.labels import label_text
from dcf.effects import designs, support
from dcf.effects.checks import reliable
from dcf.effects.estimands import TESTED
from dcf.results.text import Quantity, level, printable
from dcf.stages.analysis import options_of
from dcf.store.arrays import StoredArray, counts_as_dates
from dcf.store.datasets import stamp_of
from dcf.store.files import each
from dcf.store.record import Record


def read_overview(url: str) -> xr.Dataset:
    """The attributes, the coordinates, and every variable that is not over units.

    Those that are would fill a gigabyte at ten million units.
    """
    attrs = stamp_of(url)
    names = attrs["dcf_arrays"]

    def variable(name: str) -> xr.Variable | None:
        array = StoredArray.open(f"{url}/{name}")
        if "unit" in array.dims and name != "unit":
            return None
        return counts_as_dates(xr.Variable(array.dims, array.read(), dict(array.attrs)))

    found = zip(names, each(url, variable, names), strict=True)
    return xr.Dataset({name: read for name, read in found if read is not None}, attrs=attrs)


def read_by_unit(url: str, name: str, arm: int) -> np.ndarray:
    """(units,) one arm's row of a variable over (arm, unit)."""
    array = StoredArray.open(f"{url}/{name}")
    return array.read(array.region(arm=(arm, arm + 1)))[0]


def control_of(population: xr.Dataset) -> int:
    return [*map(label_text, population.arm.values)].index(population.attrs["control"])


def upgraded(population: xr.Dataset) -> xr.Dataset:
    """A population store of any format, with `reliable`."""
    if "reliable" in population:
        return population
    arrays = {str(name): array.values for name, array in population.items()}
    checks = support.checks(arrays, control_of(population), modelled=True)
    return population.assign(reliable=("arm", reliable(checks, "effect", population.sizes["arm"])))


class Facts:
    """Arms are positions. A figure that the store lacks, as one of format 1 may, reads as NaN.

    `population` need not hold the variables over units: `by_unit` gives one by its name and an arm.
    """

    def __init__(
        self,
        tuning: xr.Dataset,
        population: xr.Dataset,
        record: Record,
        by_unit: Callable[[str, int], np.ndarray],
    ) -> None:
        self.by_unit = by_unit
        self.tuning, self.population, self.settings = tuning, population, record.settings
        self.log: Mapping[str, Any] = record.input.account or {}
        """What was noted while the input was read."""
        # Only tuning records the family as it was found, and not as it was asked for.
        found = {"family": options_of(tuning).family}
        self.options = options_of(population).model_copy(update=found)
        self.estimator = methods.find(self.options.method)
        self.level = level(self.options.alpha)
        self.control = control_of(population)
        self.others = [arm for arm in range(population.sizes["arm"]) if arm != self.control]
        self.design = designs.find(population.attrs.get("design"))
        self.lead: str = population.attrs.get("lead", "effect")
        self.checks: Mapping[str, bool] = population.attrs.get("checks", {})
        self.family = population.attrs.get("family") or self.options.family

    @property
    def is_modelled(self) -> bool:
        """Whether the leading effect rests on the method's estimates, and not on the design."""
        return not (self.design.randomised or self.design.on_treated)

    @property
    def labels(self) -> list[str]:
        return [*map(printable, self.population.arm.values)]

    @property
    def outcome(self) -> str:
        """What the estimates are means of."""
        name = printable(self.settings.get("outcome") or "outcome")
        name = f"log {name}" if self.settings.get("transform") else name
        return f"{name} net of lag" if self.options.lag else name

    @property
    def time_name(self) -> str:
        """The user's word for a time, if it came from one column."""
        name = printable(self.settings.get("time") or "time")
        return "time" if "," in name else name

    @property
    def missing_outcomes(self) -> int:
        """Of the cells that were given an arm."""
        observed = self.population.basis_cells.values[:, 0].sum()
        return max(0, int(self.population.assigned.values.sum() - observed))

    @property
    def uses_eta(self) -> bool:
        """Whether eta picks the neighbours. It is tuned in any case, since sigma needs it."""
        return self.estimator.searches and self.options.nearest is None

    @property
    def interval_names(self) -> tuple[str, ...]:
        """The variables of the cells store from which a cell's effect and its interval follow."""
        return interval_names(["margin"] if self.estimator.shares_error else [])

    def label(self, arm: int) -> str:
        return printable(self.population.arm.values[arm])

    def name(self, arm: int) -> str:
        """Quotes keep a word such as "none" from being read as part of the sentence."""
        is_text = self.population.arm.dtype.kind in "OUT"
        return f"arm “{self.label(arm)}”" if is_text else f"arm {self.label(arm)}"

    def has(self, name: str) -> bool:
        """Whether the population store holds this variable, over units or not."""
        return name in self.population or name in self.population.attrs.get("dcf_arrays", ())

    def value(self, name: str, *place: int) -> float:
        stored = self.population.variables.get(name)
        return math.nan if stored is None else float(stored.values[place])

    def quantity(self, name: str, *place: int) -> Quantity:
        return Quantity(*(self.value(name + part, *place) for part in TESTED))

    def names(self, dim: str) -> list[str]:
        """The terms or the levels, if there are any."""
        return [*map(str, self.population[dim].values)] if dim in self.population.sizes else []

    def effect(self, arm: int) -> Quantity:
        """The one that the design supports."""
        return self.quantity(self.lead, arm)

    def is_reliable(self, arm: int, name: str | None = None) -> bool:
        """Of the effect `name`, by default the leading one."""
        own = f"{name or self.lead}_reliable"
        return bool(self.value(own if own in self.population else "reliable", arm))

    def baseline(self, arm: int) -> Quantity:
        """The mean under the control arm of the cells that the leading effect is about."""
        if self.design.on_treated:
            return Quantity(self.value("treated_baseline", arm))
        return self.quantity("average", self.control)

    def units_differ(self, arm: int) -> bool:
        clear = self.value("effect_sd_p", arm) < self.options.alpha
        return clear and self.value("effect_sd", arm) > 0

    def trend_line(self, arm: int, times: np.ndarray) -> np.ndarray:
        """The fitted effect at `times`, which are on the scale of `time_values`."""
        centre = self.population.attrs.get("trend_centre", math.nan)
        return self.effect(arm).value + self.value("trend", arm) * (times - centre)
