"""A finished analysis, opened from its folder."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from dcf.core.errors import InputError
from dcf.core.labels import label_text
from dcf.results import checks
from dcf.results.explain import Explanation, explain
from dcf.results.facts import Facts, read_by_unit, read_overview, upgraded
from dcf.results.summary import Summary
from dcf.results.text import printable
from dcf.results.tidy import TidyTable, effects_table
from dcf.stages.estimate import cell_effects
from dcf.store import datasets, switch
from dcf.store.files import Location, absolute, redact

if TYPE_CHECKING:
    import dask.dataframe


class Results:
    """The stores of a finished analysis. Large ones are lazy.

    Attributes
    ----------
    path : str
        The output folder.
    trial, tuning, cells, population : xarray.Dataset
        The stores of those names.
    effects : xarray.Dataset
        `effect`, `lower`, `upper` and `reliable` over (arm, unit, time), against the control arm.
    distances : xarray.Dataset
        Only after a run with `save_distances`.
    warnings : list of str
        What to know before trusting the numbers.
    """

    def __init__(self, path: Location) -> None:
        self.path = absolute(path)
        self._record, _ = switch.current(self.path)
        if lacking := [s for s in self._record.unfinished() if s not in ("distances", "report")]:
            raise InputError(
                f"The analysis in {redact(self.path)} is not finished: its {lacking[0]} stage is "
                "still to do. Repeat the command that started it; `dcf status` shows how far it is."
            )
        for stage in ("tune", "estimate", "population"):
            if datasets.store_kind(self._url(stage)) is None:
                raise InputError(
                    f"{redact(self._url(stage))} is missing or not finished. Repeat the command "
                    "that wrote it."
                )

    def _url(self, stage: str) -> str:
        """Stores open on first use, and must not then be those of a later analysis."""
        record, outputs = switch.current(self.path)
        then, now = (getattr(r.stages.get(stage), "key", None) for r in (self._record, record))
        if now != then:
            raise InputError(
                f"The analysis in {redact(self.path)} was replaced after these results were "
                "opened. Open it again, with dcf.open_results."
            )
        return outputs[stage]

    @cached_property
    def _trial_url(self) -> str:
        recorded = self._record.input
        if recorded.store is None:
            return self._url("ingest")
        # The folder may have been moved with its trial in it, or beside it.
        name = recorded.store.rsplit("/", 1)[-1]
        for url in (recorded.store, f"{self.path}/{name}", f"{self.path.rsplit('/', 1)[0]}/{name}"):
            if datasets.store_kind(url) and datasets.store_fingerprint(url) == recorded.fingerprint:
                return url
        raise InputError(
            f"These results came from the trial {recorded.store}, which has changed or is gone. "
            f"Put it back, or in {redact(self.path)}."
        )

    @cached_property
    def trial(self) -> xr.Dataset:
        return datasets.open_store(self._trial_url, "trial")

    @cached_property
    def tuning(self) -> xr.Dataset:
        return datasets.open_store(self._url("tune"), "tuning", lazy=False)

    @cached_property
    def _stored_cells(self) -> xr.Dataset:
        """Still in the store's blocks after a user has loaded `cells`."""
        return datasets.open_store(self._url("estimate"), "cells")

    @cached_property
    def cells(self) -> xr.Dataset:
        cells = self._stored_cells.copy()
        population = self._facts.population
        unreliable = population.arm.values[~population.reliable.values]
        # A later run may have changed the control arm and kept the cells.
        cells.attrs["control"] = population.attrs["control"]
        cells.attrs["unreliable"] = [*map(label_text, unreliable)]
        return cells

    @cached_property
    def population(self) -> xr.Dataset:
        return upgraded(datasets.open_store(self._url("population"), "population", lazy=False))

    @cached_property
    def distances(self) -> xr.Dataset:
        if "distances" not in self._record.stages:
            raise InputError("No distances were stored. Run again with --save-distances.")
        return datasets.open_store(self._url("distances"), "distances")

    @cached_property
    def effects(self) -> xr.Dataset:
        return cell_effects(self.cells, self.cells.attrs["control"])

    @cached_property
    def _facts(self) -> Facts:
        held = "population" in vars(self)
        overview = self.population if held else upgraded(read_overview(self._url("population")))
        return Facts(self.tuning, overview, self._record, self._by_unit)

    def _by_unit(self, name: str, arm: int) -> np.ndarray:
        if "population" in vars(self):
            return self.population[name].values[arm]
        return read_by_unit(self._url("population"), name, arm)

    @cached_property
    def warnings(self) -> list[str]:
        of_input = self._facts.log.get("warnings", [])
        return [*map(printable, [*of_input, *checks.warnings(self._facts)])]

    @cached_property
    def _summary(self) -> Summary:
        return Summary(self._facts, self.warnings)

    def summary(self) -> str:
        """The text that `dcf run` prints."""
        where = f"Results are in {redact(self.path)}; start with report.html."
        return "\n".join([*self._summary.lines(), "", where])

    def table(self) -> pd.DataFrame:
        """Every effect against the control arm, a row each. An arm's leading effect is its first.

        Returns
        -------
        pandas.DataFrame
            `arm`; `estimand`, the variable of `population` that the row is from; `term`, the
            moderator or level, if any; `estimate`, `se`, `lower`, `upper` and `p_value`;
            `baseline`, the mean under the control arm; the `units` and `cells` behind the arm's
            whole effect; and `reliable`. A ratio's `se` is that of its logarithm.
        """
        return effects_table(self._facts, self._facts.others)

    def explain(self, unit: object, time: object) -> Explanation:
        """One cell's estimates under every arm, and the neighbours behind them.

        It reads the trial once, in this process, a block at a time.

        Parameters
        ----------
        unit, time
            Their labels, as values or as text.

        Returns
        -------
        Explanation
            It prints as `dcf explain` does, and holds pandas dataframes. `estimates` has a row per
            arm: `arm`, `estimate`, `lower`, `upper`, `neighbors`, `source` and `eta`. `effects` has
            one per arm but the control: `arm`, `effect`, `lower`, `upper` and `reliable`.
            `neighbors` has a row per neighbour, nearest first within each arm: `arm`, `unit`,
            `distance`, `shared_times` and `outcome`. Under `auto` and `joint`, `estimates` also
            has the parts that add up to the estimate, and `evidence` lists the units and times
            whose residuals correct the model.
        """
        stored = datasets.open_store(self._trial_url, "trial")  # A user may have loaded `trial`.
        return explain(stored, self._facts, self._url("estimate"), unit, time)

    def to_dataframe(
        self, table: str = "cells", *, unit: object = None, time: object = None, arm: object = None
    ) -> "dask.dataframe.DataFrame | pd.DataFrame":
        """A long table of results, ordered by arm, unit and time, with the mark `reliable`.

        "cells" and "effects" are lazy Dask dataframes. The others are pandas dataframes, on which
        `compute()` works too.

        Parameters
        ----------
        table
            "cells": `estimate`, `lower`, `upper`, `neighbors` and `source` by arm, unit and time.
            "effects": `effect`, `lower` and `upper` by arm, unit and time, without the control arm.
            "population", "by-unit" or "by-time": `average` and `effect`, each with `_lower` and
            `_upper`, by arm, and by unit or time.
            "summary": the rows of `table()`.
        unit, time, arm
            A label or a list of labels to keep. Only the blocks that hold them are read.
        """
        return self._table(table, unit, time, arm).dataframe()

    def _table(self, table: str, unit: object, time: object, arm: object) -> TidyTable:
        wanted = {"arm": arm, "unit": unit, "time": time}
        return TidyTable(table, wanted, self._facts, self._stored_cells, self._url("estimate"))

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self._summary.html()
