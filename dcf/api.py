"""The pipeline and its stages, as users call them."""

import os
from contextlib import ExitStack
from typing import Any

import xarray as xr

from dcf import schema
from dcf.errors import InputError
from dcf.options.base import flag
from dcf.options.execution import BlockOptions, ClusterOptions
from dcf.options.method import AFTER_TUNING, POPULATION_ONLY, MethodOptions
from dcf.options.roles import RoleOptions
from dcf.options.settings import Settings, overridden, read_pipeline, sort_options
from dcf.options.simulation import SimulationOptions
from dcf.options.spectrum import SpectrumOptions
from dcf.options.table import PROPENSITY_OPTIONS, TableOptions
from dcf.pipeline import run as pipeline
from dcf.pipeline.cluster import ambient_resources
from dcf.pipeline.inputs import DatasetInput, StoreInput, TableInput, classify
from dcf.pipeline.progress import Progress
from dcf.pipeline.trial_store import write_trial
from dcf.stages import distances as distance_stage
from dcf.stages import effects as effect_stage
from dcf.stages import estimate as estimate_stage
from dcf.stages import population as population_stage
from dcf.stages import simulate as simulate_stage
from dcf.stages import tune as tune_stage
from dcf.stages.adopt import is_trial
from dcf.stages.analysis import Analysis, Design, options_of
from dcf.stages.tasks import Runner
from dcf.store.files import Location, absolute, exists
from dcf.studies import spectrum as spectrum_study
from dcf.studies.excursion import average_excursion as average_excursion
from dcf.studies.excursion import excursion_effects as excursion_effects
from dcf.studies.regret import best_arm as best_arm
from dcf.studies.regret import regret as regret
from dcf.studies.validation import validate as validate
from dcf.studies.value import policy_value as policy_value
from dcf.views.results import Results


def run(trial: Any, out: Location | None = None, **options: Any) -> Results | None:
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
    """
    results = launch(trial, out, options)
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
    """Open the finished analysis in the folder `path`. An unfinished one is an InputError."""
    return Results(path)


def read_trial(source: Any, out: Location | None = None, **options: Any) -> xr.Dataset:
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
        `features`, `weight` and `cluster` that were given. `treatment`
        holds positions in the `arm` coordinate, and -1 for none.
    """
    table, cluster = sort_options(options, TableOptions, ClusterOptions)
    if out is not None:
        return write_trial(source, out, table, cluster)
    return _read(source, table)


def _read(source: Any, table: TableOptions) -> xr.Dataset:
    found = classify(source, table)
    if isinstance(found, StoreInput):
        return found.trial
    if isinstance(found, DatasetInput):
        for warning in found.adopted.remarks.warnings:
            Progress().say(f"Warning: {warning}")
        return found.blockwise().lazy()
    assert isinstance(found, TableInput)
    with ExitStack() as stack:
        progress = Progress()
        axes = found.check(stack, progress)
        for warning in found.table.account["warnings"]:
            progress.say(f"Warning: {warning}")
        cells = found.table.read(0, len(axes.units)).arrays()
        return schema.dataset("trial", cells, schema.trial_frame(axes)).chunk(unit=found.rows)


def simulate(out: Location | None = None, **options: Any) -> xr.Dataset:
    """A simulated trial, lazily, or stored at `out`.

    `options` are the flags of `dcf simulate`, with underscores. Beside the trial's variables
    stands `truth` over (arm, unit, time): by default θ = ⟨u[i], v[t]⟩ + ate·arm.
    """
    simulation, cluster = sort_options(options, SimulationOptions, ClusterOptions)
    if out is not None:
        return write_trial(simulation, out, TableOptions.parse({}), cluster)
    return simulate_stage.simulate(simulation).lazy()


def _sorted(options: dict[str, Any]) -> tuple[dict[str, Any], MethodOptions, BlockOptions]:
    """A stage's options: those about the propensity, the method's, and the blocks'."""
    reading = {name: value for name, value in options.items() if name in PROPENSITY_OPTIONS}
    others = {name: value for name, value in options.items() if name not in reading}
    method, blocks = sort_options(others, MethodOptions, BlockOptions)
    return reading, method, blocks


def _analysis(trial: Any, options: dict[str, Any]) -> Analysis:
    reading, method, blocks = _sorted(options)
    roles = {name: getattr(method, name) for name in RoleOptions.model_fields}
    table = TableOptions.parse(reading | roles).for_analysis(method.control)
    if not is_trial(trial, table):
        trial = _read(trial, table)
    workload, resources = Design(schema.axes_of(trial), method).workload, ambient_resources()
    rows = blocks.block_units or workload.rows(resources)
    return Analysis(trial, method, rows, blocks.block_units or workload.largest_rows(resources))


def _refuse_changes(before: MethodOptions, options: dict[str, Any], free: frozenset[str]) -> None:
    _, now, _ = _sorted({**before.changed(), **options})
    for name in MethodOptions.model_fields.keys() - free - {"alpha"}:
        settled, wanted = getattr(before, name), getattr(now, name)
        if wanted != settled and (name, wanted) != ("family", "auto"):
            raise InputError(f"An earlier stage settled {flag(name)}. Give it to `tune` instead.")


def _tuned(analysis: Analysis, options: dict[str, Any]) -> xr.Dataset:
    given = [name for name, value in options.items() if value is not None]
    asked = sorted(MethodOptions.model_fields.keys() & given)
    return tune_stage.tune(analysis, Runner()).assign_attrs(asked=asked)


def distances(trial: Any, **options: Any) -> xr.Dataset:
    """Lazy pairwise distances: `distance` over (arm, unit, other).

    ρ[i, j] is the mean of (Y[i, s] − Y[j, s])² over the times s at which both units are seen under
    the arm, and NaN if there are fewer than `min_overlap`. `options` are those of `tune`.
    """
    return distance_stage.distances(_analysis(trial, options)).lazy()


def tune(trial: Any, **options: Any) -> xr.Dataset:
    """Choose `eta` and `sigma` over (arm), and score every method on held-out cells.

    `options` are the method's flags of `dcf run`, with underscores, and `block_units`. The result
    is small and computed at once. It remembers the options for `estimate`.
    """
    return _tuned(_analysis(trial, options), options)


def estimate(trial: Any, tuning: xr.Dataset | str | None = None, **options: Any) -> xr.Dataset:
    """Lazy `estimate`, `lower`, `upper`, `neighbors` and `source` over (arm, unit, time).

    Without `tuning`, `tune` is run first with the `options`. With it, they may still change
    `method`, `interval`, `alpha` and `block_units`; a method that it did not fit is tuned anew.
    """
    if isinstance(tuning, str):  # The option of the same name.
        tuning, options = None, {**options, "tuning": tuning}
    if tuning is None:
        analysis = _analysis(trial, options)
        return estimate_stage.estimate(analysis, _tuned(analysis, options)).lazy()
    before = options_of(tuning)
    _refuse_changes(before, options, AFTER_TUNING)
    settings = before.model_dump(mode="json")
    asked = tuning.attrs.get("asked", [*before.changed()])
    options = {**{name: settings[name] for name in asked}, **options}
    analysis = _analysis(trial, options)
    estimate_stage.refuse_other_trial(analysis, tuning, "tuning")
    same_pool = analysis.donor_count == Design(analysis.axes, before).donor_count
    if not (same_pool and analysis.options.method in tuning.method.values):
        tuning = _tuned(analysis, options)
    return estimate_stage.estimate(analysis, tuning).lazy()


def population(trial: Any, cells: xr.Dataset, **options: Any) -> xr.Dataset:
    """`average` and `effect` with intervals over (arm), and the same by unit and by time.

    An average takes the outcome where it was seen and the estimate elsewhere, over the available
    cells. `options` may set `control`, `alpha`, `population_interval` and `k_cells`.
    """
    before = options_of(cells)
    _refuse_changes(before, options, POPULATION_ONLY)
    analysis = _analysis(trial, {**before.changed(), **options})
    return population_stage.population(analysis, cells, Runner())


def cell_effects(cells: xr.Dataset, control: object = None) -> xr.Dataset:
    """Lazy `effect`, `lower` and `upper` over (arm, unit, time), against the `control` arm."""
    if control is None and "settings" in cells.attrs:
        control = options_of(cells).control
    return effect_stage.cell_effects(cells, control)


def spectrum(trial: Any, **options: Any) -> xr.Dataset:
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
    """
    chosen, table = sort_options(options, SpectrumOptions, TableOptions)
    if isinstance(trial, str | os.PathLike) and exists(f"{absolute(trial)}/run.json"):
        trial = Results(trial)
    if isinstance(trial, Results):
        trial = trial.trial
    if table.changed() or not is_trial(trial):
        trial = read_trial(trial, **table.changed())
    return spectrum_study.spectrum(trial, chosen)
