"""Chunks that are there and intact. zarr itself reads a missing chunk as fill values."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import google_crc32c
import zarr
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from dcf.errors import StoreError
from dcf.store.files import filesystem, is_local, redact, storage_options

_REMOTE_CHECK_BYTES = 2**28
"""Larger remote arrays are only listed, not downloaded; a bad chunk then fails when it is read."""


def with_checksum(content: bytes) -> bytes:
    return content + google_crc32c.value(content).to_bytes(4, "little")


def is_intact(content: bytes) -> bool:
    """Whether a chunk ends in the CRC-32C of the rest of it."""
    stored = int.from_bytes(content[-4:], "little")
    return len(content) > 4 and google_crc32c.value(content[:-4]) == stored


def plain_store(url: str, read_only: bool) -> Store:
    if is_local(url):
        return LocalStore(url, read_only=read_only)
    filesystem(url)  # Names the missing extra, if there is one.
    return FsspecStore.from_url(url, storage_options(url), read_only=read_only)


class CheckedStore(WrapperStore):
    """A read-only store in which a missing or corrupt chunk is an error that names its file."""

    def __init__(self, store: Store) -> None:
        super().__init__(store)

    def _check(self, key: str, content: Any, whole: bool) -> Any:
        if not key.startswith("c/") and "/c/" not in key:
            return content
        if content is None or (whole and not is_intact(content.to_bytes())):
            store: Any = self._store
            root = store.root if hasattr(store, "root") else store.fs.unstrip_protocol(store.path)
            place = redact(f"{root}/{key}")
            fault = "missing" if content is None else "corrupt"
            raise StoreError(
                f"The chunk {place} is {fault}. Delete it if it is there, and repeat the command "
                "that wrote the store to have it made again."
            )
        return content

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        content = await self._store.get(key, prototype, byte_range)
        return self._check(key, content, byte_range is None)

    def get_sync(self, key: str, *, prototype: Any = None, byte_range: Any = None) -> Any:
        """The path that later versions of zarr may take."""
        content = self._store.get_sync(key, prototype=prototype, byte_range=byte_range)  # type: ignore[attr-defined]
        return self._check(key, content, byte_range is None)


def checked_store(url: str) -> Store:
    return CheckedStore(plain_store(url, read_only=True))


def _chunk_paths(url: str, array: zarr.Array) -> dict[tuple[int, ...], str]:
    _, root = filesystem(url)
    counts = (-(-size // chunk) for size, chunk in zip(array.shape, array.chunks, strict=True))
    places = itertools.product(*map(range, counts))
    return {place: "/".join([root, "c", *map(str, place)]) for place in places}


def bad_chunks(url: str, array: zarr.Array) -> list[tuple[int, ...]]:
    """The grid positions of the missing and corrupt chunks of the array at `url`."""
    fs, root = filesystem(url)
    paths, files = _chunk_paths(url, array), fs.find(root, detail=True)
    present = [path for path in paths.values() if path in files]
    if is_local(url) or sum(files[path]["size"] for path in present) <= _REMOTE_CHECK_BYTES:
        with ThreadPoolExecutor(4) as pool:
            intact = list(pool.map(lambda path: is_intact(fs.cat_file(path)), present))
        present = list(itertools.compress(present, intact))
    good = set(present)
    return [place for place, path in paths.items() if path not in good]


def chunk_checksums(url: str, array: zarr.Array) -> bytes:
    """The stored checksums of an array's chunks: its content's fingerprint, without reading it."""
    fs, _ = filesystem(url)
    paths = list(_chunk_paths(url, array).values())
    ends = fs.cat_ranges(paths, [-4] * len(paths), [None] * len(paths))
    return b"".join(end if isinstance(end, bytes) else b"" for end in ends)
