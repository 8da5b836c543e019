"""Real processes that never outlive a test, and comparisons of output folders."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import xarray as xr

import dcf

ROOT = Path(__file__).parents[2]
PATIENCE = 300
"""Seconds after which something counts as hung, however slow the machine."""
SECRET = "dummy-secret-5f2a"
BLOCKS = ("--block-units", "8")
LOOPBACK = ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0")
THRIFTY = {
    "PYTHONDONTWRITEBYTECODE": "",
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "1s",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "5s",
}
"""Dozens of processes start and idle here, so none compiles the source again or watches itself."""


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return value


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Processes:
    """Starts Python processes, and kills them and their children when it is closed."""

    def __init__(self, folder):
        self.folder, self._started = folder, []

    def start(self, *arguments, cwd=None, **streams):
        process = psutil.Popen(
            [sys.executable, *map(str, arguments)],
            cwd=cwd or self.folder,
            env={**os.environ, **THRIFTY, "PYTHONPATH": str(ROOT)},
            text=True,
            **streams,
        )
        self._started.append(process)
        return process

    def halted(self, stage, blocks, *arguments):
        """`dcf ARGUMENTS`, standing still once so many blocks of the stage are done."""
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        process = self.start("-m", "tests.runs.halting", stage, blocks, *arguments, **pipes)
        assert process.stdout.readline() == "halted\n", process.communicate()[1]
        return process

    def scheduler(self, *flags):
        file = self.folder / f"scheduler-{len(self._started)}.json"
        process = self.start(
            "-m", "dask", "scheduler", *LOOPBACK, "--port", 0, "--scheduler-file", file, *flags
        )

        def address():
            assert process.poll() is None
            with suppress(OSError, ValueError):
                return json.loads(file.read_text())["address"]

        return process, until(address)

    def worker(self, address, *flags, cwd=None):
        sizes = "--nthreads", 1, "--memory-limit", 0, "--local-directory", self.folder
        return self.start(
            "-m", "dask", "worker", address, *LOOPBACK, "--no-nanny", *sizes, *flags, cwd=cwd
        )

    def close(self):
        for process in self._started:
            with suppress(psutil.NoSuchProcess):
                for member in [*process.children(recursive=True), process]:
                    member.kill()
            for stream in filter(None, (process.stdin, process.stdout, process.stderr)):
                stream.close()
            process.wait()


def released(process):
    """Let a halted process go on, and give its exit code and what it wrote to stderr."""
    errors = process.communicate("\n", timeout=PATIENCE)[1]
    return process.returncode, errors


def snapshot(folder, pattern="*"):
    """Differs as soon as any file is written again, even with the same content."""
    files = (path for path in Path(folder).rglob(pattern) if path.is_file())
    return {str(p.relative_to(folder)): (p.stat().st_ino, p.stat().st_mtime_ns) for p in files}


def chunks(store):
    return {
        name: stamp
        for name, stamp in snapshot(store).items()
        if "/c/" in name and not name.endswith(".partial")
    }


def record(folder):
    return json.loads(Path(folder, "run.json").read_text("utf-8"))


def assert_same_results(folder, reference):
    found, expected = dcf.open_results(folder), dcf.open_results(reference)
    xr.testing.assert_equal(found.cells.neighbors, expected.cells.neighbors)
    for name in ("trial", "cells", "population"):
        xr.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-6)
