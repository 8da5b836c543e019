"""Time and memory from 100,000 to 1,000,000 units and on a long trial, and error against donors.

python -m benchmarks.scale [--units 1000000]
"""

import argparse
import shutil
import tempfile
from pathlib import Path

import numpy as np

import dcf
from benchmarks import measure
from benchmarks.measure import Watched, analysed, show, simulated

DONORS = 4096


def run(folder: Path, units: int, times: int, workers: int = 2) -> Watched:
    trial, out = simulated(folder, units, times), folder / "out"
    flags = "--donors", DONORS, "--workers", workers, "--memory-limit", "2GB"
    found = analysed(trial, out, *flags)
    show(
        f"{units:,} × {times:,}, {workers} worker(s)",
        f"{found.seconds:.1f} s ({measure.stage_seconds(out)}); worker "
        f"{found.worker_bytes / 1e9:.2f} GB, client {found.client_bytes / 1e9:.2f} GB; "
        f"report {(out / 'report.html').stat().st_size / 1e6:.2f} MB",
    )
    shutil.rmtree(out)
    return found


def error_against_donors() -> None:
    trial = dcf.simulate(units=16_384, times=128, ate=0.1).persist()

    def error(donors: int | None) -> float:
        return float(np.abs(dcf.estimate(trial, donors=donors).estimate - trial.truth).mean())

    exact = error(None)
    show("Mean absolute error at 16,384 × 128, exact", f"{exact:.4f}")
    for donors in (512, 1024, 2048, 4096, 8192):
        show(f"With {donors:,} donors", f"{error(donors) / exact - 1:+.1%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=1_000_000)
    units = parser.parse_args().units
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        measure.warm_up(folder)
        tenth, whole = run(folder, units // 10, 128), run(folder, units, 128)
        time, memory = whole.seconds / tenth.seconds, whole.worker_bytes / tenth.worker_bytes
        show("Ten times the units", f"{time:.1f} times the time, {memory:.2f} times the memory")
        alone = run(folder, units, 128, workers=1)
        show("Two workers against one", f"{alone.seconds / whole.seconds:.2f}")
        run(folder, 2000, 20_000)
    error_against_donors()


if __name__ == "__main__":
    main()
