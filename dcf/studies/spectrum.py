"""The singular values of each arm's outcomes, in passes over blocks of units."""

from collections.abc import Sequence

import dask
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from dcf import schema
from dcf.core.draws import generator
from dcf.core.reduction import Arrays
from dcf.core.trial import Block
from dcf.execution.tasks import Part, Task, parts, read, shared, store_rows
from dcf.lowrank import singular
from dcf.options.spectrum import SpectrumOptions
from dcf.results.text import printable
from dcf.stages.fitting import added

EXACT_TIMES = 1024
"""Up to this many times XᵀX is formed, in one pass."""
_SPARE_VECTORS = 8
"""Directions beyond those asked for, without which the last of them settle slowly."""
_MOST_PASSES = 12
"""Each reads the trial. Values that stand clear of the noise settle in a few."""
_SETTLED = 1e-4
"""A pass that raises no singular value by more than this share of it is the last."""
_FAN_IN = 8
"""Products that one task holds at once; each may be 8 MB."""


def _product(part: Part, arm: int, options: SpectrumOptions, basis: np.ndarray | None) -> Arrays:
    """A block's share of XᵀX·basis, of ΣX² and of the units in X."""
    matrix = singular.filled(Block(**read(part)), arm, options.fill, options.constant)
    return {
        "product": matrix.T @ (matrix if basis is None else matrix @ basis),
        "total": np.array(np.vdot(matrix, matrix)),
        "units": np.array(len(matrix)),
    }


def _summed(tasks: Sequence[Task]) -> Arrays:
    """Add up in a tree, so that no process holds every block's product."""
    level: list[Delayed] = [task.delayed("spectrum") for task in tasks]
    while len(level) > 1:
        groups = (level[start : start + _FAN_IN] for start in range(0, len(level), _FAN_IN))
        level = [Task(added, *group).delayed("add") for group in groups]
    return dask.compute(level[0], optimize_graph=False)[0]


def _new_directions(vectors: np.ndarray, basis: np.ndarray) -> np.ndarray:
    # Twice, because what is left of vectors that lie almost within the basis is mostly rounding.
    for _ in range(2):
        vectors = np.linalg.qr(vectors - basis @ (basis.T @ vectors))[0]
    return vectors


def _arm_spectrum(
    trial: xr.Dataset, arm: int, options: SpectrumOptions
) -> tuple[np.ndarray, np.ndarray, int, bool]:
    """The singular values, the shares explained, the rows of X, and whether the values settled."""
    times, count = trial.sizes["time"], options.components
    blocks, settings = parts(trial, ("outcome", "treatment"), store_rows(times)), shared(options)

    def sweep(basis: np.ndarray | None) -> Arrays:
        node = shared(basis)
        return _summed([Task(_product, block, arm, settings, node) for block in blocks])

    if times <= EXACT_TIMES:
        sums = sweep(None)
        values, explained = singular.from_gram(sums["product"], float(sums["total"]), count)
        return values, explained, int(sums["units"]), True

    # Block Krylov iteration: each pass multiplies the newest directions by XᵀX.
    basis = products = np.empty((times, 0))
    latest = generator(0, "spectrum").standard_normal((times, count + _SPARE_VECTORS))
    values = np.zeros(count)
    for _ in range(_MOST_PASSES):
        directions = _new_directions(latest, basis)
        sums = sweep(directions)
        latest, before = sums["product"], values
        basis, products = np.hstack([basis, directions]), np.hstack([products, latest])
        values, explained = singular.from_gram(basis.T @ products, float(sums["total"]), count)
        if settled := np.allclose(before, values, _SETTLED, 1e-7 * values[0]):
            break
    return values, explained, int(sums["units"]), settled


def spectrum(trial: xr.Dataset, options: SpectrumOptions) -> xr.Dataset:
    arms = schema.labels(trial, "arm")
    values, explained, units, settled = map(
        np.array,
        zip(*(_arm_spectrum(trial, arm, options) for arm in range(len(arms))), strict=True),
    )
    component = np.arange(1, min(options.components, trial.sizes["time"]) + 1)
    exists, dims = component <= units[:, None], ("arm", "component")
    warnings = [
        f"Arm {printable(arm)}: some values were still rising after {_MOST_PASSES} passes, so "
        "those within the noise are slightly low."
        for arm in arms[~settled]
    ]
    return xr.Dataset(
        {
            "singular_value": (dims, np.where(exists, values[:, : len(component)], np.nan)),
            "explained": (dims, np.where(exists, explained[:, : len(component)], np.nan)),
            "units": ("arm", units),
        },
        {"arm": arms, "component": component},
        {"fill": options.fill, "constant": options.constant, "warnings": warnings},
    )
