"""Excursion effects: what an arm changes at one time, given the outcome before it."""

import numpy as np
import xarray as xr

from dcf.core.errors import InputError
from dcf.core.trial import UNASSIGNED
from dcf.effects.estimands import INTERVAL
from dcf.execution.executor import Executor
from dcf.results.results import Results
from dcf.stages.analysis import Analysis
from dcf.stages.estimate import cell_effects
from dcf.stages.population import population
from dcf.store.files import Location
from dcf.studies import analysis_of, opened


def _with_lag_restored(results: Results, analysis: Analysis) -> tuple[xr.Dataset, xr.DataArray]:
    """The cells as means given the previous outcome, α[a]·Y[i,t−1] + θ̂[a,i,t], and that outcome."""
    if analysis.variant.lag is None:
        raise InputError(
            "Excursion effects need a run with --lag. Without it, they are the run's own effects."
        )
    previous = results.trial.outcome.shift(time=1).chunk(unit=analysis.rows, time=-1)
    carried = xr.DataArray(np.array(analysis.variant.lag), dims="arm") * previous
    cells = results.cells
    return cells.assign({n: cells[n] + carried for n in ("estimate", "lower", "upper")}), previous


def excursion_effects(results: Results | Location) -> xr.Dataset:
    """After a run with `lag`, lazy `effect`, `lower` and `upper` over (arm, unit, time).

    Against the control arm c, the effect of arm a is (α[a] − α[c])·Y[i,t−1] + θ̂[a,i,t] − θ̂[c,i,t],
    and NaN where the previous outcome is missing. The interval takes the slopes α as exact.

    Examples
    --------
    >>> trial = dcf.simulate(units=60, times=20, lag=[0.3, 0.3])
    >>> results = dcf.run(trial, "lagged", lag=0.3, quiet=True)
    >>> dcf.excursion_effects(results).effect.dims
    ('arm', 'unit', 'time')
    """
    results = opened(results)
    cells, _ = _with_lag_restored(results, analysis_of(results))
    return cell_effects(cells, results.population.attrs["control"])


def average_excursion(results: Results | Location) -> xr.Dataset:
    """After a run with `lag`, the mean of `excursion_effects` over the available cells.

    Returns
    -------
    xarray.Dataset
        `effect` over (arm), `effect_by_unit` and `effect_by_time`, each with `_lower` and `_upper`,
        the count `effect_cells`, and `reliable`. They are formed as the run's own are.

    Examples
    --------
    >>> trial = dcf.simulate(units=60, times=20, lag=[0.3, 0.3])
    >>> results = dcf.run(trial, "lagged", lag=0.3, quiet=True)
    >>> dcf.average_excursion(results).effect.dims
    ('arm',)
    """
    results = opened(results)
    lagged = analysis_of(results)
    cells, previous = _with_lag_restored(results, lagged)
    trial = results.trial
    trial = trial.assign(treatment=trial.treatment.where(previous.notnull(), UNASSIGNED))
    plain = {"lag": None, "moderators": (), "scale": "difference"}
    options = lagged.options.model_copy(update=plain)
    found = population(Analysis(trial, options, lagged.rows, lagged.rows), cells, Executor())
    names = [f"effect{level}{end}" for level in ("", "_by_unit", "_by_time") for end in INTERVAL]
    effects = found[[*names, "effect_cells", "reliable"]].drop_attrs(deep=False)
    return effects.assign_attrs(control=found.attrs["control"], alpha=options.alpha)
