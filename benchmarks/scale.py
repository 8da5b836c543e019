"""Time and memory on many units, what does not spread, projected times, and error by donors.

python -m benchmarks.scale [serial] [ten-million] [costs] [donors] [--size 0.1]
"""

import argparse
import shutil
import tempfile
from pathlib import Path

import numpy as np
from dask.system import CPU_COUNT

import dcf
from benchmarks import measure
from benchmarks.measure import Version, Watched, show
from dcf import methods
from dcf.core.trial import Axes
from dcf.execution.workers import Resources
from dcf.options.method import MethodOptions
from dcf.runs.plan import RunPlan
from dcf.stages.analysis import Specification

SAMPLE = 4096
"""Units that tuning samples."""


def projected(
    units: int, times: int, arms: int, resources: Resources, **options: object
) -> RunPlan:
    axes = Axes(units=np.arange(units), times=np.arange(times), arms=np.arange(arms))
    design = Specification(axes, MethodOptions.model_validate(options))
    return RunPlan(design, resources, design.workload.rows(resources), False, False)


def run(now: Version, units: int, times: int, workers: int = 2) -> Watched:
    found = now.analysed(now.simulated(units, times), "--workers", workers, "--memory-limit", "2GB")
    plan = projected(units, times, 2, Resources(workers, 1, 2 * 10**9))
    show(
        f"{units:,} × {times:,}, {workers} worker(s)",
        f"{found.seconds:.1f} s ({now.stages()}), projected {plan.seconds:.0f}; "
        f"worker {found.worker_bytes / 1e9:.2f} GB, projected {plan.worker_bytes / 1e9:.2f}; "
        f"dcf process {found.client_bytes / 1e9:.2f} GB",
    )
    return found


def serial(now: Version, size: float) -> None:
    """What more workers cannot shorten, as a share of one worker's time.

    That is a whole run on a trial no larger than the sample, which starts, tunes and reports, and
    the further time for which the worker of the large run waits, mostly for the dcf process. It is
    an upper bound, since a few workers can share part of the first.
    """
    units = int(1_000_000 * size)
    least, one = run(now, SAMPLE, 128, workers=1), run(now, units, 128, workers=1)
    waiting = max(0.0, one.idle_seconds - least.idle_seconds)
    show(
        "Share that does not spread, at most",
        f"{(least.seconds + waiting) / one.seconds:.3f}: {least.seconds:.1f} s for any trial, and "
        f"{waiting:.1f} s more of waiting",
    )
    grown = (one.client_bytes - least.client_bytes) / (units - SAMPLE)
    show("The dcf process's memory", f"{grown:.0f} bytes a unit")


def costs(now: Version, size: float) -> None:
    """The time that --dry-run projects, against the run's, for each method."""
    compared = methods.names()
    for units, times, arms, donors, tried in (
        (int(40_000 * size), 128, 2, SAMPLE, compared),
        (1000, int(1500 * size), 2, "all", compared),
        (400, int(8000 * size), 2, "all", ("auto", "nn")),
        (int(12_000 * size), 32, 5, "all", ("auto", "nn")),
    ):
        trial, figures = now.simulated(units, times, arms), []
        for method in tried:
            seconds = now.analysed(trial, "--method", method, "--donors", donors).seconds
            threads = Resources(1, CPU_COUNT)
            plan = projected(units, times, arms, threads, method=method, donors=donors)
            figures.append(f"{method} {plan.seconds:.1f}/{seconds:.1f}")
        show(f"{units:,} × {times:,}, {arms} arms, projected/measured s", ", ".join(figures))


def error_against_donors(now: Version, size: float) -> None:
    units = int(16_384 * size)
    trial = dcf.simulate(units=units, times=128, ate=0.1).persist()

    def error(donors: int | str) -> float:
        estimate = dcf.estimate(trial, method="nn", donors=donors).estimate
        return float(np.abs(estimate - trial.truth).mean())

    exact = error("all")
    show(f"Mean absolute error of `nn` at {units:,} × 128, exact", f"{exact:.4f}")
    for donors in (units // share for share in (32, 16, 8, 4, 2)):
        show(f"With {donors:,} donors", f"{error(donors) / exact - 1:+.1%}")


ROWS = {
    "serial": serial,
    "ten-million": lambda now, size: run(now, int(10_000_000 * size), 32),
    "costs": costs,
    "donors": error_against_donors,
}


def main() -> None:
    arguments = measure.chosen_rows(argparse.ArgumentParser(description=__doc__), ROWS)
    with tempfile.TemporaryDirectory() as scratch:
        now = measure.working_tree(Path(scratch))
        now.warm_up()
        now.warm_up("--method", "two-sided")
        for name in arguments.rows:
            ROWS[name](now, arguments.size)
            # The large trials and their results would fill a small disk between them.
            shutil.rmtree(now.folder)
            now.folder.mkdir()


if __name__ == "__main__":
    main()
