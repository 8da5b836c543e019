"""Counterfactual inference for very large sequential trials.

The names in `__all__` are the public API. They load on first use, so `dcf --help` is instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dcf.core.errors import DcfError, InputError
from dcf.version import __version__

if TYPE_CHECKING:
    from dcf.api import (
        average_excursion,
        best_arm,
        cell_effects,
        distances,
        estimate,
        excursion_effects,
        open_results,
        policy_value,
        population,
        read_trial,
        regret,
        run,
        simulate,
        spectrum,
        tune,
        validate,
    )
    from dcf.results.results import Results

__all__ = [
    "DcfError",
    "InputError",
    "Results",
    "__version__",
    "average_excursion",
    "best_arm",
    "cell_effects",
    "distances",
    "estimate",
    "excursion_effects",
    "open_results",
    "policy_value",
    "population",
    "read_trial",
    "regret",
    "run",
    "simulate",
    "spectrum",
    "tune",
    "validate",
]


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("dcf.plots")
    if name not in __all__:
        raise AttributeError(f"module 'dcf' has no attribute {name!r}")
    return getattr(import_module("dcf.api"), name)


def __dir__() -> list[str]:
    return __all__
