"""Checks that a cluster's workers can do the work, so that a fault is an error and not a hang."""

import uuid
from typing import TYPE_CHECKING, Any

from dcf.errors import ClusterError
from dcf.stages.sizing import Resources
from dcf.store.files import exists, redact, remove, write_file
from dcf.version import __version__

if TYPE_CHECKING:
    from distributed import Client


def worker_states(client: "Client") -> list[dict[str, Any]]:
    return list(client.scheduler_info(n_workers=-1).get("workers", {}).values())


def client_resources(client: "Client") -> Resources | None:
    """The most threads and the least memory of any worker; None without workers."""
    if not (workers := worker_states(client)):
        return None
    limits = [worker["memory_limit"] for worker in workers if worker["memory_limit"]]
    return Resources(len(workers), max(w["nthreads"] for w in workers), min(limits, default=None))


def no_workers(timeout: float) -> ClusterError:
    return ClusterError(
        f"The scheduler has had no workers for {timeout:g} s. Start some with `dask worker`, or "
        "raise --timeout if they are slow to come."
    )


def wait_for_workers(client: "Client", timeout: float) -> None:
    try:
        client.wait_for_workers(1, timeout=timeout)
    except TimeoutError:
        raise no_workers(timeout) from None


def check_software(client: "Client") -> None:
    """The scheduler and every worker must have this version of dcf."""

    def installed() -> str:  # Nested, so that it is sent whole to a process without dcf.
        try:
            import dcf

            return f"dcf {dcf.__version__}"
        except (ImportError, AttributeError) as error:
            return f"no working dcf ({error})"

    found = {f"The worker {address}": text for address, text in client.run(installed).items()}
    found["The scheduler"] = client.run_on_scheduler(installed)
    for who, text in found.items():
        if text != f"dcf {__version__}":
            raise ClusterError(
                f"{who} has {text}, and this is dcf {__version__}. Install it there."
            )


def _can_see(url: str) -> str:
    try:
        return "" if exists(url) else "it is not there"
    except Exception as error:  # Each file system has errors of its own.
        return str(error)


def check_sees(client: "Client", url: str, what: str) -> None:
    for address, fault in client.run(_can_see, url).items():
        if fault:
            raise ClusterError(
                redact(f"The worker {address} cannot see {what}: {fault}. Use a shared file ")
                + "system or an object store, and give the workers the same credentials."
            )


def check_shares(client: "Client", folder: str) -> None:
    """Every worker must see a file that this process has just written in `folder`."""
    probe = f"{folder}/probe-{uuid.uuid4().hex}"
    write_file(probe, b"")
    try:
        check_sees(client, probe, f"the store {folder}")
    finally:
        remove(probe)
