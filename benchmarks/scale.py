"""Time and memory on many units and on a long trial, what does not spread, and error by donors.

python -m benchmarks.scale [serial] [ten-million] [long] [donors] [--size 0.1]
"""

import argparse
import shutil
import tempfile
from pathlib import Path

import numpy as np

import dcf
from benchmarks import measure
from benchmarks.measure import Version, Watched, show


def run(now: Version, units: int, times: int, workers: int = 2) -> Watched:
    found = now.analysed(now.simulated(units, times), "--workers", workers, "--memory-limit", "2GB")
    show(
        f"{units:,} × {times:,}, {workers} worker(s)",
        f"{found.seconds:.1f} s ({now.stages()}); worker {found.worker_bytes / 1e9:.2f} GB, "
        f"client {found.client_bytes / 1e9:.2f} GB; "
        f"report {(now.out / 'report.html').stat().st_size / 1e6:.2f} MB",
    )
    return found


def serial(now: Version, size: float) -> None:
    """What more workers cannot shorten, as a share of one worker's time, reckoned in two ways."""
    units = int(1_000_000 * size)
    tenth = run(now, units // 10, 128, workers=1)
    # Tuning is a fixed cost and a pass over the units; two sizes tell them apart.
    tuning = now.stage_seconds()["tune"]
    one = run(now, units, 128, workers=1)
    fixed = tuning - max(0, now.stage_seconds()["tune"] - tuning) / 9
    two = run(now, units, 128)
    time, memory = one.seconds / tenth.seconds, one.worker_bytes / tenth.worker_bytes
    show("Ten times the units", f"{time:.1f} times the time, {memory:.2f} times the memory")
    show(
        "Serial share, at most",
        f"{(one.client_cpu_seconds + fixed) / one.seconds:.2f}: the dcf process's "
        f"{one.client_cpu_seconds:.1f} s of CPU, and {fixed:.1f} s of tuning on the sample",
    )
    show(
        "Two workers against one",
        f"{one.seconds / two.seconds:.2f} times as fast, a serial share of "
        f"{2 * two.seconds / one.seconds - 1:.2f} by Amdahl's law",
    )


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
    "long": lambda now, size: run(now, 2000, int(20_000 * size)),
    "donors": error_against_donors,
}


def main() -> None:
    arguments = measure.chosen_rows(argparse.ArgumentParser(description=__doc__), ROWS)
    with tempfile.TemporaryDirectory() as scratch:
        now = measure.working_tree(Path(scratch))
        now.warm_up()
        for name in arguments.rows:
            ROWS[name](now, arguments.size)
            # The large trials and their results would fill a small disk between them.
            shutil.rmtree(now.folder)
            now.folder.mkdir()


if __name__ == "__main__":
    main()
