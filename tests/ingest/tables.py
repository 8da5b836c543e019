"""A small table, the trial that it must become, and ways to read and compare."""

import numpy as np
import pandas as pd
import pytest

from dcf.core.errors import InputError
from dcf.ingest.table import scan_table
from dcf.options.table import TableOptions
from dcf.runs.inputs import identify

HEADER = "unit,time,treatment,outcome"
CLEAN = f"""{HEADER}
Zoë,10,1,1234.5
Al,9,0,-0.25
Zoë,9,0,
Al,10,1,3
Bo,10,,7.5
"""
EXPECTED = {
    "units": ["Al", "Bo", "Zoë"],
    "times": [9, 10],
    "arms": [0, 1],
    "outcome": [[-0.25, 3], [np.nan, 7.5], [np.nan, 1234.5]],
    "treatment": [[0, 1], [-1, -1], [0, 1]],
}


def clean_frame():
    return pd.DataFrame(
        {
            "unit": ["Zoë", "Al", "Zoë", "Al", "Bo"],
            "time": [10, 9, 9, 10, 10],
            "treatment": [1, 0, 0, 1, np.nan],
            "outcome": [1234.5, -0.25, np.nan, 3, 7.5],
        }
    )


def frame(**columns):
    """A table with the given columns; by default each row is another time of one unit."""
    rows = len(next(iter(columns.values())))
    usual = {
        "unit": 1,
        "time": range(rows),
        "treatment": 0,
        "outcome": np.arange(rows, dtype=float),
    }
    return pd.DataFrame(usual | columns)


def read(source, **options):
    """The labels, the arrays and the log of a table, in one dict."""
    with scan_table(source, TableOptions.parse(options)) as table:
        axes = table.axes
        return {
            **table.log,
            **vars(axes),
            "shares": table.log["arms"],
            **table.read(0, len(axes.units)).arrays(),
        }


def table_fingerprint(source):
    return identify(source, TableOptions.parse({})).fingerprint


def assert_trial(trial, **expected):
    for name, values in expected.items():
        if name in ("outcome", "propensity"):
            np.testing.assert_allclose(trial[name], np.array(values, float), 1e-12, strict=True)
        else:
            assert trial[name].tolist() == values, name


def refusal(source, **options):
    with pytest.raises(InputError) as caught:
        scan_table(source, TableOptions.parse(options))
    return str(caught.value)


def assert_says(message, *phrases):
    text = message if isinstance(message, str) else "\n".join(message)
    for phrase in phrases:
        assert phrase in text
