"""The population stage: averages and effects, overall, by unit and by time."""

from collections import defaultdict

import numpy as np
import xarray as xr

from dcf import schema
from dcf.draws import stream_key
from dcf.inference import two_way
from dcf.inference.cells import Source
from dcf.inference.population import (
    BASES,
    NEIGHBOR_BINS,
    combine,
    k_cell_interval,
    population_block,
)
from dcf.labels import label_text
from dcf.neighbours.layers import Units
from dcf.options.method import MethodOptions
from dcf.stages.analysis import Analysis
from dcf.stages.blocks import Loader, Part, parts, read
from dcf.stages.estimate import refuse_other_trial
from dcf.stages.tasks import Arrays, Runner, Task

_LEVELS = {"overall": "", "unit": "_by_unit", "time": "_by_time"}
_ENDS = ("", "_lower", "_upper")


def _reduce(units: Units, cells: Part, control: int, centre: float, key: int, size: int) -> Arrays:
    return population_block(units, read(cells), control, centre, (key, size))


def _intervals(sums: Arrays, options: MethodOptions, shift: float, *gaps: np.ndarray) -> Arrays:
    """Means and interval ends by their suffix, such as "_by_unit_lower"."""
    found = {
        _LEVELS[level] + end: values
        for level, interval in two_way.finish(sums, options.alpha, gaps).items()
        for end, values in zip(_ENDS, interval, strict=True)
    }
    if options.population_interval == "k-cell":
        ends = np.array(k_cell_interval(sums, options.k_cells, options.alpha))
        found["_lower"], found["_upper"] = ends
    return {suffix: values + shift for suffix, values in found.items()}


def population(analysis: Analysis, cells: xr.Dataset, runner: Runner) -> xr.Dataset:
    refuse_other_trial(analysis, cells, "cells")
    options, centre = analysis.options, cells.attrs["outcome_centre"]
    draw = (
        stream_key(options.seed, "k-cell"),
        options.k_cells * (options.population_interval == "k-cell"),
    )
    estimates = parts(cells, ("estimate", "source", "neighbors"), analysis.rows)
    tasks = [
        Task(Loader.load, *block).then(_reduce, part, analysis.control, centre, *draw)
        for block, part in zip(analysis.blocks(analysis.rows), estimates, strict=True)
    ]
    blocks = runner.results("population", tasks)

    arrays, gap = defaultdict(list), cells["gap"].values
    for arm in range(len(analysis.arms)):
        average = _intervals(combine(blocks, f"average/{arm}"), options, centre, gap[arm])
        if arm == analysis.control:
            effect = {s + end: 0 * np.abs(average[s]) for s in _LEVELS.values() for end in _ENDS}
        else:
            gaps = gap[arm], -gap[analysis.control]
            effect = _intervals(combine(blocks, f"effect/{arm}"), options, 0.0, *gaps)
        for suffix in average:
            arrays["average" + suffix].append(average[suffix])
            arrays["effect" + suffix].append(effect[suffix])
        for name, counts in combine(blocks, f"account/{arm}").items():
            arrays[name].append(counts)
    frame = analysis.frame("arm", "unit", "time").assign_coords(
        source=np.array([source.name.lower() for source in Source], object),
        basis=np.array(BASES, object),
        neighbor_bin=NEIGHBOR_BINS,
    )
    frame.attrs["control"] = label_text(analysis.arms[analysis.control])
    return schema.dataset("population", arrays, frame)
