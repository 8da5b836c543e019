"""Checking an array's chunks without decoding them."""

from collections.abc import Mapping

from dcf.core.errors import InputError, StoreError
from dcf.store.arrays import CHECKSUM_BYTES, Place, StoredArray, is_intact
from dcf.store.faults import redact
from dcf.store.files import Entry, each, is_local, read_file

_REMOTE_CHECK_BYTES = 2**28
"""Larger remote arrays are only listed, not downloaded; a bad chunk then fails when it is read."""


def _sizes(array: StoredArray, files: Mapping[str, Entry]) -> dict[Place, int]:
    """The bytes of each chunk that is among `files`, the listing of the array's store."""
    name = array.url.rsplit("/", 1)[1]
    found = {place: files.get(f"{name}/{array.key(place)}") for place in array.places()}
    return {place: entry.size for place, entry in found.items() if entry}


def bad_chunks(
    array: StoredArray, files: Mapping[str, Entry], thorough: bool = True
) -> list[Place]:
    """The missing and corrupt chunks. Unless `thorough`, a local array is checked as if remote."""

    def is_good(place: Place) -> bool:
        return is_intact(read_file(f"{array.url}/{array.key(place)}") or b"")

    sizes = _sizes(array, files)
    good = set(sizes)
    if (thorough and is_local(array.url)) or sum(sizes.values()) <= _REMOTE_CHECK_BYTES:
        verdicts = zip(sizes, each(array.url, is_good, sizes), strict=True)
        good = {place for place, intact in verdicts if intact}
    return [place for place in array.places() if place not in good]


def chunk_checksums(array: StoredArray, files: Mapping[str, Entry]) -> bytes:
    """The stored checksums of the chunks: the content's fingerprint, without reading it."""
    sizes = _sizes(array, files)

    def checksum(place: Place) -> bytes:
        url = f"{array.url}/{array.key(place)}"
        if (size := sizes.get(place, 0)) <= CHECKSUM_BYTES:
            raise InputError(
                f"The chunk {redact(url)} is missing or empty. Repeat the command that wrote it."
            )
        # Not every store takes an offset from the end.
        end = read_file(url, size - CHECKSUM_BYTES, size)
        if end is None or len(end) != CHECKSUM_BYTES:
            raise StoreError(f"The end of {redact(url)} could not be read. Repeat the command.")
        return end

    return b"".join(each(array.url, checksum, array.places()))
