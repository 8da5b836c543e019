"""Questions put to a trial or a finished analysis: policies, excursions, tests and spectra.

This module takes a finished analysis up again, so that a study can make more passes over it.
"""

from dcf.execution.executor import Executor
from dcf.results.results import Results
from dcf.stages.analysis import Analysis
from dcf.stages.passes import TrialPasses
from dcf.store.files import Location


def opened(results: Results | Location) -> Results:
    return results if isinstance(results, Results) else Results(results)


def analysis_of(results: Results) -> Analysis:
    """In the run's own blocks, which fitted its workers and match the cells' chunks."""
    rows = results._stored_cells.estimate.chunksizes["unit"][0]
    return Analysis(results.trial, results._facts.options, rows, rows)


def passes_over(results: Results, analysis: Analysis) -> TrialPasses:
    """Over the analysis's blocks, beside which the results' cells can be read."""
    return TrialPasses(analysis, Executor(), analysis.rows, results.cells)
