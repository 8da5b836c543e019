"""The bytes of a text file as text."""

import codecs
import re

import pyarrow as pa
import pyarrow.compute as pc

from dcf.core.errors import InputError
from dcf.core.labels import shorten
from dcf.ingest.formats.piece import Reading
from dcf.ingest.formats.sources import READABLE
from dcf.ingest.log import Remarks
from dcf.options.table import TableOptions

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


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


def decode_head(head: bytes, encoding: str | None, name: str) -> str:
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


def decode(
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


def warn_of_mending(file: str, row: int, text: str, remarks: Remarks) -> None:
    remarks.warn(
        f"Text that is not UTF-8 was read as Windows-1252, first {text!r} in row {row:,} of "
        f"{file}. Correct the row, or give --encoding, if that looks wrong."
    )
