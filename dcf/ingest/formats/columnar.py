"""Parquet files."""

from collections.abc import Iterator

from dcf.ingest.formats.piece import PIECE_ROWS, Piece, Reading, repeated
from dcf.ingest.formats.sources import TableFile


def read_parquet(file: TableFile, reading: Reading) -> Iterator[Piece]:
    import pyarrow.parquet as pq

    with file.open() as stream:
        # Without a buffer size, a whole row group is read at once, however large.
        parquet = pq.ParquetFile(stream, buffer_size=2**20, pre_buffer=False)
        header = parquet.schema_arrow.names
        positions, constants = reading.locate(header, file)
        names = sorted({header[i] for i in positions.values()})
        row = 1
        for batch in parquet.iter_batches(PIECE_ROWS, columns=names, use_threads=False):
            arrays = {role: batch.column(header[i]) for role, i in positions.items()}
            yield Piece(arrays | repeated(constants, len(batch)), file.name, row)
            row += len(batch)
