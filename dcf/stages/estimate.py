"""The estimation stage: every cell under every arm, a block at a time, and the cells' effects."""

import numpy as np
import xarray as xr

from dcf import schema
from dcf.core.cells import effect_interval
from dcf.core.errors import InputError
from dcf.core.labels import label_text
from dcf.core.reduction import Arrays
from dcf.core.trial import Donors, Units
from dcf.execution.tasks import Blockwise, shared
from dcf.methods._base import Estimator, Setting, with_fallbacks
from dcf.neighbours.finder import Finder, Work, no_donors
from dcf.neighbours.search import Mirror
from dcf.schema.tuning import method_state
from dcf.stages.analysis import Analysis, Specification, find_analysed_arm, options_of
from dcf.store.scratch import TileFolder

_TILE_BYTES = 2**30
"""Disk that tiles in waiting may take: small beside the results of a trial that fills it."""


def refuse_other_trial(specification: Specification, result: xr.Dataset, what: str) -> None:
    expected = specification.frame("arm", "unit", "time")
    for dim in ("arm", "unit", "time"):
        if dim in result.sizes and not np.array_equal(result[dim].values, expected[dim].values):
            raise InputError(f"The {what} and the trial have different {dim}s.")


def estimator_of(specification: Specification, tuning: xr.Dataset) -> Estimator:
    """The specification's method, as `tuning` fitted it."""
    refuse_other_trial(specification, tuning, "tuning")
    spread = tuning.attrs["outcome_spread"]
    finder = Finder(specification.rule, tuning.eta.values, tuning.time_mean.values, spread)
    setting = Setting(
        specification.options, finder, tuning.sigma.values, specification.roles.covariates
    )
    return specification.estimator(setting, method_state(tuning, specification.estimator.stores))


def _estimate_units(
    targets: Units, estimator: Estimator, donors: Donors, mirror: Mirror | None, precision: str
) -> Arrays:
    work = Work(estimator.setting.finder, targets, donors, mirror)
    return with_fallbacks(estimator.estimate(work), work, precision)


def can_trade_tiles(specification: Specification) -> bool:
    """Whether all units are donors within one common η, and the tiles would take little disk."""
    units, options = len(specification.ids), specification.options
    fits = units**2 // 16 * len(specification.rule.layers) <= _TILE_BYTES
    return specification.pool is None and not (options.max_neighbors or options.nearest) and fits


def estimate(analysis: Analysis, tuning: xr.Dataset, scratch: str | None = None) -> Blockwise:
    """Given a `scratch` folder for tiles, an exact run screens most pairs only once."""
    tuning = tuning.compute()
    settled = {name: getattr(options_of(tuning), name) for name in ("family", "donors")}
    options, rows = analysis.options.model_copy(update=settled), analysis.rows
    analysis = Analysis(analysis.trial, options, rows, analysis.donor_rows)
    trades = scratch is not None and can_trade_tiles(analysis)
    if trades:  # A tile has a mirror image only if donors come in the targets' own blocks.
        analysis = Analysis(analysis.trial, options, rows, rows)
    analysis = analysis.reading(*analysis.estimator.reads)
    estimator, precision = estimator_of(analysis, tuning), tuning.attrs["precision"]
    node, donors = shared(estimator), analysis.donors if estimator.searches else shared(no_donors)
    tasks = []
    for number, task in enumerate(analysis.loading(rows)):
        mirror = TileFolder(scratch, number) if scratch and trades else None
        tasks.append(task.then(_estimate_units, node, donors, mirror, precision))
    variables = schema.CELLS | ({"margin": schema.MARGIN} if estimator.shares_error else {})
    declared = {
        name: variable._replace(dtype=precision) if variable.dtype == "float32" else variable
        for name, variable in variables.items()
    }
    frame = analysis.frame("arm", "unit", "time")
    frame.attrs["outcome_centre"] = float(np.nanmedian(tuning.time_mean.values))
    if options.family != "auto":
        frame.attrs["family"] = options.family
    frame["gap"] = schema.variable(schema.GAP, estimator.gap())
    return Blockwise("cells", frame, declared, rows, tasks)


def cell_effects(cells: xr.Dataset, control: object = None) -> xr.Dataset:
    """Each arm's estimate less the control arm's, by default the first, with its interval.

    Where the cells name the `unreliable` arms, as a finished analysis's do, `reliable` says that an
    effect has an interval and that neither of its arms is among them.
    """
    position = 0 if control is None else find_analysed_arm(cells, control)
    base = cells.isel(arm=position, drop=True)
    effect, lower, upper = effect_interval(cells, base, cells.attrs.get("family"))
    # The control arm's effect on itself is exactly 0.
    other = cells.arm != cells.arm.values[position]
    variables = {
        "effect": effect,
        "lower": lower.where(other, effect),
        "upper": upper.where(other, effect),
    }
    if (unreliable := cells.attrs.get("unreliable")) is not None:
        sound = other.copy(data=[label_text(arm) not in unreliable for arm in cells.arm.values])
        variables["reliable"] = variables["lower"].notnull() & sound & sound.values[position]
    return xr.Dataset({name: array.drop_attrs() for name, array in variables.items()})
