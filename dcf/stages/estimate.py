"""The estimation stage: every cell under every arm, a block of units at a time."""

import numpy as np
import xarray as xr

from dcf import schema
from dcf.errors import InputError
from dcf.inference.cells import Estimator, Finder
from dcf.neighbours.layers import Donors, Units
from dcf.stages.analysis import Analysis, Design
from dcf.stages.blocks import Loader
from dcf.stages.heldout import stored_model
from dcf.stages.tasks import Arrays, Blockwise, Task, shared
from dcf.store.tiles import TileFolder

_TILE_BYTES = 2**30


def refuse_other_trial(design: Design, result: xr.Dataset, what: str) -> None:
    expected = design.frame("arm", "unit", "time")
    for dim in ("arm", "unit", "time"):
        if dim in result.sizes and not np.array_equal(result[dim].values, expected[dim].values):
            raise InputError(f"The {what} and the trial have different {dim}s.")


def finder_of(design: Design, tuning: xr.Dataset) -> Finder:
    refuse_other_trial(design, tuning, "tuning")
    spread = tuning.attrs["outcome_spread"]
    return Finder(design.rule, tuning.eta.values, tuning.time_mean.values, spread)


def _estimate_units(
    targets: Units, estimator: Estimator, donors: Donors, mirror: TileFolder | None
) -> Arrays:
    return estimator.estimate(targets, donors, mirror)


def _can_trade_tiles(design: Design) -> bool:
    """Whether all units are donors, and the tiles in waiting would take little disk."""
    units = len(design.ids)
    fits = units**2 // 16 * len(design.rule.layers) <= _TILE_BYTES
    return design.pool is None and design.options.max_neighbors is None and fits


def estimate(analysis: Analysis, tuning: xr.Dataset, scratch: str | None = None) -> Blockwise:
    """Given a `scratch` folder for tiles, an exact run screens most pairs only once."""
    trades = scratch is not None and _can_trade_tiles(analysis)
    if trades:  # A tile has a mirror image only if donors come in the targets' own blocks.
        analysis = Analysis(analysis.trial, analysis.options, analysis.rows, analysis.rows)
    options, tuning = analysis.options, tuning.compute()
    precision = tuning.attrs["precision"]
    estimator = shared(
        Estimator(
            finder_of(analysis, tuning),
            tuning.sigma.values,
            {layer: stored_model(tuning, layer) for layer in analysis.rule.layers},
            options.method,
            options.interval,
            options.alpha,
            precision,
        )
    )
    donors = tuple if options.method == "factor" else analysis.donors
    tasks = [
        Task(Loader.load, *block).then(
            _estimate_units,
            estimator,
            donors,
            TileFolder(scratch, number) if scratch and trades else None,
        )
        for number, block in enumerate(analysis.blocks(analysis.rows))
    ]
    declared = {
        name: variable._replace(dtype=precision) if variable.dtype == "float32" else variable
        for name, variable in schema.CELLS.items()
    }
    frame = analysis.frame("arm", "unit", "time")
    frame.attrs["outcome_centre"] = float(np.nanmedian(tuning.time_mean.values))
    gap = tuning.get(f"model_{options.method}_gap", xr.zeros_like(tuning.time_mean))
    frame["gap"] = schema.variable(schema.GAP, gap.fillna(0).mean("stratum").values)
    return Blockwise("cells", frame, declared, analysis.rows, tasks)
