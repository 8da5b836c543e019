"""The population stage's first pass: counts of the whole trial, a sample of it, and its design."""

from dataclasses import dataclass, fields

import numpy as np

from dcf.core.reduction import Arrays
from dcf.core.trial import Block, Units
from dcf.effects.groups import combine, prefixed
from dcf.effects.scoring.basis import Basis, sample_size
from dcf.effects.scoring.design import census
from dcf.execution.executor import Executor
from dcf.execution.tasks import Task, spans
from dcf.stages.analysis import Analysis
from dcf.stages.blocks import Loader


@dataclass(frozen=True)
class Surveyed:
    analysis: Analysis
    """Its blocks hold the optional arrays that the population figures use, and no others."""
    counts: Arrays
    sample: Units
    basis: Basis

    @property
    def clusters(self) -> int:
        labels = self.analysis.axes.clusters
        return len(labels) if self.analysis.roles.clustered and labels is not None else 0


def _count_and_pick(units: Units, arms: int, control: int, rows: np.ndarray) -> Arrays:
    picked = {f"unit_{name}": array for name, array in units.block.take(rows).arrays().items()}
    sums = prefixed("census", census(units.block, arms, control))
    return sums | prefixed("sample", picked | {"unit_ids": units.ids[rows]})


def survey(analysis: Analysis, executor: Executor) -> Surveyed:
    roles, options, (units, times) = analysis.roles, analysis.options, analysis.axes.shape
    named = {feature.name: feature for feature in (*roles.covariates, *roles.moderators)}
    features = [feature for feature in named.values() if feature.position is not None]
    used = {"features": features, "weight": roles.weighted, "cluster": roles.clustered}
    analysis = analysis.reading("propensity", *(name for name in used if used[name]))

    chosen = np.zeros(units, bool)
    chosen[analysis.shuffled("forecast")[: sample_size(times)]] = True
    common = len(analysis.arms), analysis.control
    tasks = [
        Task(Loader.load, *block).then(_count_and_pick, *common, np.flatnonzero(chosen[a:b]))
        for block, (a, b) in zip(
            analysis.blocks(analysis.rows), spans(units, analysis.rows), strict=True
        )
    ]
    blocks = executor.map("design", tasks)
    counts, picked = combine(blocks, "census"), combine(blocks, "sample")
    block = Block(*(picked.get(f"unit_{field.name}") for field in fields(Block)))  # type: ignore[arg-type]
    sample = Units(picked["unit_ids"], block).take(np.argsort(picked["unit_ids"]))
    basis = Basis.of(counts, sample, analysis.control, features, options.seed, options.spillover)
    return Surveyed(analysis, counts, sample, basis)
