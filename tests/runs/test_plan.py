"""What --dry-run projects, against what a task takes. Its times are checked by benchmarks.scale."""

import tracemalloc

import numpy as np
import pytest

import dcf
from dcf import methods
from dcf.core.trial import Axes
from dcf.execution.workers import Resources
from dcf.options.method import MethodOptions
from dcf.runs.plan import RunPlan
from dcf.stages.analysis import Analysis, Specification, options_of
from dcf.stages.estimate import estimate
from dcf.stages.sizing import PROCESS_BYTES

pytestmark = pytest.mark.quick


def peak_bytes(work):
    work()  # Compiling and importing are the process's, and not the task's.
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("method", "arms"), [("nn", 2), ("nn", 5), ("auto", 2)])
def test_a_task_takes_no_more_memory_than_projected_nor_far_less(method, arms):
    units = 2048
    trial = dcf.simulate(units=units, times=64, arms=arms).compute()
    tuning = dcf.tune(trial, method=method, rank=1).compute()
    if method == "auto":  # Its costliest route, where every average corrects the joint model.
        tuning["apart"] *= 0
        tuning["correction_weights"][...] = 0.1
    analysis = Analysis(trial, options_of(tuning), units, units)
    (task,) = estimate(analysis, tuning).tasks

    measured = peak_bytes(lambda: task.delayed("cells").compute(scheduler="sync"))

    projected = analysis.workload.worker_bytes(units, threads=1) - PROCESS_BYTES
    assert projected / 4 < measured <= projected


def seconds(method, units, times, workers=1, **options):
    axes = Axes(units=np.arange(units), times=np.arange(times), arms=np.arange(2))
    design = Specification(axes, MethodOptions(method=method, **options))
    resources = Resources(workers)
    return RunPlan(design, resources, design.workload.rows(resources), False, False).seconds


NO_SEARCH = {"factor", "joint", "time"}
"""The methods whose cells need no neighbours among the units, so no pairs of them are compared."""


@pytest.mark.parametrize("method", methods.names())
def test_the_projected_time_grows_as_the_work_does(method):
    def growth(donors):
        few, many = (seconds(method, n, 128, donors=donors) for n in (500_000, 1_000_000))
        return many / few

    assert 1.8 < growth(4096) < 2
    # Twice the units have four times the pairs.
    assert 1.8 < growth("all") <= 2 if method in NO_SEARCH else 3.5 < growth("all") < 4
    assert 5 < seconds(method, 10**6, 128) / seconds(method, 10**6, 128, workers=10) < 10
