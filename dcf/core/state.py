"""A fitted model's state as named arrays, and back.

A dataclass marks each field that is to be stored as `Annotated[type, Stored(dims, meaning)]`. The
variable is named `<prefix>_<field>`. A field may itself be such a dataclass, or a list of them
along one dimension; its name, dimensions and meaning then come before those of its own fields.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass
from typing import Annotated, Any, NamedTuple, get_args, get_origin

import numpy as np

from dcf.core.reduction import Arrays, T


class Stored(NamedTuple):
    """A variable that a method adds to the tuning store."""

    dims: tuple[str, ...]
    meaning: str
    dtype: str = "float64"
    private: bool = False
    """Whether it is left out of the reference, and so may change with the format."""


class _Part(NamedTuple):
    field: str
    variable: str
    stored: Stored
    kind: Any
    """The field's type, or that of its elements if it is a list."""
    is_list: bool


def _parts(kind: Any, prefix: str) -> Iterator[_Part]:
    for field in fields(kind):
        if get_origin(field.type) is Annotated:
            inner, stored = get_args(field.type)
            is_list = get_origin(inner) is list
            element = get_args(inner)[0] if is_list else inner
            yield _Part(field.name, f"{prefix}_{field.name}", stored, element, is_list)


def declared(
    kind: Any, prefix: str, dims: tuple[str, ...] = (), private: bool = False
) -> dict[str, Stored]:
    """The variables that hold a dataclass, or an array of them over `dims`."""
    variables = {}
    for part in _parts(kind, prefix):
        own = part.stored._replace(dims=dims + part.stored.dims, private=private)
        if not is_dataclass(part.kind):
            variables[part.variable] = own
            continue
        for name, inner in declared(part.kind, part.variable, own.dims, private).items():
            variables[name] = inner._replace(meaning=f"{own.meaning} {inner.meaning}")
    return variables


def to_arrays(state: Any, prefix: str) -> Arrays:
    arrays = {}
    for part in _parts(state, prefix):
        value = getattr(state, part.field)
        if part.is_list:
            each = [to_arrays(element, part.variable) for element in value]
            for name in declared(part.kind, part.variable):
                arrays[name] = stacked([element[name] for element in each])
        elif is_dataclass(part.kind):
            arrays |= to_arrays(value, part.variable)
        else:
            arrays[part.variable] = np.asarray(value, part.stored.dtype)
    return arrays


def from_arrays(
    kind: type[T], arrays: Mapping[str, Any], prefix: str, at: tuple[int, ...] = (), **given: Any
) -> T:
    """The inverse of `to_arrays`, at the position `at` along the arrays' first axes.

    Fields that are not stored are `given` by name, at whatever depth they lie.
    """
    values = {field.name: given[field.name] for field in fields(kind) if field.name in given}  # type: ignore[arg-type]
    for part in _parts(kind, prefix):
        if part.is_list:
            first = next(iter(declared(part.kind, part.variable)))
            values[part.field] = [
                from_arrays(part.kind, arrays, part.variable, (*at, position), **given)
                for position in range(len(arrays[first][at]))
            ]
        elif is_dataclass(part.kind):
            values[part.field] = from_arrays(part.kind, arrays, part.variable, at, **given)  # type: ignore[arg-type]
        else:
            values[part.field] = np.asarray(arrays[part.variable], part.stored.dtype)[at]
    return kind(**values)


def stacked(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Arrays along a new first axis, padded with zeros to the largest of their shapes."""
    shape = [max(sizes) for sizes in zip(*(array.shape for array in arrays), strict=True)]
    out = np.zeros((len(arrays), *shape))
    for position, array in enumerate(arrays):
        out[position, ...][tuple(slice(size) for size in array.shape)] = array
    return out
