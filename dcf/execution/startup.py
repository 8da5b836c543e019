"""Settings that make a process quicker, for the processes that are dcf's own."""

import atexit
import ctypes
import gc
import platform

# glibc's M_TRIM_THRESHOLD, M_MMAP_THRESHOLD (at its largest) and M_ARENA_MAX.
_MALLOC_SETTINGS = {-1: 2**28, -3: 2**25, -8: 1}


def _spare_the_collector() -> None:
    """The libraries make a million lasting objects as they load.

    Searching those for cycles, again and again and once more at exit, takes a quarter of a small
    run.
    """
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def _reuse_freed_memory() -> None:
    """glibc hands large temporary arrays back to the system, which clears each page anew.

    That takes a tenth of a large run. Threads' own arenas would go on doing so, hence one for all.
    """
    if platform.libc_ver()[0] == "glibc":
        for setting, value in _MALLOC_SETTINGS.items():
            ctypes.CDLL(None).mallopt(setting, value)


def prepare_process() -> None:
    _spare_the_collector()
    _reuse_freed_memory()


def dask_setup(worker: object) -> None:
    """Dask calls this in each worker that preloads the module, before its first task."""
    prepare_process()
