"""Shows a function's `**options` one by one, in its signature and its docstring."""

import inspect
import textwrap
import typing
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

from pydantic.fields import FieldInfo

from dcf import methods
from dcf.api.keywords import MODELS

F = TypeVar("F", bound=Callable[..., Any])


def _entries(fields: Mapping[str, FieldInfo]) -> Iterator[str]:
    for name, field in fields.items():
        kinds = field.annotation, *typing.get_args(field.annotation)
        literals = (kind for kind in kinds[:2] if typing.get_origin(kind) is typing.Literal)
        choices = methods.names() if name == "method" else typing.get_args(next(literals, None))
        notes = ["{" + ", ".join(map(repr, choices)) + "}"] if choices else []
        notes.append("optional" if field.default is None else f"default {field.default!r}")
        yield f"{name} : {', '.join(notes)}"
        yield textwrap.indent(textwrap.fill(str(field.description), 92), "    ")


def with_options(function: F) -> F:
    """The names come from `**options: Unpack[...]`, and all else from the options' models."""
    signature = inspect.signature(function)
    *named, options = signature.parameters.values()
    (keywords,) = typing.get_args(options.annotation)
    declared = {n: f for model in MODELS[keywords] for n, f in model.model_fields.items()}
    fields = {name: field for name, field in declared.items() if name in keywords.__annotations__}
    named += [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=field.default)
        for name, field in fields.items()
    ]
    function.__signature__ = signature.replace(parameters=named)  # type: ignore[attr-defined]
    # Python's -OO drops docstrings.
    text, heading, examples = inspect.cleandoc(function.__doc__ or "").partition("Examples\n")
    listed = "\n".join(["Other Parameters", "----------------", *_entries(fields)])
    function.__doc__ = f"{text}{listed}\n\n{heading}{examples}"
    return function
