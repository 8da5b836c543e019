"""Student's intervals for a rollout's effects, from the clusters' scores."""

import numpy as np
from scipy.special import stdtr, stdtrit

from dcf.core.reduction import Arrays
from dcf.effects.rollout.imputation import reciprocal

_FEW = 10
"""Below so many treated clusters, their scatter is too poor a guide to their error."""
_ALONE = 1e-9
"""A cluster within this of the whole weight has no other to differ from."""


def moments(scores: Arrays) -> Arrays:
    """(columns,) sums over the rows of `Fit.scores`, which must be whole clusters.

    A cluster with a share s of a mean pulls the mean towards itself, so its score is divided by
    √(1 − s). The `fourth` powers give degrees of freedom, after Bell and McCaffrey (2002). The
    `observed` sums are over the treated arms only.
    """
    found, scaled = {}, []
    for side, share in (("own", scores["share"]), ("lent", scores["lent_share"])):
        inflation = 1 / np.maximum(1 - share, _ALONE)
        scaled.append(scores[side] * np.sqrt(inflation))
        squared = share**2
        found[f"{side}_variance"] = np.einsum("gc,gc->c", scaled[-1], scaled[-1])
        found[f"{side}_second"] = squared.sum(axis=0)
        found[f"{side}_fourth"] = np.einsum("gc,gc,gc->c", squared, squared, inflation)
    wholes = slice(scores["share"].shape[1] - scores["observed"].shape[1], None)
    observed = scores["observed"] / np.sqrt(np.maximum(1 - scores["share"][:, wholes], _ALONE))
    error = scaled[0][:, wholes] - scaled[1][:, wholes]
    return found | {
        "covariance": np.einsum("gc,gc->c", *scaled),
        "observed_variance": (observed**2).sum(axis=0),
        "observed_covariance": (observed * error).sum(axis=0),
    }


def are_few(sums: Arrays) -> np.ndarray:
    """(columns,) whether the weight lies on as few treated clusters as that."""
    return sums["own_second"] * _FEW > 1 + _ALONE


def intervals(effect: np.ndarray, sums: Arrays, alpha: float) -> Arrays:
    """(columns,) `se`, `lower`, `upper` and `p`, and where they came `from_donors`.

    `sums` are the `moments`, with whatever `resample` gave. Independent parts of a variance join by
    Satterthwaite's rule. There is no interval on less than one degree of freedom.
    """
    second = sums["own_second"] + sums["lent_second"]
    variance = np.maximum(sums["own_variance"] + sums["lent_variance"] - 2 * sums["covariance"], 0)
    dof = second**2 * reciprocal(sums["own_fourth"] + sums["lent_fourth"])
    from_donors = np.zeros(len(effect), bool)
    if "donors" in sums:
        from_donors = are_few(sums) & (sums["donors"] > 1)
        own = sums["donor_variance"] * sums["own_second"]
        variance = np.where(from_donors, own + sums["lent_variance"], variance)
        dof = np.where(from_donors, sums["donors"] - 1, dof)
    known = dof > 1 - 1e-6
    if "factor_variance" in sums:
        added = sums["factor_variance"]
        doubt = variance**2 * reciprocal(dof) + added**2 * reciprocal(sums["factor_dof"])
        variance = variance + added
        dof = np.where(doubt > 0, variance**2 * reciprocal(doubt), dof)
    se, dof = np.where(known, np.sqrt(variance), np.nan), np.where(known, dof, np.nan)
    half_width = stdtrit(dof, 1 - alpha / 2) * se
    with np.errstate(divide="ignore", invalid="ignore"):
        distance = np.where(effect == 0, 0, np.abs(effect) / se)
    return {
        "se": se,
        "lower": effect - half_width,
        "upper": effect + half_width,
        "p": 2 * stdtr(dof, -distance),
        "from_donors": from_donors,
    }


def ratios(whole: Arrays, sums: Arrays) -> Arrays:
    """(treated arms,) the mean outcome y over its baseline b = y − effect, with Fieller's interval.

    That holds each ratio 1 + g for which effect − g·b, whose mean is 0 at the true one, is within
    its margin of error. So it excludes 1 just when the effect's excludes 0, and has no upper end if
    b may be 0. An interval from donors is about the treated units themselves, whose y is exact.
    `se` is that of the logarithm.
    """
    effect, observed, variance = whole["estimate"], whole["observed"], whole["se"] ** 2
    baseline = np.where((observed > effect) & (observed >= 0), observed - effect, np.nan)
    of_observed, shared = (
        np.where(whole["from_donors"], 0, sums[f"observed_{name}"])
        for name in ("variance", "covariance")
    )
    of_baseline, with_baseline = of_observed - 2 * shared + variance, shared - variance
    quantile = ((whole["upper"] - effect) * reciprocal(whole["se"])) ** 2
    # The interval is where a·g² − 2h·g + c ≤ 0.
    a, c = baseline**2 - quantile * of_baseline, effect**2 - quantile * variance
    h, gain = effect * baseline - quantile * with_baseline, effect / baseline
    with np.errstate(divide="ignore", invalid="ignore"):
        root = np.sqrt(np.maximum(h**2 - a * c, 0))
        spread = np.maximum(variance - 2 * gain * with_baseline + gain**2 * of_baseline, 0)
        se = np.sqrt(spread) / np.where(observed > 0, observed, np.nan)
        lower, upper = (h - root) / a, np.where(a <= 0, np.inf, (h + root) / a)
    lower = np.where((a <= 0) & ((root == 0) | (lower > gain)), -1, lower)
    found = {"": gain, "_lower": lower, "_upper": upper}
    return {end: np.maximum(1 + g, 0) for end, g in found.items()} | {"_se": se, "_p": whole["p"]}
