"""A pandas dataframe that also serves a program written for a Dask one."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
import pandas as pd

_OF_DASK = frozenset(
    {"divisions", "get_partition", "map_partitions", "npartitions", "partitions", "persist"}
    | {"repartition", "to_dask_array", "to_delayed"}
)
_REDUCTIONS = "count idxmax idxmin max mean median min nunique prod quantile sem std sum var"


class _Float(np.float64):
    def compute(self, **_: Any) -> float:
        return float(self)


class _Integer(int):
    def compute(self, **_: Any) -> int:
        return int(self)


def _computable(reduce: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(reduce)
    def reduced(*arguments: Any, **keywords: Any) -> Any:
        found = reduce(*arguments, **keywords)
        if isinstance(found, float):
            return _Float(found)
        whole = isinstance(found, int | np.integer) and not isinstance(found, bool)
        return _Integer(found) if whole else found

    return reduced


class FrameColumn(pd.Series):
    """A column of a `Frame`. It, and a number that it is reduced to, can be computed."""

    @property
    def _constructor(self) -> type:
        return FrameColumn

    @property
    def _constructor_expanddim(self) -> type:
        return Frame

    def compute(self, **_: Any) -> pd.Series:
        return pd.Series(self)


for _name in _REDUCTIONS.split():
    setattr(FrameColumn, _name, _computable(getattr(pd.Series, _name)))


class Frame(pd.DataFrame):
    """`compute()` gives the plain dataframe, also after selecting, grouping or reducing."""

    @property
    def _constructor(self) -> type:
        return Frame

    @property
    def _constructor_sliced(self) -> type:
        return FrameColumn

    def compute(self, **_: Any) -> pd.DataFrame:
        return pd.DataFrame(self)

    def __getattr__(self, name: str) -> Any:
        if name not in _OF_DASK:
            return super().__getattr__(name)
        import dask.dataframe

        return getattr(dask.dataframe.from_pandas(self.compute(), npartitions=1), name)
