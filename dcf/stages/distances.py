"""The pairwise distances themselves. No other stage holds units × units."""

import numpy as np

from dcf import schema
from dcf.core.reduction import Arrays
from dcf.core.trial import Donors, Units
from dcf.execution.tasks import Blockwise
from dcf.neighbours.distance import pairwise_distances
from dcf.neighbours.finder import Rule
from dcf.stages.analysis import Analysis

_BLOCK_PAIRS = 2**23
"""Distances in a task and in its chunks: 64 MB."""


def _distances_of(targets: Units, donors: Donors, rule: Rule, has_context: bool) -> Arrays:
    own = [rule.histories(layer, targets.block) for layer in rule.layers]
    columns = [
        [
            pairwise_distances(histories, rule.histories(layer, others.block), rule.metric())
            for layer, histories in zip(rule.layers, own, strict=True)
        ]
        for others in donors()
    ]
    found = np.concatenate(columns, axis=2)
    return {"distance": found.reshape(rule.arms, -1, *found.shape[1:]) if has_context else found}


def distances(analysis: Analysis) -> Blockwise:
    axes, rule = analysis.axes, analysis.rule
    others = axes.units if analysis.pool is None else axes.units[analysis.pool]
    frame = analysis.frame("arm", "unit").assign_coords(other=others)
    declared = schema.DISTANCE
    if axes.categories is not None:
        frame = frame.assign_coords(category=axes.categories)
        declared = declared._replace(dims=("arm", "category", "unit", "other"))
    rows = min(analysis.rows, max(1, _BLOCK_PAIRS // (len(others) * len(rule.layers))))
    arguments = analysis.donors, rule, "category" in frame.dims
    tasks = [task.then(_distances_of, *arguments) for task in analysis.loading(rows)]
    return Blockwise("distances", frame, {"distance": declared}, rows, tasks)
