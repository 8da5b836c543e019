"""The normal quantile behind every interval."""

from statistics import NormalDist


def z_value(alpha: float) -> float:
    """Standard errors on each side of a 1 − `alpha` interval."""
    return -NormalDist().inv_cdf(alpha / 2)
