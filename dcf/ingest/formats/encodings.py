"""The bytes of a text file as text."""

import codecs
import re
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from dcf.errors import InputError
from dcf.ingest.formats.piece import Reading
from dcf.ingest.formats.signatures import READABLE
from dcf.ingest.values.text import to_numpy
from dcf.labels import shorten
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


def decode(array: pa.Array, file: str, first_row: int, reading: Reading) -> pa.Array:
    """Bytes as text. The first byte that is not UTF-8 may come anywhere in a file."""
    with suppress(pa.ArrowInvalid):
        return array.cast(pa.string())
    encoded = pc.dictionary_encode(array)

    def place(index: int) -> str:
        return f"row {first_row + np.argmax(to_numpy(encoded.indices) == index):,} of {file}"

    words = []
    for index, raw in enumerate(encoded.dictionary.to_pylist()):
        try:
            words.append(_mended(raw))
        except UnicodeError:
            raise InputError(
                f"Cannot decode {raw[:60]!r} in {place(index)}. Give its encoding with --encoding."
            ) from None
        if not reading.warned_of_encoding and words[-1].encode() != raw:
            reading.warned_of_encoding = True
            reading.remarks.warn(
                f"Text that is not UTF-8 was read as Windows-1252, first {shorten(words[-1])!r} "
                f"in {place(index)}. Correct the row, or give --encoding, if that looks wrong."
            )
    return pa.array(words, pa.string()).take(encoded.indices)
