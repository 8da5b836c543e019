"""What the studies share to make one more pass over a finished analysis."""

import numpy as np

from dcf.stages.analysis import Analysis, options_of
from dcf.stages.tasks import Arrays
from dcf.store.files import Location
from dcf.views.results import Results


def opened(results: Results | Location) -> Results:
    return results if isinstance(results, Results) else Results(results)


def analysis_of(results: Results) -> Analysis:
    """In the run's own blocks, which fitted its workers and match the cells' chunks."""
    rows = results.cells.estimate.chunksizes["unit"][0]
    return Analysis(results.trial, options_of(results.population), rows, rows)


def added(*sums: Arrays) -> Arrays:
    return {name: np.sum([part[name] for part in sums], axis=0) for name in sums[0]}
