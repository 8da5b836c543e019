"""nsquared's estimators on one matrix. `benchmarks.family` runs this with the peer's own Python.

python nsquared_peer.py QUESTION.npz ANSWER.npz
"""

import logging
import os
import sys
import warnings

import numpy as np
from nsquared import col_col, dr_nn, fit_methods, row_row
from nsquared.data_types import Scalar
from nsquared.ts_nn import ts_nn

# By dcf's name for each: the imputer, its tuner, and how many thresholds it has.
PEERS = {
    "nn": (row_row, fit_methods.LeaveBlockOutValidation, 1),
    "time": (col_col, fit_methods.LeaveBlockOutValidation, 1),
    "two-sided": (ts_nn, fit_methods.TSLeaveBlockOutValidation, 2),
    "doubly-robust": (dr_nn, fit_methods.DRLeaveBlockOutValidation, 2),
}
VALIDATION_CELLS, EVALUATIONS = 300, 30


def tuned(name, y):
    """Thresholds as quantiles of each cell's distances, by nsquared's own search."""
    make, tuner, count = PEERS[name]
    cells = np.random.default_rng(0).permutation(np.argwhere(~np.isnan(y)))[:VALIDATION_CELLS]
    search = tuner(
        [*map(tuple, cells)], *[(0, 1)] * count, EVALUATIONS, Scalar(), allow_self_neighbor=True
    )
    return np.atleast_1d(search.fit(y, (~np.isnan(y)).astype(int), make()))


def impute(name, y, cells, thresholds, is_percentile):
    imputer, seen = PEERS[name][0](*thresholds, is_percentile), (~np.isnan(y)).astype(int)
    return [float(imputer.impute(i, t, y, seen, allow_self_neighbor=True)) for i, t in cells]


if __name__ == "__main__":
    os.environ["HYPEROPT_FMIN_SEED"] = "1"
    logging.disable()
    warnings.simplefilter("ignore")
    question, answers = np.load(sys.argv[1]), {}
    y, cells = question["y"], question["cells"]
    for name in PEERS:
        if "etas" in question:
            eta, eta_time = question["etas"]
            fixed = {"nn": [eta], "time": [eta_time]}.get(name, [eta, eta_time])
            answers[name] = impute(name, y, cells, fixed, False)
        else:
            answers[name] = impute(name, y, cells, tuned(name, y), True)
    np.savez(sys.argv[2], **answers)
