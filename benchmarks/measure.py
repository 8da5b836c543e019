"""What the benchmarks share: the machine's best matrix-product rate, and a watched command."""

import json
import os
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

# A BLAS pinned to an older kernel or to one thread would flatter every ratio.
_PINS = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS")
ENVIRONMENT = {name: value for name, value in os.environ.items() if name not in _PINS}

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
    seconds: float
    worker_bytes: int
    """The largest resident memory of any child process, sampled five times a second."""
    client_bytes: int


def dcf(*arguments: object) -> Watched:
    """Run the command line as a user would, from start to exit."""
    command = [sys.executable, "-m", "dcf", *map(str, arguments)]
    start, worker, client = time.perf_counter(), 0, 0
    process = psutil.Popen(command, env=ENVIRONMENT, stdout=subprocess.DEVNULL)
    while True:
        with suppress(psutil.TimeoutExpired):
            code = process.wait(timeout=0.2)
            break
        with suppress(psutil.Error):
            client = max(client, process.memory_info().rss)
            worker = max([worker, *(c.memory_info().rss for c in process.children(recursive=True))])
    if code:
        raise SystemExit(f"dcf {' '.join(command[3:])} exited with {code}")
    return Watched(time.perf_counter() - start, worker, client)


def simulated(folder: Path, units: int, times: int) -> Path:
    store = folder / f"trial-{units}-{times}.zarr"
    dcf("simulate", "--units", units, "--times", times, "--ate", 0.1, "--out", store, "--quiet")
    return store


def analysed(trial: Path, out: Path, *flags: object) -> Watched:
    return dcf("run", trial, "--out", out, "--quiet", *flags)


def stage_seconds(out: Path) -> str:
    stages = json.loads((out / "run.json").read_text())["stages"]
    return ", ".join(f"{name} {stage['seconds']:.1f}" for name, stage in stages.items())


def warm_up(folder: Path) -> None:
    """Compile and cache the kernels."""
    analysed(simulated(folder, 600, 70), folder / "warm-up", "--donors", 300)


def show(name: str, figure: str) -> None:
    print(f"| {name} | {figure} |", flush=True)
