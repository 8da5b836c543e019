"""How a stored variable is declared; and a fitted model's state as such variables, and back.

A dataclass marks each field that is to be stored with `= stored(meaning, *dims)`. The variable is
named `<prefix>_<field>`. A field may itself be such a dataclass, or a list of them along one
dimension; its name, dimensions and meaning then come before those of its own fields.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import field, fields, is_dataclass
from inspect import signature
from typing import Any, NamedTuple, get_args, get_origin

import numpy as np

from dcf.core.reduction import Arrays, T


class Declared(NamedTuple):
    """A variable of one of the stores."""

    dims: tuple[str, ...]
    meaning: str
    dtype: str = "float64"
    attrs: Mapping[str, Any] = {}
    private: bool = False
    """Whether it is left out of the reference, and so may change with the format."""


def stored(meaning: str, *dims: str, dtype: str = "float64") -> Any:
    """A dataclass's field that is stored. It has no default, and an `int` is kept as int64."""
    return field(metadata={"stored": Declared(dims, meaning, dtype)})


class _StoredField(NamedTuple):
    field: str
    variable: str
    declared: Declared
    kind: Any
    """The field's type, or that of its elements if it is a list."""
    is_list: bool


def _stored_fields(kind: Any, prefix: str) -> Iterator[_StoredField]:
    for one in fields(kind):
        if "stored" in one.metadata:
            is_list = get_origin(one.type) is list
            element = get_args(one.type)[0] if is_list else one.type
            variable = one.metadata["stored"]
            if element is int:
                variable = variable._replace(dtype="int64")
            yield _StoredField(one.name, f"{prefix}_{one.name}", variable, element, is_list)


def declared(
    kind: Any, prefix: str, dims: tuple[str, ...] = (), private: bool = False
) -> dict[str, Declared]:
    """The variables that hold a dataclass, or an array of them over `dims`."""
    variables = {}
    for part in _stored_fields(kind, prefix):
        own = part.declared._replace(dims=dims + part.declared.dims, private=private)
        if not is_dataclass(part.kind):
            variables[part.variable] = own
            continue
        for name, inner in declared(part.kind, part.variable, own.dims, private).items():
            variables[name] = inner._replace(meaning=f"{own.meaning} {inner.meaning}")
    return variables


def to_arrays(state: Any, prefix: str) -> Arrays:
    arrays = {}
    for part in _stored_fields(state, prefix):
        value = getattr(state, part.field)
        if part.is_list:
            each = [to_arrays(element, part.variable) for element in value]
            for name in declared(part.kind, part.variable):
                arrays[name] = stacked([element[name] for element in each])
        elif is_dataclass(part.kind):
            arrays |= to_arrays(value, part.variable)
        else:
            arrays[part.variable] = np.asarray(value, part.declared.dtype)
    return arrays


def from_arrays(
    kind: type[T], arrays: Mapping[str, Any], prefix: str, at: tuple[int, ...] = (), **given: Any
) -> T:
    """The inverse of `to_arrays`, at the position `at` along the arrays' first axes.

    Fields that are not stored are `given` by name, at whatever depth they lie.
    """
    values = {name: given[name] for name in signature(kind).parameters if name in given}
    for part in _stored_fields(kind, prefix):
        if part.is_list:
            first = next(iter(declared(part.kind, part.variable)))
            values[part.field] = [
                from_arrays(part.kind, arrays, part.variable, (*at, position), **given)
                for position in range(len(arrays[first][at]))
            ]
        elif is_dataclass(part.kind):
            values[part.field] = from_arrays(part.kind, arrays, part.variable, at, **given)  # type: ignore
        else:
            values[part.field] = np.asarray(arrays[part.variable], part.declared.dtype)[at]
    return kind(**values)


def stacked(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Arrays along a new first axis, padded with zeros to the largest of their shapes."""
    shape = [max(sizes) for sizes in zip(*(array.shape for array in arrays), strict=True)]
    out = np.zeros((len(arrays), *shape))
    for position, array in enumerate(arrays):
        out[position, ...][tuple(slice(size) for size in array.shape)] = array
    return out
