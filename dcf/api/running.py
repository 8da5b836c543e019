"""Whole trials as users handle them: run, opened, read, simulated and looked at."""

import os
from typing import Any, Unpack

import xarray as xr

from dcf.api.keywords import (
    ReadTrialKeywords,
    RunKeywords,
    SimulateKeywords,
    SpectrumKeywords,
    with_options,
)
from dcf.core.errors import InputError
from dcf.execution.progress import Progress
from dcf.ingest.dataset import is_trial
from dcf.options.execution import ClusterOptions
from dcf.options.settings import Settings, overridden, read_pipeline, sort_options
from dcf.options.simulation import SimulationOptions
from dcf.options.spectrum import SpectrumOptions
from dcf.options.table import TableOptions
from dcf.results.results import Results
from dcf.runs import run as pipeline
from dcf.runs.folder import latest_folder
from dcf.runs.inputs import identify
from dcf.runs.trial_store import write_trial
from dcf.stages import simulate as simulate_stage
from dcf.store.files import Location, absolute, exists
from dcf.studies import spectrum as spectrum_study


@with_options
def run(trial: Any, out: Location | None = None, **options: Unpack[RunKeywords]) -> Results | None:
    """Run the whole analysis into the folder `out`, or resume it there.

    Parameters
    ----------
    trial
        A path or URL of a table, a trial store, a zarr dataset or a pipeline's TOML file; a pandas
        or Dask dataframe; or an xarray Dataset with `outcome` and `treatment` over (unit, time).
    out
        The output folder, local or an fsspec URL. `{date}` in it stands for today's date.
    **options
        The flags of `dcf run`, with underscores. The active Dask client is used if there is one.

    Returns
    -------
    Results
        Or None with `dry_run`, which prints the plan. Progress and warnings go to stderr, unless
        `quiet`.

    Examples
    --------
    >>> trial = dcf.simulate(units=100, times=20, ate=0.2)
    >>> results = dcf.run(trial, "results", moderators=["time"], test_times=4, quiet=True)
    >>> results.table().estimand[0]
    'effect'
    """
    results = launch(trial, out, dict(options))
    for warning in results.warnings if results and not options.get("quiet") else ():
        Progress().say(f"Warning: {warning}")
    return results


def launch(trial: Any, out: Location | None, options: dict[str, Any]) -> Results | None:
    """`run` without its warnings, which the command line shows in its summary."""
    if isinstance(trial, str | os.PathLike) and str(trial).endswith(".toml"):
        options = overridden(read_pipeline(str(trial)), options)
        trial, named = options.pop("input"), options.pop("out", None)
        out = out or named
    settings = Settings.parse(options)
    if settings.execution.dry_run:
        print("\n".join(pipeline.dry_run(trial, out, settings)))
        return None
    if not out:
        raise InputError("Say where the results go, with --out.")
    return pipeline.run(trial, out, settings)


def open_results(path: Location) -> Results:
    """Open the finished analysis in the folder `path`. An unfinished one is an InputError.

    `{date}` in the path stands for the latest day that has a folder.

    Examples
    --------
    >>> dcf.open_results("results").population.effect.dims
    ('arm',)
    """
    return Results(latest_folder(absolute(path)) or path)


@with_options
def read_trial(
    source: Any, out: Location | None = None, **options: Unpack[ReadTrialKeywords]
) -> xr.Dataset:
    """A trial from a table, a dataframe, a store or a dataset.

    Parameters
    ----------
    source
        Anything that `run` takes, but a pipeline file.
    out
        Where to store the trial. Without it, a table is read into memory.
    **options
        The flags of `dcf ingest`, with underscores.

    Returns
    -------
    xarray.Dataset
        Chunked `outcome` and `treatment` over (unit, time), and those of `propensity`, `context`,
        `features`, `weight` and `cluster` that were given. `treatment` holds positions in the
        `arm` coordinate, and -1 for none.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"id": [1, 1, 2, 2], "day": [1, 2, 1, 2], "steps": [9, 7, 4, 6]})
    >>> table["treatment"] = ["none", "nudge", "nudge", "none"]
    >>> dcf.read_trial(table, unit="id", time="day", outcome="steps").outcome.shape
    (2, 2)
    """
    table, cluster = sort_options(options, TableOptions, ClusterOptions)
    if out is not None:
        return write_trial(source, out, table, cluster)
    return identify(source, table).load()


@with_options
def simulate(out: Location | None = None, **options: Unpack[SimulateKeywords]) -> xr.Dataset:
    """A simulated trial, lazily, or stored at `out`.

    `options` are the flags of `dcf simulate`, with underscores. Beside the trial's variables
    stands `truth` over (arm, unit, time): by default θ = ⟨u[i], v[t]⟩ + ate·arm.

    Examples
    --------
    >>> dcf.simulate(units=100, times=20, family="binary", policy="thompson", ate=0.3).truth.shape
    (2, 100, 20)
    """
    simulation, cluster = sort_options(options, SimulationOptions, ClusterOptions)
    if out is not None:
        return write_trial(simulation, out, TableOptions.parse({}), cluster)
    return simulate_stage.simulate(simulation).lazy()


@with_options
def spectrum(trial: Any, **options: Unpack[SpectrumKeywords]) -> xr.Dataset:
    """The leading singular values of each arm's outcomes, computed a block of units at a time.

    Parameters
    ----------
    trial
        Anything that `read_trial` takes, or a finished analysis or its folder.
    **options
        `components`, `fill` and `constant`, and the options for reading a table. Cells not seen
        under the arm take their unit's mean under it; `fill` says what unavailable ones take.

    Returns
    -------
    xarray.Dataset
        Over (arm, component): `singular_value` sₖ, and `explained`, (s₁² + … + sₖ²) / ΣX².
        Over (arm): the `units` ever seen in the arm, which are the rows of X.

    Examples
    --------
    >>> dcf.spectrum(dcf.simulate(units=100, times=20), components=3).explained.shape
    (2, 3)
    """
    chosen, table = sort_options(options, SpectrumOptions, TableOptions)
    if isinstance(trial, str | os.PathLike) and exists(f"{absolute(trial)}/run.json"):
        trial = Results(trial)
    if isinstance(trial, Results):
        trial = trial.trial
    if table.changed() or not is_trial(trial):
        trial = read_trial(trial, **table.changed())
    return spectrum_study.spectrum(trial, chosen)
