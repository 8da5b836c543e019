"""Delta tables, read through their log."""

import os
import re
from collections.abc import Iterator

import pyarrow as pa

from dcf.ingest.formats.faults import optional_reader
from dcf.ingest.formats.piece import Piece, Reading
from dcf.store.faults import redact, storage_failed

_OUTAGE = re.compile(r"error sending request|after \d+ retries|timed out|status code: (5\d\d|429)")
"""deltalake has a storage client of its own, whose failures differ only in their words."""


def read_delta(url: str, reading: Reading) -> Iterator[Piece]:
    name = redact(url)
    deltalake = optional_reader("deltalake", "delta", f"{name} is a Delta table")
    # As for every other input, an endpoint that the user set may be plain HTTP.
    plain = url.startswith("s3") and os.environ.get("AWS_ENDPOINT_URL", "").startswith("http:")
    try:
        table = deltalake.DeltaTable(url, storage_options={"allow_http": "true"} if plain else None)
        header = [column.name for column in table.schema().fields]
        positions = reading.columns.locate(header, name)
        reading.remarks.note(f"Version {table.version()} of the Delta table was read.")
        if reading.options.duplicates in ("first", "last"):
            reading.remarks.warn(
                "A Delta table's rows have no order, so of rows with the very same time, "
                f"--duplicates {reading.options.duplicates} keeps any one."
            )
        row, wanted = 1, sorted({header[i] for i in positions.values()})
        for batch in pa.RecordBatchReader.from_stream(table.scan(columns=wanted)):
            yield Piece({role: batch.column(header[i]) for role, i in positions.items()}, name, row)
            row += len(batch)
    except Exception as error:
        if "://" in url and _OUTAGE.search(str(error)):
            raise storage_failed(url, error) from error
        raise
