"""One run at a time in an output folder, with no lock left behind by a run that died.

A lease decides. On a disk a file lock comes first, for its answer is immediate; but under Lustre's
`localflock` or NFS's `local_lock` it holds on one node only, so it never decides alone.
"""

import errno
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from dcf.core.errors import InputError, StoreError
from dcf.store.files import (
    WORK_FOLDER,
    children,
    create_file,
    is_local,
    read_json,
    redact,
    remove,
    remove_partial_files,
    write_file,
)

BEAT_SECONDS = 2.0
LEASE_SECONDS = 20.0
"""Ten renewals, so that a slow store or a busy machine does not cost a run its folder."""
_PROBE_SECONDS = 0.3
"""Long enough to outlast `is_locked`, which takes the lock for an instant to test it."""


def _busy(folder: str) -> InputError:
    return InputError(
        f"Another run is working in {redact(folder)} and holds its lock. Wait for it to end "
        "(`dcf status` shows how far it is), or use another --out."
    )


def _try_file_lock(descriptor: int, shared: bool = False) -> bool | None:
    """Whether the kernel gave us the lock; None if this file system has no such locks."""
    try:
        import fcntl

        fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except ImportError:
        return None
    except OSError as error:
        return False if error.errno in (errno.EAGAIN, errno.EACCES) else None
    return True


class Lease:
    """A lock for any storage: numbered files, of which the highest rules while it is renewed.

    Taking over from a dead run means creating the next number, which only one rival can do.
    Death is seen from the file standing still, so the machines' clocks need not agree.
    """

    def __init__(self, folder: str, home: str | None = None) -> None:
        self.folder, self.home = folder, home or f"{folder}/{WORK_FOLDER}"
        self.number, self.lost = 0, False
        self._token, self._renewed, self._renewing = uuid.uuid4().hex, 0.0, threading.Lock()

    def _url(self, number: int) -> str:
        return f"{self.home}/lease-{number}"

    def latest(self) -> tuple[int, dict[str, Any] | None]:
        numbers = [name.removeprefix("lease-") for name in children(self.home)]
        number = max((int(text) for text in numbers if text.isdigit()), default=0)
        return number, read_json(self._url(number)) if number else None

    def _identity(self) -> bytes:
        who = {"host": socket.gethostname(), "pid": os.getpid(), "token": self._token}
        return json.dumps({**who, "beat": time.time()}).encode()

    @staticmethod
    def is_known_dead(holder: dict[str, Any] | None) -> bool:
        if not holder or holder.get("host") != socket.gethostname():
            return False
        try:
            return bool(psutil.Process(holder["pid"]).status() == psutil.STATUS_ZOMBIE)
        except psutil.NoSuchProcess:
            return True

    def acquire(self, has_file_lock: bool = False) -> None:
        number, holder = first = self.latest()
        wait = LEASE_SECONDS
        if self.is_known_dead(holder):
            # Containers share host names but not process ids; only the file lock rules them out.
            wait = 0 if has_file_lock else 2 * BEAT_SECONDS
        deadline = time.monotonic() + wait
        while number and time.monotonic() < deadline:
            time.sleep(BEAT_SECONDS / 4)
            if (current := self.latest()) != first:
                if current[0]:
                    raise _busy(self.folder)
                number = 0
        self.number = number + 1
        try:
            create_file(self._url(self.number), self._identity())
        except FileExistsError:
            raise _busy(self.folder) from None
        except OSError as error:
            if "conflict" in str(error).lower():  # S3's answer to two creations at once.
                raise _busy(self.folder) from None
            raise
        self._renewed = time.time()
        if number:
            remove(self._url(number))
            remove_partial_files(self.home, "lease-*")

    def _is_ours(self) -> bool:
        """Numbers start again once a folder is free, so the number alone does not tell."""
        return (self.latest()[1] or {}).get("token") == self._token

    def _renew(self) -> None:
        with self._renewing:
            began = time.time()
            self.lost = self.lost or not self._is_ours()
            if not self.lost:
                write_file(self._url(self.number), self._identity())
                self._renewed = began

    def _keep(self, stop: threading.Event) -> None:
        while not self.lost and not stop.wait(BEAT_SECONDS):
            with suppress(Exception):  # `check` reports a store that goes on failing.
                self._renew()

    def check(self) -> None:
        # After a stall, the run may wake before the thread that renews the lease.
        if time.time() - self._renewed > LEASE_SECONDS / 2:
            self._renew()
        if self.lost:
            raise StoreError(f"Another run took over {redact(self.folder)} while this one stalled.")

    @contextmanager
    def held(self, has_file_lock: bool) -> Iterator[None]:
        self.acquire(has_file_lock)
        stop = threading.Event()
        renewer = threading.Thread(target=self._keep, args=(stop,), daemon=True)
        renewer.start()
        try:
            yield
        finally:
            stop.set()
            renewer.join()
            with suppress(Exception):  # A lease that stays runs out.
                if self._is_ours():
                    remove(self._url(self.number))


@contextmanager
def _lock_file(folder: str, home: Path) -> Iterator[int]:
    """The lock file's descriptor. If the run writes nothing else, no trace of it stays."""
    made = [path for path in home.parents if not path.exists()]
    try:
        home.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(home / "lock", os.O_RDWR | os.O_CREAT, 0o666)
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot write to --out {folder}: {error.strerror}.") from None
    try:
        yield descriptor
    finally:
        unused = not Path(folder, "run.json").exists() and os.fstat(descriptor).st_nlink
        if unused and _try_file_lock(descriptor) is not False:
            with suppress(OSError):
                (home / "lock").unlink()
                for path in (home, *made):
                    path.rmdir()
        os.close(descriptor)


def _take_file_lock(folder: str, descriptor: int) -> bool:
    """False if this file system has no locks."""
    if (taken := _try_file_lock(descriptor)) is False:
        time.sleep(_PROBE_SECONDS)
        if not (taken := _try_file_lock(descriptor)):
            raise _busy(folder)
    # A holder that wrote nothing has unlinked the file, and a third run could lock a new one.
    if taken and not os.fstat(descriptor).st_nlink:
        raise _busy(folder)
    return bool(taken)


@contextmanager
def locked(folder: str, home: str | None = None) -> Iterator[Callable[[], None]]:
    """Hold the folder, through files in `home`. The value raises if the hold has been lost."""
    lease = Lease(folder, home)
    with ExitStack() as stack:
        has_file_lock = is_local(folder) and _take_file_lock(
            folder, stack.enter_context(_lock_file(folder, Path(lease.home)))
        )
        stack.enter_context(lease.held(has_file_lock))
        yield lease.check


def is_locked(folder: str) -> bool:
    """Whether a live run holds the folder."""
    if is_local(folder):
        with suppress(OSError), open(Path(folder, WORK_FOLDER, "lock"), "rb") as file:
            if _try_file_lock(file.fileno(), shared=True) is False:
                return True
    _, holder = Lease(folder).latest()
    fresh = holder is not None and time.time() - holder["beat"] < LEASE_SECONDS
    return fresh and not Lease.is_known_dead(holder)
