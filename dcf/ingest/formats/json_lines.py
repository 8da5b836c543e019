"""JSON Lines files."""

import io
import json
from collections.abc import Iterator
from itertools import chain
from typing import Any

from dcf.core.errors import InputError
from dcf.ingest.formats.encodings import detect_encoding
from dcf.ingest.formats.piece import Piece, Reading, in_groups, repeated
from dcf.ingest.formats.sources import TableFile
from dcf.ingest.values.text import fold, from_objects


def read_json(file: TableFile, reading: Reading) -> Iterator[Piece]:
    """One object a line. A record may leave out keys, and a key's type may vary."""
    with file.open() as stream:
        encoding = detect_encoding(stream.read(1024), reading.options) or "utf-8-sig"
    with file.open() as stream:
        keys: dict[str, None] = {}
        row = 1
        for records in in_groups(_records(io.TextIOWrapper(stream, encoding), file.name)):
            keys |= dict.fromkeys(chain.from_iterable(records))
            header = list(keys)
            positions, constants = reading.locate(header, file)
            arrays = {}
            for role, i in positions.items():
                if twins := [k for k in header if k != header[i] and fold(k) == fold(header[i])]:
                    _refuse_respelled_key(records, header[i], twins[0], file.name, row)
                arrays[role] = from_objects([record.get(header[i]) for record in records])
            yield Piece(arrays | repeated(constants, len(records)), file.name, row)
            row += len(records)


def _refuse_respelled_key(records: list[dict], key: str, twin: str, name: str, row: int) -> None:
    for number, record in enumerate(records, row):
        if twin in record and key not in record:
            raise InputError(
                f"Row {number:,} of {name} has {twin!r} for {key!r}. Spell keys alike."
            )


def _records(lines: io.TextIOWrapper, name: str) -> Iterator[dict[str, Any]]:
    for number, line in enumerate(lines, 1):
        try:
            if number == 1 and line.lstrip().startswith("["):
                records = json.loads(line + lines.read())
            else:
                records = [json.loads(line) if line.strip() else {}]
        except json.JSONDecodeError as error:
            raise InputError(
                f"Row {number + error.doc.count(chr(10), 0, error.pos - 1):,} of {name} is not "
                f"valid JSON: {error.msg}. Each line must hold one complete object."
            ) from None
        if not all(isinstance(record, dict) for record in records):
            raise InputError(f"Row {number:,} of {name} is not a JSON object.")
        yield from records
