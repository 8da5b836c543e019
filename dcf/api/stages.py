"""The stages one at a time, as users call them."""

from collections.abc import Mapping
from typing import Any, Unpack

import xarray as xr

from dcf import schema
from dcf.api.keywords import EstimateKeywords, PopulationKeywords, TuneKeywords, with_options
from dcf.core.errors import InputError
from dcf.execution.cluster import ambient_resources
from dcf.execution.executor import Executor
from dcf.ingest.dataset import is_trial
from dcf.options.base import flag
from dcf.options.execution import BlockOptions
from dcf.options.method import AFTER_TUNING, POPULATION_ONLY, MethodOptions
from dcf.options.roles import RoleOptions
from dcf.options.settings import sort_options
from dcf.options.table import PROPENSITY_OPTIONS, TableOptions
from dcf.results.results import Results
from dcf.runs.inputs import identify
from dcf.stages import distances as distance_stage
from dcf.stages import estimate as estimate_stage
from dcf.stages import population as population_stage
from dcf.stages import tune as tune_stage
from dcf.stages.analysis import Analysis, Specification, options_of


def _by_group(options: Mapping[str, Any]) -> tuple[dict[str, Any], MethodOptions, BlockOptions]:
    """A stage's options: those about the propensity, the method's, and the blocks'."""
    reading = {name: value for name, value in options.items() if name in PROPENSITY_OPTIONS}
    others = {name: value for name, value in options.items() if name not in reading}
    method, blocks = sort_options(others, MethodOptions, BlockOptions)
    return reading, method, blocks


def _analysis(trial: Any, options: Mapping[str, Any]) -> Analysis:
    """The trial, read if it is not one yet, in blocks that fit the workers at hand."""
    reading, method, blocks = _by_group(options)
    trial = trial.trial if isinstance(trial, Results) else trial
    roles = {name: getattr(method, name) for name in RoleOptions.model_fields}
    table = TableOptions.parse(reading | roles).for_analysis(method.control)
    if not is_trial(trial, table):
        trial = identify(trial, table).load()
    workload, resources = Specification(schema.axes_of(trial), method).workload, ambient_resources()
    rows = blocks.block_units or workload.rows(resources)
    return Analysis(trial, method, rows, blocks.block_units or workload.largest_rows(resources))


def _refuse_changes(
    before: MethodOptions, options: Mapping[str, Any], free: frozenset[str]
) -> None:
    """Refuse `options` that differ from an earlier stage's, but for those that are `free`."""
    _, now, _ = _by_group({**before.changed(), **options})
    for name in MethodOptions.model_fields.keys() - free - {"alpha"}:
        settled, wanted = getattr(before, name), getattr(now, name)
        if wanted != settled and (name, wanted) != ("family", "auto"):
            raise InputError(f"An earlier stage settled {flag(name)}. Give it to `tune` instead.")


def _tuned(analysis: Analysis, options: Mapping[str, Any]) -> xr.Dataset:
    """It notes which options were `asked` for, so that `estimate` leaves the others to default."""
    given = [name for name, value in options.items() if value is not None]
    asked = sorted(MethodOptions.model_fields.keys() & given)
    return tune_stage.tune(analysis, Executor()).assign_attrs(asked=asked)


@with_options
def distances(trial: Any, **options: Unpack[TuneKeywords]) -> xr.Dataset:
    """Lazy pairwise distances: `distance` over (arm, unit, other).

    ρ[i, j] is the mean of (Y[i, s] − Y[j, s])² over the times s at which both units are seen under
    the arm, and NaN if there are fewer than `min_overlap`. `options` are those of `tune`.

    Examples
    --------
    >>> dcf.distances(dcf.simulate(units=100, times=20), min_overlap=3).distance.shape
    (2, 100, 100)
    """
    return distance_stage.distances(_analysis(trial, options)).lazy()


@with_options
def tune(trial: Any, **options: Unpack[TuneKeywords]) -> xr.Dataset:
    """Choose `eta` and `sigma` over (arm), and score every method on held-out cells.

    `options` are the method's flags of `dcf run`, with underscores, and `block_units`. The result
    is small and computed at once. It remembers the options for `estimate`.

    Examples
    --------
    >>> dcf.tune(dcf.simulate(units=100, times=20), method="nn").eta.dims
    ('arm',)
    """
    return _tuned(_analysis(trial, options), options)


@with_options
def estimate(
    trial: Any,
    tuning: xr.Dataset | Results | str | None = None,
    **options: Unpack[EstimateKeywords],
) -> xr.Dataset:
    """Lazy `estimate`, `lower`, `upper`, `neighbors` and `source` over (arm, unit, time).

    Without `tuning`, `tune` is run first with the `options`. With it, they may still change
    `method`, `interval`, `alpha` and `block_units`; a method that it did not fit is tuned anew.
    Text in its place is the option `tuning` of `tune`.

    Examples
    --------
    >>> cells = dcf.estimate(dcf.simulate(units=100, times=20), method="nn")
    >>> cells.estimate.sel(arm=1, unit=[3, 4]).compute().shape
    (2, 20)
    """
    if isinstance(tuning, str):
        return _estimate(trial, None, {**options, "tuning": tuning})
    return _estimate(trial, tuning.tuning if isinstance(tuning, Results) else tuning, options)


def _estimate(trial: Any, tuning: xr.Dataset | None, options: Mapping[str, Any]) -> xr.Dataset:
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
    same_pool = analysis.donor_count == Specification(analysis.axes, before).donor_count
    if not (same_pool and analysis.options.method in tuning.method.values):
        tuning = _tuned(analysis, options)
    return estimate_stage.estimate(analysis, tuning).lazy()


@with_options
def population(
    trial: Any, cells: xr.Dataset | Results | None = None, **options: Unpack[PopulationKeywords]
) -> xr.Dataset:
    """`average` and `effect` with intervals over (arm), and the same by unit and by time.

    Under nn, factor and blend, an average takes the outcome where it was seen and the estimate
    elsewhere, over the available cells. Under the other methods it is the mean of doubly robust
    scores: a prediction, plus its error over the probability of the arm where that was given. In a
    rollout, read `effect_on_treated`. The result has the variables of population.zarr, `reliable`
    among them.

    Parameters
    ----------
    trial
        The trial that the cells are of, or a `Results`, which brings its own cells and options.
    cells
        What `estimate` gave, or a `Results`.
    **options
        Those that leave the cells as they are. The others were settled by `tune`.

    Examples
    --------
    >>> results = dcf.open_results("results")
    >>> dcf.population(results, control=1).attrs["control"]
    '1'
    """
    cells = trial if cells is None and isinstance(trial, Results) else cells
    if cells is None:
        raise InputError("Give the cells that `estimate` made after the trial, or give a Results.")
    before = options_of(cells.population if isinstance(cells, Results) else cells)
    _refuse_changes(before, options, POPULATION_ONLY)
    analysis = _analysis(trial, {**before.changed(), **options})
    return population_stage.population(analysis, _cells_of(cells), Executor())


def _cells_of(cells: xr.Dataset | Results) -> xr.Dataset:
    return cells.cells if isinstance(cells, Results) else cells


def cell_effects(cells: xr.Dataset | Results, control: object = None) -> xr.Dataset:
    """Lazy `effect`, `lower` and `upper` over (arm, unit, time), against the `control` arm.

    `cells` is what `estimate` gave, or a `Results`, and `control` is by default theirs. The effects
    of a finished analysis have `reliable` too.

    Examples
    --------
    >>> dcf.cell_effects(dcf.open_results("results")).effect.dims
    ('arm', 'unit', 'time')
    """
    cells = _cells_of(cells)
    if control is None and "settings" in cells.attrs:
        control = cells.attrs.get("control", options_of(cells).control)
    return estimate_stage.cell_effects(cells, control)
