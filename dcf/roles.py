"""Which of a trial's optional columns an analysis uses, and for what."""

from dataclasses import dataclass

import numpy as np

from dcf.errors import InputError, nearest
from dcf.options.base import flag
from dcf.options.roles import TIME, RoleOptions
from dcf.trial import Axes, Feature


def time_values(times: np.ndarray) -> np.ndarray:
    """Times as numbers: themselves, days since the first date, or else their positions."""
    if times.dtype.kind == "M":
        return (times - times.min()) / np.timedelta64(1, "D")
    return (times if times.dtype.kind in "if" else np.arange(len(times))).astype(np.float64)


def _features(axes: Axes, names: tuple[str, ...], role: str) -> tuple[Feature, ...]:
    known = {TIME: Feature(TIME, None, by_time=time_values(axes.times))}
    known |= {feature.name: feature for feature in axes.features}
    for name in filter(None, names):
        if name not in known:
            raise InputError(
                f"The trial holds no column {name!r}.{nearest(name, known)} Name it with "
                f"{flag(role)} when the table is read."
            )
    return tuple(known[name] for name in dict.fromkeys(filter(None, names)))


def _uses(present: bool, variable: str, column: str | None, given: str | None, role: str) -> bool:
    """Whether to use a variable, which may be named as itself or as the column that it was."""
    if given and not (present and given in (variable, column)):
        held = f" Its {role} came from {column!r}." if column else ""
        raise InputError(
            f"The trial holds no column {given!r}.{held} Name it with {flag(role)} when the table "
            "is read."
        )
    return present and given != ""


@dataclass(frozen=True)
class Roles:
    covariates: tuple[Feature, ...] = ()
    moderators: tuple[Feature, ...] = ()
    weighted: bool = False
    clustered: bool = False

    @staticmethod
    def of(axes: Axes, options: RoleOptions) -> "Roles":
        """An option that is unset takes what the trial was read with, and '' takes nothing."""
        covariates = axes.covariates if options.covariates is None else options.covariates
        moderators = axes.moderators if options.moderators is None else options.moderators
        return Roles(
            _features(axes, covariates, "covariates"),
            _features(axes, moderators, "moderators"),
            _uses(axes.has_weight, "weight", axes.weight_column, options.weights, "weights"),
            _uses(
                axes.clusters is not None,
                "cluster",
                axes.cluster_column,
                options.cluster,
                "cluster",
            ),
        )
