"""Quicker starts and exits for the processes that are dcf's own."""

import atexit
import gc


def spare_the_collector() -> None:
    """The libraries make a million lasting objects as they load.

    Searching those for cycles, again and again and once more at exit, takes a quarter of a small
    run.
    """
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
