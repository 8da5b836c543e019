"""The error of an effect on a handful of units, from giving their switch to untreated ones.

After Conley and Taber (2011). One treated unit's residuals say nothing of its own error, as they
are the effect. A cluster is taken as one unit, whose outcome is the mean of its members'.
"""

import numpy as np
from scipy.sparse import csr_array

from dcf.core.variance import by_group, quotient
from dcf.effects.imputation.fit import BlockFit, Projection

_HEAVIEST = 20
"""Treated clusters in each arm whose switch is handed out; the rest are taken to be like them."""
_MOST_DONORS = 1000
"""They fix a standard error to 2%."""
_LEAST_COVER = 0.5
"""A donor needs control cells at this share of the times that are fitted, and of those imputed."""


class Placebos:
    """Collects the errors of clusters in the control arm, when imputed as the treated are."""

    def __init__(self, fit: BlockFit, values: np.ndarray) -> None:
        """`values` are (units, times) outcomes, less covariates and unit and time effects."""
        self.fit, self.values, self.group = fit, values, fit.panel.groups
        cells, layout, groups = fit.cells, fit.layout, self.group.max() + 1
        mass = layout.with_wholes(layout.tally(cells, self.group[cells.unit], groups, fit.mass))
        heaviest = np.argsort(-mass[:, layout.width :], axis=0, kind="stable")[:_HEAVIEST]
        self.treated = np.intersect1d(heaviest, self.group[cells.unit])
        self.mass = mass[self.treated]
        self.bases, self.targets = [], []
        for group in self.treated:
            mine = self.group[cells.unit] == group
            base = cells.base[np.unique(cells.unit[mine])].sum(axis=0)
            self.bases.append(base / base.max())
            spots = fit.column[mine], cells.time[mine]
            self.targets.append(csr_array((fit.mass[mine], spots), (layout.width, len(base))))
        self.squares, self.count = np.zeros((2, *self.mass.shape))
        """(treated clusters, columns) Σ of the donors' squared errors, and their number."""
        self.noise = np.zeros((4, len(self.treated)))
        """Σ w·e² and Σ w over the fitted cells: of each treated cluster, and then of its donors."""

    def add(self, units: np.ndarray, mean: np.ndarray, factors: np.ndarray) -> None:
        """Take the `units` as donors, with time effects and factors found without them."""
        units = units & ((self.group < _MOST_DONORS) | np.isin(self.group, self.treated))
        labels, series, present = self._clusters(units, mean, factors)
        wholes = self.fit.layout.with_wholes
        for index, (base, target) in enumerate(zip(self.bases, self.targets, strict=True)):
            weight = present * base
            errors = Projection(weight, factors).residuals(series)
            own = labels == self.treated[index]
            usable = ~own & (weight.sum(axis=1) >= _LEAST_COVER * base.sum())
            covered, total = (wholes((target @ v[usable].T).T) for v in (present, present * errors))
            counted = (covered > 0) & (covered >= _LEAST_COVER * self.mass[index])
            self.squares[index] += np.sum(quotient(total, covered) ** 2, axis=0, where=counted)
            self.count[index] += counted.sum(axis=0)
            fitted = weight * errors**2
            self.noise[:, index] += [
                v[rows].sum() for rows in (own, usable) for v in (fitted, weight)
            ]

    def _clusters(
        self, units: np.ndarray, mean: np.ndarray, factors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The clusters' labels, their (clusters, times) outcomes, and 1 where they have any.

        Members' loadings are averaged apart, so that one who comes or goes makes no step.
        """
        base, centred = self.fit.cells.base[units], self.values[units] - mean
        labels, row = np.unique(self.group[units], return_inverse=True)
        residuals = Projection(base, factors).residuals(centred)
        weight, size = by_group(base, row), base.sum(axis=1, keepdims=True)
        series = quotient(by_group(base * residuals, row), weight)
        series += quotient(by_group(size * (centred - residuals), row), by_group(size, row))
        return labels, series, (weight > 0).astype(np.float64)

    def result(self) -> dict[str, np.ndarray]:
        """For each column, a typical treated cluster's error variance, and the fewest donors.

        If the treated were noisier than their donors before the switch, it is raised in proportion
        (after Ferman and Pinto 2019). It is never lowered: a close fit can be luck.
        """
        own, own_weight, others, others_weight = self.noise
        ratio = quotient(own * others_weight, own_weight * others)
        weight = np.where(self.count > 1, self.mass**2, 0)
        variance = quotient(weight, weight.sum(axis=0)) * quotient(self.squares, self.count)
        fewest = np.where(weight > 0, self.count, np.inf).min(axis=0, initial=np.inf)
        return {
            "donor_variance": np.maximum(variance.sum(axis=0), ratio @ variance),
            "donors": np.where(np.isfinite(fewest), fewest, 0),
        }
