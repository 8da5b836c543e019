"""Compiling loops with numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F) -> F:
    """Compile `function` to run without the GIL, cached on disk where there is a place for it."""
    try:
        return cast(F, numba.njit(nogil=True, cache=True, error_model="numpy")(function))
    except RuntimeError:  # A read-only install with no home directory.
        return cast(F, numba.njit(nogil=True, error_model="numpy")(function))
