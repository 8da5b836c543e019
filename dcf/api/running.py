"""The whole pipeline, as users call it."""

import os
from typing import Any, Unpack

from dcf.api.keywords import RunKeywords, with_options
from dcf.core.errors import InputError
from dcf.execution.progress import Progress
from dcf.options.settings import Settings, overridden, read_pipeline
from dcf.results.results import Results
from dcf.runs import run as pipeline
from dcf.runs.folder import latest_folder
from dcf.store.files import Location, absolute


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
