"""The singular values of each arm's outcomes, in passes over blocks of units."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from dcf import schema
from dcf.core.draws import generator
from dcf.core.reduction import Arrays, Reduction, Sums
from dcf.core.trial import Block
from dcf.effects import wording
from dcf.effects.checks import Check
from dcf.execution.executor import Executor
from dcf.execution.tasks import Task, parts, read, store_rows
from dcf.lowrank import singular
from dcf.options.spectrum import SpectrumOptions
from dcf.results.text import printable

EXACT_TIMES = 1024
"""Up to this many times XᵀX is formed, in one pass."""
_SPARE_VECTORS = 8
"""Directions beyond those asked for, without which the last of them settle slowly."""
_MOST_PASSES = 12
"""Each reads the trial. Values that stand clear of the noise settle in a few."""
_SETTLED = 1e-4
"""A pass that raises no singular value by more than this share of it is the last."""


def _product(arrays: Arrays, arm: int, options: SpectrumOptions, basis: np.ndarray | None) -> Sums:
    """A block's share of XᵀX·basis, of ΣX² and of the units in X, the arm's filled outcomes.

    `basis` is (times, directions), or None for the identity.
    """
    matrix = singular.filled(Block(**arrays), arm, options.fill, options.constant)
    return {
        "product": matrix.T @ (matrix if basis is None else matrix @ basis),
        "squares": np.vdot(matrix, matrix),
        "units": len(matrix),
    }


_PRODUCT: Reduction[Sums] = Reduction("spectrum", _product)


@dataclass(frozen=True)
class _ArmSpectrum:
    values: np.ndarray
    """(components,) singular values of X."""
    explained: np.ndarray
    """(components,) the share of ΣX² in the values so far."""
    units: int
    """The rows of X."""
    settled: bool = True


def _new_directions(vectors: np.ndarray, basis: np.ndarray) -> np.ndarray:
    # Twice, because what is left of vectors that lie almost within the basis is mostly rounding.
    for _ in range(2):
        vectors = np.linalg.qr(vectors - basis @ (basis.T @ vectors))[0]
    return vectors


def _arm_spectrum(trial: xr.Dataset, arm: int, options: SpectrumOptions) -> _ArmSpectrum:
    """From XᵀX, or on a long trial by block Krylov iteration (Musco and Musco 2015).

    That starts from random directions, and each pass multiplies the newest ones by XᵀX. With Q an
    orthonormal basis of all so far, the eigenvalues of QᵀXᵀXQ rise to the squared singular values.
    """
    times, count = trial.sizes["time"], options.components
    blocks = [Task(read, p) for p in parts(trial, ("outcome", "treatment"), store_rows(times))]

    def multiplied(basis: np.ndarray | None) -> Sums:
        size = 8 * times**2 if basis is None else basis.nbytes
        return Executor().reduce(_PRODUCT, blocks, arm, options, basis, size=size)

    if times <= EXACT_TIMES:
        sums = multiplied(None)
        values, explained = singular.from_gram(sums["product"], sums["squares"], count)
        return _ArmSpectrum(values, explained, sums["units"])

    basis = products = np.empty((times, 0))
    latest = generator(0, "spectrum").standard_normal((times, count + _SPARE_VECTORS))
    values = np.zeros(count)
    for _ in range(_MOST_PASSES):
        directions = _new_directions(latest, basis)
        sums = multiplied(directions)
        latest, before = sums["product"], values
        basis, products = np.hstack([basis, directions]), np.hstack([products, latest])
        values, explained = singular.from_gram(basis.T @ products, sums["squares"], count)
        if settled := np.allclose(before, values, _SETTLED, 1e-7 * values[0]):
            break
    return _ArmSpectrum(values, explained, sums["units"], settled)


def spectrum(trial: xr.Dataset, options: SpectrumOptions) -> xr.Dataset:
    """`singular_value` and `explained` over (arm, component), and `units` over (arm)."""
    arms = schema.labels(trial, "arm")
    spectra = [_arm_spectrum(trial, arm, options) for arm in range(len(arms))]
    unsettled = [
        Check("spectrum.unsettled", {"arm": arm, "passes": _MOST_PASSES}, bears_on="singular_value")
        for arm, found in enumerate(spectra)
        if not found.settled
    ]
    warnings = wording.warnings(unsettled, [*map(printable, arms)])
    component = np.arange(1, min(options.components, trial.sizes["time"]) + 1)
    units = np.array([found.units for found in spectra])

    def by_component(rows: list[np.ndarray]) -> tuple[tuple[str, str], np.ndarray]:
        """A matrix has no more singular values than rows."""
        values = np.array(rows)[:, : len(component)]
        return ("arm", "component"), np.where(component <= units[:, None], values, np.nan)

    return xr.Dataset(
        {
            "singular_value": by_component([found.values for found in spectra]),
            "explained": by_component([found.explained for found in spectra]),
            "units": ("arm", units),
        },
        {"arm": arms, "component": component},
        {"fill": options.fill, "constant": options.constant, "warnings": warnings},
    )
