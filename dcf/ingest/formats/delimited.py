"""CSV and its relatives: find the encoding, separator and header, then stream the rows."""

import codecs
import csv
import io
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate, chain, islice
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from dcf.core.errors import InputError
from dcf.core.labels import counted, shorten
from dcf.ingest.columns import HEADER_SEARCH_ROWS, further_header_rows
from dcf.ingest.formats.piece import Piece, Reading, repeated
from dcf.ingest.formats.sources import READABLE, Span, TableFile
from dcf.options.table import TableOptions

BLOCK_BYTES = 2**22
MAX_ROW_BYTES = 2**24
HEAD_BYTES = 2**18
_LINES_TO_GUESS_FROM = 64
_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass(frozen=True)
class _Dialect:
    separator: str
    header: list[str]
    """One name for each field of a row."""
    header_row: int
    header_lines: int
    """Lines up to the end of the header; more than rows if a name holds a line break."""
    row_names: bool = False
    """Whether rows start with a field that the header leaves out, as from R's write.table."""
    further_rows: int = 0
    """Rows below the header that are no data either. `header_lines` counts them."""

    @property
    def first_row(self) -> int:
        return self.header_row + self.further_rows + 1


def read_delimited(file: TableFile, reading: Reading) -> Iterator[Piece]:
    with file.open() as stream:
        head = stream.read(HEAD_BYTES)
    encoding = detect_encoding(head, reading.options)
    text = _decode_head(head, encoding, file.name)
    if not text.strip():
        reading.remarks.note(f"{file.name} is empty.")
        return
    layout = _find_layout(text, len(head) < HEAD_BYTES, reading)
    positions, constants = reading.locate(layout.header, file)
    _remark_on_layout(layout, encoding, reading)
    row, wanted = layout.first_row + file.span.skipped, sorted(set(positions.values()))
    with file.open() as stream:
        blocks = _blocks(stream, encoding, layout, file.span)
        for table in _tables(blocks, layout, wanted, file.name, row):
            columns = {role: table[str(i)].chunk(0) for role, i in positions.items()}
            arrays = _decode(columns, file.name, row, reading)
            yield Piece(arrays | repeated(constants, len(table)), file.name, row)
            row += len(table)


def byte_cuts(head: bytes, size: int, step: int, options: TableOptions) -> range:
    """Offsets below the header near which to cut; none if a line's end may be no plain byte."""
    step = max(step, HEAD_BYTES)
    plain = detect_encoding(head, options) in (None, "utf-8", "utf-8-sig", "cp1252")
    return range(step, size - step // 4 if plain else 0, step)


def _find_layout(text: str, complete: bool, reading: Reading) -> _Dialect:
    """Try each separator; the right one shows the wanted names, or else the most fields."""
    lines = list(islice(io.StringIO(text, newline=""), 2 * HEADER_SEARCH_ROWS + 1))
    if not complete and len(lines) > 1:
        lines.pop()
    declared = re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0], re.IGNORECASE)
    given = reading.options.separator or (declared and declared[1])
    top = "".join(lines)
    separators = given or [mark for mark in _SEPARATORS if mark == "," or mark in top]
    layouts = [_layout(lines, separator, reading) for separator in separators]

    def merit(layout: _Dialect) -> tuple[int, int]:
        score = reading.columns.score(layout.header)
        if layout.separator == " " and not given:  # Any title has spaces, so they need proof.
            return (score if score >= 4 else -1), 0
        return score, len(layout.header)

    return max(layouts, key=merit)


def _layout(lines: list[str], separator: str, reading: Reading) -> _Dialect:
    reader = csv.reader(lines, delimiter=separator)
    rows, ends = [], []
    with suppress(csv.Error):  # A field that is too long: the rows before it still count.
        for row in reader:
            rows.append(row)
            ends.append(reader.line_num)
    if not rows:
        return _Dialect(separator, [], 1, 1)
    above = reading.columns.find_header(rows[:HEADER_SEARCH_ROWS])
    header = [name.strip(' "') for name in rows[above]]
    if header and not reading.columns.score(header[:1]):
        header[0] = header[0].removeprefix("#")  # As NumPy writes a header.
    row_names = False
    last = above + further_header_rows(rows[above:])
    body = [row for row in rows[last + 1 :] if any(field.strip() for field in row)]
    if len(widths := {len(row) for row in body}) == 1:
        width = widths.pop()
        numbered = len({row[0] for row in body}) == len(body) and all(
            re.match(r'"\d+"', line) for line in lines[ends[last] :] if line.strip()
        )
        if not any(header[width:]) and not any(any(row[len(header) :]) for row in body):
            header = (header + [""] * width)[:width]  # Separators that only end a line.
        elif width == len(header) + 1 and numbered:
            header, row_names = ["", *header], True
    return _Dialect(separator, header, above + 1, ends[last], row_names, last - above)


def _remark_on_layout(layout: _Dialect, encoding: str | None, reading: Reading) -> None:
    reading.semicolons |= layout.separator == ";"
    if layout.separator != ",":
        name = _SEPARATORS.get(layout.separator, repr(layout.separator))
        reading.remarks.note(f"Fields are separated by {name}.")
    if encoding and not encoding.startswith("utf-8"):
        reading.remarks.note(f"Text was read as {encoding}.")
    if layout.row_names:
        reading.remarks.warn(
            "Rows have one field more than the header; the first was taken for a row name."
        )
    if layout.header_row > 1:
        reading.remarks.note(f"Skipped {counted(layout.header_row - 1, 'row')} above the header.")
    reading.skipped_below_header(layout.further_rows)


def _likely_row_start(stream: IO[bytes], offset: int, layout: _Dialect) -> int:
    """The start of a line after `offset`, and if possible of one that is not within quotes.

    That is a guess. It is proved when the part before, which began at a row, ends with a whole one.
    """
    stream.seek(offset)
    window = b""
    while len(lines := window.splitlines(keepends=True)) < _LINES_TO_GUESS_FROM:
        if len(window) > MAX_ROW_BYTES or not (more := stream.read(len(window) + 2**12)):
            break
        window += more
    if len(lines) < 2 and len(window) > MAX_ROW_BYTES:
        raise InputError("A row is too long to find its end.")
    # The last line may be cut short, even between its \r and its \n.
    starts = [*accumulate(map(len, lines[:-1]))] or [len(window)]
    text = [line.decode("latin-1") for line in lines[1:-1]]
    for index, start in enumerate(starts[: len(starts) // 2]):
        with suppress(csv.Error):
            rows = islice(csv.reader(text[index:], delimiter=layout.separator, strict=True), 4)
            if all(len(row) == len(layout.header) for row in rows):
                return offset + start
    return offset + starts[0]


def _blocks(
    stream: IO[bytes], encoding: str | None, layout: _Dialect, span: Span
) -> Iterator[bytes]:
    """The span's bytes below the header, in UTF-8 unless the encoding is still to be found."""
    left, skip_lines = sys.maxsize, layout.header_lines
    if span.start or span.stop:
        start = span.start and _likely_row_start(stream, span.start, layout)
        if span.stop and (left := _likely_row_start(stream, span.stop, layout) - start) < 0:
            raise InputError("A part ends before it begins.")
        stream.seek(start)
    if span.start:
        encoding, skip_lines = encoding and encoding.removesuffix("-sig"), 0
    decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
    size = max(BLOCK_BYTES, HEAD_BYTES)
    while raw := stream.read(min(size, left)):
        block = decoder.decode(raw).encode() if decoder else raw
        if skip_lines:
            lines = re.split(rb"\r\n|\n|\r", block, maxsplit=skip_lines)
            block = lines[skip_lines] if len(lines) > skip_lines else b""
        yield block
        size, skip_lines, left = BLOCK_BYTES, 0, left - len(raw)
    if decoder:
        decoder.decode(b"", final=True)


def _whole_rows(data: bytes, separator: str) -> int:
    """The length of the complete rows at the start of `data`."""
    # A last \r may be half of a \r\n.
    end = data.rfind(b"\n") + 1
    end = max(end, data.rfind(b"\r", end, -1) + 1)
    if b'"' not in data:
        return end
    # As in the parser, a quote opens a field only at the field's start: 5" is plain text. Text
    # after the closing quote is tolerated within a line; across lines it betrays a stray quote.
    mark = f"\\x{ord(separator):02x}"
    plain = rf'[^"{mark}\r\n][^{mark}\r\n]*'
    field = rf'(?:"(?:[^"]|"")*" *|(?:"(?:[^"\r\n]|"")*")?{plain}|)'
    rows = rf"^(?:{field}(?:{mark}{field})*[\r\n])*"
    lines = pa.array([data[:end]])
    # Whether all of it matches is found twenty times as fast as how much of it does.
    if pc.match_substring_regex(lines, rows + "$")[0].as_py():
        return end
    rest = pc.replace_substring_regex(lines, rows, "", max_replacements=1)
    return end - pc.binary_length(rest)[0].as_py()


def _tables(
    blocks: Iterator[bytes], layout: _Dialect, wanted: list[int], name: str, row: int
) -> Iterator[pa.Table]:
    """Parse whole rows at a time.

    Arrow's own streaming reader would take a quote that is never closed for one long field and
    lose the rows after it, and its read-ahead threads outlive an error.
    """
    rest = b""
    for block in chain(blocks, [None]):
        data = rest + (block if block is not None else b"\n" if rest else b"")
        # Blocks are shorter than the limit, so only the first row can be over it.
        limited = data[: MAX_ROW_BYTES + 1]
        too_long = len(data) > len(limited) and not _whole_rows(limited, layout.separator)
        end = 0 if too_long else _whole_rows(data, layout.separator)
        rest = data[end:]
        for table in _parse(memoryview(data)[:end], layout, wanted, name, row) if end else ():
            row += len(table)
            yield table
        if rest and (block is None or too_long):
            raise InputError(
                f"Row {row:,} of {name} opens a quote that is never closed, or is longer than "
                f"{MAX_ROW_BYTES // 2**20} MB: {shorten(rest[:200].decode(errors='replace'))!r}."
            )


def _parse(
    data: bytes | memoryview, layout: _Dialect, wanted: list[int], name: str, row: int
) -> Iterator[pa.Table]:
    """The rows, up to one of the wrong width: a fault in those before it is to be heard first."""

    def parse(data: bytes | memoryview, lenient: bool = False) -> pa.Table:
        names = [str(i) for i in wanted]
        return pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(
                column_names=[str(i) for i in range(len(layout.header))],
                block_size=len(data) + 1,
                use_threads=False,
            ),
            # Empty lines stay, so that rows keep the numbers that an editor shows.
            pyarrow.csv.ParseOptions(
                delimiter=layout.separator,
                ignore_empty_lines=False,
                newlines_in_values=True,
                invalid_row_handler=(lambda _: "skip") if lenient else None,
            ),
            pyarrow.csv.ConvertOptions(
                include_columns=names, column_types=dict.fromkeys(names, pa.binary())
            ),
        ).combine_chunks()

    with suppress(pa.ArrowInvalid):
        yield parse(data)
        return
    # A line of nothing but spaces, separators or DOS's end mark is an empty row, of any width.
    filler = re.escape(layout.separator.encode())
    data = re.sub(rb"(?<![^\r\n])[ \t\x1a%b]+(?=[\r\n])" % filler, b"", data)
    try:
        yield parse(data)
    except pa.ArrowInvalid as error:
        fault = re.search(r"Row #(\d+): Expected (\d+) columns, got (\d+): (.*)", str(error))
        if not fault:
            raise
        if above := int(fault[1]) - 1:
            with suppress(pa.ArrowInvalid):
                yield parse(data, lenient=True).slice(0, above)
        raise InputError(
            f"Row {row + above:,} of {name} has {counted(int(fault[3]), 'field')} "
            f"where the header has {fault[2]}: {shorten(fault[4])!r}. Complete or remove the row, "
            f"and quote any value that holds {layout.separator!r}."
        ) from None


def detect_encoding(head: bytes, options: TableOptions) -> str | None:
    """The encoding that the file marks or the user gave; None for UTF-8 or Windows-1252."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    if options.encoding or head.startswith(codecs.BOM_UTF8):
        return "utf-8-sig" if head.startswith(codecs.BOM_UTF8) else options.encoding
    even, odd = head[:1024:2].count(0), head[1:1024:2].count(0)
    if max(even, odd) > max(len(head[:1024]) // 4, 10 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode_head(head: bytes, encoding: str | None, name: str) -> str:
    try:
        text = codecs.getincrementaldecoder(encoding or "utf-8")().decode(head)
    except UnicodeError:
        text = head.decode(encoding or "cp1252", errors="replace")
    if "\0" in text[:1024]:
        above = text[: text.index("\0")].splitlines()
        if len(above) > 1 and all(line.expandtabs().isprintable() for line in above):
            raise InputError(
                f"Row {len(above)} of {name} has a NUL character after {above[-1][-40:]!r}. "
                "Remove it, or give the file's encoding with --encoding."
            )
        raise InputError(
            f"{name} is binary, and not a table in a format that dcf reads: {READABLE}. If it is "
            "text, give its encoding with --encoding."
        )
    return text


def _mended(raw: bytes) -> str:
    """`raw` as UTF-8, but for the bytes that cannot be, which are Windows-1252."""
    escaped = raw.decode(errors="surrogateescape")
    return re.sub("[\udc80-\udcff]", lambda b: bytes([ord(b[0]) & 0xFF]).decode("cp1252"), escaped)


def _decode(
    columns: dict[str, pa.Array], file: str, row: int, reading: Reading
) -> dict[str, pa.Array]:
    """Rows of bytes as text. The first byte that is not UTF-8 may come anywhere in a file."""
    text: dict[str, pa.Array] = {}
    mended: list[tuple[str, int, str]] = []
    for role, array in columns.items():
        try:
            text[role] = array.cast(pa.string())
        except pa.ArrowInvalid:
            text[role] = _mend(array, file, row)
            index = pc.index(pc.equal(text[role].cast(pa.binary()), array), False).as_py()
            mended.append((file, row + index, shorten(text[role][index].as_py())))
    reading.mended = reading.mended or min(mended, default=None)
    return text


def _mend(array: pa.Array, file: str, first_row: int) -> pa.Array:
    encoded, words = pc.dictionary_encode(array), []
    for index, raw in enumerate(encoded.dictionary.to_pylist()):
        try:
            words.append(_mended(raw))
        except UnicodeError:
            row = first_row + pc.index(encoded.indices, index).as_py()
            raise InputError(
                f"Cannot decode {raw[:60]!r} in row {row:,} of {file}. Give its encoding with "
                "--encoding."
            ) from None
    return pa.array(words, pa.string()).take(encoded.indices)
