"""The default."""

from dcf.estimators import register
from dcf.estimators.blend import Blend


@register
class Auto(Blend):
    name = "auto"
    summary = "The default."
    options = frozenset({"max_neighbors", "nearest", "test_times"})
    pool = (20_000, 4096)
    paper_average = False
