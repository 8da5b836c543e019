"""Population effects: a design gives every cell a score, and estimands are means of the scores.

`population.analyse` is the way in. A new design is one file in `designs/`, and a new estimand one
file in `estimands/`.
"""

import pkgutil
from collections.abc import Iterator
from importlib import import_module
from typing import TypeVar

Base = TypeVar("Base")


def declared(base: type[Base]) -> Iterator[type[Base]]:
    """The public subclasses of `base` in the files of its package, in the order of their text."""
    package = import_module(base.__module__)
    for file in pkgutil.iter_modules(package.__path__):
        module = import_module(f"{package.__name__}.{file.name}")
        for name, kind in vars(module).items():
            is_own = isinstance(kind, type) and kind.__module__ == module.__name__
            if is_own and issubclass(kind, base) and not name.startswith("_"):
                yield kind
