"""What the benchmarks share: the machine's best matrix-product rate, and a watched command."""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

RELEASE = "5c05b31"
_TREE = Path(__file__).resolve().parent.parent

# A BLAS pinned to an older kernel or to one thread would flatter every ratio.
_PINS = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS")
# An installed package has its bytecode, which the first command here writes.
_DROPPED = (*_PINS, "PYTHONDONTWRITEBYTECODE")
ENVIRONMENT = {name: value for name, value in os.environ.items() if name not in _DROPPED}

_PRODUCT = """
import time, numpy as np
a = np.random.default_rng(0).random((4096, 4096), dtype=np.float32)
seconds = []
for _ in range(6):
    start = time.perf_counter(); a @ a; seconds.append(time.perf_counter() - start)
print(2 * len(a) ** 3 / min(seconds))
"""


def python(code: str, *arguments: object, **environment: str) -> float:
    """The number that some code prints last, in a process of its own."""
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return float(subprocess.check_output(command, env=ENVIRONMENT | environment).split()[-1])


def product_rate(threads: int | None = None) -> float:
    """The best float32 flops per second of six matrix products, on all cores by default."""
    return python(_PRODUCT, **({"OPENBLAS_NUM_THREADS": str(threads)} if threads else {}))


def dense_floor(units: int, times: int, arms: int, rate: float) -> float:
    """The least time, in seconds, that the textbook matrix-product formulation could take."""
    return 14 * units**2 * times * arms / rate


@dataclass
class Watched:
    """One command. All but `seconds` is sampled five times a second."""

    seconds: float = 0.0
    worker_bytes: int = 0
    """The largest resident memory of any child process."""
    client_bytes: int = 0
    worker_cpu_seconds: float = 0.0
    """Of the busiest child process."""

    @property
    def idle_seconds(self) -> float:
        return self.seconds - self.worker_cpu_seconds

    @property
    def peak(self) -> str:
        return f"{max(self.worker_bytes, self.client_bytes) / 1e9:.2f} GB"


@dataclass(frozen=True)
class Version:
    """A copy of dcf, with a folder of its own for trials and results."""

    tree: Path
    folder: Path

    def dcf(self, *arguments: object, **environment: str) -> Watched:
        """Run the command line as a user would, from start to exit."""
        command = [sys.executable, "-m", "dcf", *map(str, arguments)]
        variables = ENVIRONMENT | {"PYTHONPATH": str(self.tree)} | environment
        start, found = time.perf_counter(), Watched()
        process = psutil.Popen(command, cwd=self.tree, env=variables, stdout=subprocess.DEVNULL)
        while True:
            with suppress(psutil.TimeoutExpired):
                code = process.wait(timeout=0.2)
                break
            with suppress(psutil.Error):
                found.client_bytes = max(found.client_bytes, process.memory_info().rss)
                for child in process.children(recursive=True):
                    found.worker_bytes = max(found.worker_bytes, child.memory_info().rss)
                    busy = sum(child.cpu_times()[:2])
                    found.worker_cpu_seconds = max(found.worker_cpu_seconds, busy)
        if code:
            raise SystemExit(f"dcf {' '.join(command[3:])} exited with {code}")
        found.seconds = time.perf_counter() - start
        return found

    def simulated(self, units: int, times: int, arms: int = 2) -> Path:
        store = self.folder / f"trial-{units}-{times}-{arms}.zarr"
        if not store.exists():
            size = "--units", units, "--times", times, "--arms", arms
            self.dcf("simulate", *size, "--ate", 0.1, "--out", store, "--quiet")
        return store

    @property
    def out(self) -> Path:
        """The results of the latest analysis."""
        return self.folder / "out"

    def analysed(self, trial: Path, *flags: object, **environment: str) -> Watched:
        shutil.rmtree(self.out, ignore_errors=True)
        return self.dcf("run", trial, "--out", self.out, "--quiet", *flags, **environment)

    def stage_seconds(self) -> dict[str, float]:
        stages = json.loads((self.out / "run.json").read_text())["stages"]
        return {name: stage["seconds"] for name, stage in stages.items()}

    def stages(self) -> str:
        return ", ".join(f"{name} {seconds:.1f}" for name, seconds in self.stage_seconds().items())

    def warm_up(self, *flags: object) -> None:
        """Compile and cache the kernels, on a trial large enough to need them all."""
        self.analysed(self.simulated(4200, 64), *flags)


def working_tree(scratch: Path) -> Version:
    (scratch / "now").mkdir()
    return Version(_TREE, scratch / "now")


def release(scratch: Path) -> Version:
    """The release, taken from git."""
    tree, archive = scratch / "release", scratch / "release.zip"
    subprocess.run(["git", "archive", "-o", archive, RELEASE, "dcf"], cwd=_TREE, check=True)
    shutil.unpack_archive(archive, tree)
    return Version(tree, tree)


def chosen_rows(parser: argparse.ArgumentParser, rows: Collection[str]) -> argparse.Namespace:
    """Parse a benchmark's arguments, with the names of the rows to run and a size for trying it."""
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(rows)}; by default all")
    parser.add_argument("--size", type=float, default=1.0, help="a factor on the numbers of units")
    arguments = parser.parse_args()
    if unknown := set(arguments.rows) - set(rows):
        parser.error(f"there is no row {', '.join(sorted(unknown))}")
    arguments.rows = arguments.rows or list(rows)
    return arguments


def show(name: str, figure: str) -> None:
    print(f"| {name} | {figure} |", flush=True)
