"""The methods, one file each, and their registry.

A file `two_sided.py` here registers the method `two-sided`; files that start with an underscore
hold what methods share. Nothing heavy is imported until a method is looked up.
"""

import pkgutil
from importlib import import_module
from typing import TYPE_CHECKING, TypeVar

from dcf.core.errors import InputError, nearest
from dcf.options.base import flag
from dcf.options.method import MethodOptions

if TYPE_CHECKING:
    from dcf.methods._base import Estimator

DEFAULT = "auto"
PAPER = "nn"

_registered: dict[str, type["Estimator"]] = {}
E = TypeVar("E", bound=type["Estimator"])


def register(estimator: E) -> E:
    _registered[estimator.name] = estimator
    return estimator


def names() -> list[str]:
    """The default first, then the paper's, then the others."""
    files = (module.name for module in pkgutil.iter_modules(__path__))
    found = {file.replace("_", "-") for file in files if not file.startswith("_")}
    return sorted({*found, *_registered}, key=lambda name: (name != DEFAULT, name != PAPER, name))


def find(name: str | None) -> type["Estimator"]:
    if name not in _registered:
        if name not in (known := names()):
            raise InputError(
                f"--method cannot be {name!r}.{nearest(str(name), known)} The methods are "
                f"{', '.join(known)}."
            )
        import_module(f"{__name__}.{str(name).replace('-', '_')}")
    return _registered[str(name)]


def resolved(options: MethodOptions) -> MethodOptions:
    """The options with their method named. An option that the method cannot honour is refused."""
    if options.method is None:
        options = options.model_copy(update={"method": PAPER if options.are_papers else DEFAULT})
    estimator = find(options.method)
    if estimator.paper_average and options.population_interval is None:
        options = options.model_copy(update={"population_interval": "two-way"})
    for name in options.changed():
        if name not in estimator.options and (
            takers := [other for other in names() if name in find(other).options]
        ):
            raise InputError(
                f"{flag(name)} {getattr(options, name)} is for --method {' or '.join(takers)}, "
                f"not {estimator.name}. Leave one of the two out."
            )
    return options
