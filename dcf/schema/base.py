"""How a stored variable is declared."""

from collections.abc import Mapping
from typing import Any, NamedTuple


class Declared(NamedTuple):
    dims: tuple[str, ...]
    dtype: str
    meaning: str
    attrs: Mapping[str, Any] = {}


CODES = "dcf_codes_into"
"""The attribute that marks a variable as holding positions in a coordinate, not labels."""

GRID = ("unit", "time")
CELL = ("arm", *GRID)
ARM = ("arm",)
LAYER = ("arm", "stratum")
