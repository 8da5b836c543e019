"""Stata files."""

import warnings
from collections.abc import Iterator

import pandas as pd

from dcf.ingest.formats.frames import from_series
from dcf.ingest.formats.piece import PIECE_ROWS, Piece, Reading, repeated
from dcf.ingest.formats.sources import TableFile


def read_stata(file: TableFile, reading: Reading) -> Iterator[Piece]:
    """Value labels name units, times, arms and contexts; other columns keep their numbers."""
    with (
        file.open() as first,
        file.open() as second,
        pd.read_stata(first, chunksize=PIECE_ROWS, convert_categoricals=False) as coded,
        pd.read_stata(second, chunksize=PIECE_ROWS) as labelled,
    ):
        header = list(coded.variable_labels())
        positions, constants = reading.locate(header, file)
        numeric = {"outcome", "propensity", "weights", "available"}
        named = sorted({header[i] for role, i in positions.items() if role not in numeric})
        row = 1
        for numbers in coded:
            with warnings.catch_warnings(action="ignore"):  # That categories vary by chunk.
                names = labelled.read(len(numbers), columns=named)
            arrays = {
                role: from_series((numbers if role in numeric else names)[header[i]])
                for role, i in positions.items()
            }
            yield Piece(arrays | repeated(constants, len(numbers)), file.name, row)
            row += len(numbers)
