"""A simulated trial, with its truth beside it."""

import numpy as np

from dcf import schema
from dcf.core.reduction import Arrays
from dcf.core.trial import Axes
from dcf.execution.tasks import Blockwise, Task, shared, spans, store_rows
from dcf.options.simulation import SimulationOptions
from dcf.simulation import Scenario, prepare, simulate_rows
from dcf.stages.analysis import sequence_labels


def simulated_axes(options: SimulationOptions) -> Axes:
    units, times, arms = (np.arange(n) for n in (options.units, options.times, options.arms))
    return Axes(units, times, arms, has_propensity=options.policy != "rollout")


def _simulate_block(scenario: Scenario, start: int, stop: int, truth_name: str) -> Arrays:
    block, truth = simulate_rows(scenario, start, stop)
    return {**block.arrays(), truth_name: truth.astype(np.float64)}


def simulate(options: SimulationOptions) -> Blockwise:
    scenario, axes = prepare(options), simulated_axes(options)
    frame = schema.trial_frame(axes).assign_attrs(simulation=options.model_dump_json())
    truth = "truth"
    if scenario.memory > 1:
        frame = frame.assign_coords(sequence=sequence_labels(axes.arms, scenario.memory))
        truth = "sequence_truth"
    names = ["outcome", "treatment", *(["propensity"] if axes.has_propensity else []), truth]
    declared = {name: schema.TRIAL[name] for name in names}
    rows, node = store_rows(options.times), shared(scenario)
    tasks = [Task(_simulate_block, node, *span, truth) for span in spans(options.units, rows)]
    return Blockwise("trial", frame, declared, rows, tasks)
