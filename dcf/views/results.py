"""A finished analysis, opened from its folder."""

from functools import cached_property
from typing import TYPE_CHECKING

import xarray as xr

from dcf.errors import InputError
from dcf.options.method import MethodOptions
from dcf.stages.analysis import options_of
from dcf.stages.effects import cell_effects
from dcf.store import datasets, switch
from dcf.store.files import Location, absolute, redact
from dcf.views.cautions import cautions
from dcf.views.explain import Explanation, explain
from dcf.views.summary import summary, summary_html
from dcf.views.text import printable
from dcf.views.tidy import TidyTable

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
        `effect`, `lower` and `upper` over (arm, unit, time), against the control arm.
    distances : xarray.Dataset
        Only after a run with `save_distances`.
    warnings : list of str
        What to know before trusting the numbers.
    """

    def __init__(self, path: Location) -> None:
        self.path = absolute(path)
        self._record, self._outputs = switch.current(self.path)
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
        return self._outputs[stage]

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
    def cells(self) -> xr.Dataset:
        return datasets.open_store(self._url("estimate"), "cells")

    @cached_property
    def population(self) -> xr.Dataset:
        return datasets.open_store(self._url("population"), "population", lazy=False)

    @cached_property
    def distances(self) -> xr.Dataset:
        if "distances" not in self._record.stages:
            raise InputError("No distances were stored. Run again with --save-distances.")
        return datasets.open_store(self._url("distances"), "distances")

    @cached_property
    def effects(self) -> xr.Dataset:
        return cell_effects(self.cells, self.population.attrs["control"])

    @cached_property
    def _options(self) -> MethodOptions:
        return options_of(self.population)

    @cached_property
    def _outcome(self) -> str:
        """What the estimates are means of."""
        settings = self._record.settings
        name = printable(settings.get("outcome") or "outcome")
        name = f"log {name}" if settings.get("transform") else name
        return f"{name} net of lag" if self._options.lag else name

    @cached_property
    def warnings(self) -> list[str]:
        read = (self._record.input.account or {}).get("warnings", [])
        return [*read, *cautions(self.tuning, self.population, self._options)]

    def summary(self) -> str:
        """The text that `dcf run` prints."""
        parts = self.tuning, self.population, self._options, self.warnings
        return "\n".join(
            [*summary(*parts), "", f"Results are in {redact(self.path)}; start with report.html."]
        )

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
            It prints as `dcf explain` does, and holds two pandas dataframes. `estimates` has a
            row per arm: `arm`, `estimate`, `lower`, `upper`, `neighbors`, `source` and `eta`.
            `neighbors` has a row per neighbour, nearest first within each arm: `arm`, `unit`,
            `distance`, `shared_times` and `outcome`. Under `auto` and `joint`, `estimates` also
            has the parts that add up to the estimate, and `evidence` lists the units and times
            whose residuals correct the model.
        """
        return explain(self.trial, self.tuning, self._options, self._url("estimate"), unit, time)

    def to_dataframe(
        self, table: str = "cells", *, unit: object = None, time: object = None, arm: object = None
    ) -> "dask.dataframe.DataFrame":
        """A table of results as a lazy Dask dataframe, ordered by arm, unit and time.

        Parameters
        ----------
        table
            "cells": `estimate`, `lower`, `upper`, `neighbors` and `source` by arm, unit and time.
            "effects": `effect`, `lower` and `upper` by arm, unit and time, without the control arm.
            "population", "by-unit" or "by-time": `average` and `effect`, each with `_lower` and
            `_upper`, by arm, and by unit or time.
        unit, time, arm
            A label or a list of labels to keep. Only the blocks that hold them are read.
        """
        return self._table(table, unit, time, arm).lazy()

    def _table(self, table: str, unit: object, time: object, arm: object) -> TidyTable:
        wanted = {"arm": arm, "unit": unit, "time": time}
        return TidyTable(table, wanted, self.population, self.cells, self._url("estimate"))

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        parts = self.tuning, self.population, self._options, self.warnings
        return summary_html(*parts, self._outcome)
