"""The options that decide where and how a run works, and leave its numbers alone."""

import os
from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from dcf.options.base import Options

CONNECT_SECONDS = 20
START_SECONDS = 120
QUEUE_SECONDS = 24 * 3600
TLS_OPTIONS = ("tls_ca_file", "tls_cert", "tls_key")


class ClusterOptions(Options):
    """Where it runs"""

    workers: int | None = Field(
        None, ge=1, description="Worker processes to start; by default every core is used."
    )
    memory_limit: int | None = Field(None, gt=0, description="Memory per worker, such as 2GB.")
    scheduler: str | None = Field(None, description="Address of a running Dask scheduler to use.")
    tls_ca_file: str | None = Field(None, description="For a tls:// scheduler: the CA's PEM file.")
    tls_cert: str | None = Field(None, description="This client's certificate, as a PEM file.")
    tls_key: str | None = Field(None, description="Its private key, unless that file holds it too.")
    slurm: dict[str, Any] | None = Field(
        None, description="Start the workers as Slurm jobs, with these SLURMCluster arguments."
    )
    timeout: float | None = Field(
        None,
        gt=0,
        allow_inf_nan=False,
        description=f"Seconds to wait for a scheduler or a worker; by default {CONNECT_SECONDS}, "
        f"{START_SECONDS} for workers that dcf starts, and a day in Slurm's queue.",
    )
    overwrite: bool = Field(False, description="Replace what dcf wrote there from other input.")
    quiet: bool = Field(False, description="Show no progress.")

    @field_validator("memory_limit", mode="before")
    @classmethod
    def _read_size(cls, size: Any) -> Any:
        from dask.utils import parse_bytes

        return parse_bytes(size) if isinstance(size, str) else size

    @field_validator(*TLS_OPTIONS, mode="before")
    @classmethod
    def _find_file(cls, file: Any) -> Any:
        if not isinstance(file, str | os.PathLike):
            return file
        if not os.path.isfile(path := os.path.expanduser(file)):
            raise ValueError("there is no such file")
        return path

    @model_validator(mode="after")
    def _one_cluster(self) -> Self:
        if self.scheduler is not None and (self.workers is not None or self.slurm is not None):
            raise ValueError(
                "--scheduler names a cluster that is running, and --workers or [slurm] would "
                "start one. Leave one of the two out."
            )
        secured = (self.scheduler or "").startswith(("tls://", "wss://"))
        if not secured and any(getattr(self, name) for name in TLS_OPTIONS):
            raise ValueError(
                "The --tls options need a --scheduler address that starts with tls://."
            )
        return self


class BlockOptions(Options):
    """Blocks"""

    block_units: int | None = Field(
        None, ge=1, description="Units per task; by default it follows from the workers' memory."
    )


class ExecutionOptions(BlockOptions, ClusterOptions):
    """Where and how it runs"""

    save_distances: bool = Field(False, description="Also store all pairwise distances.")
    dry_run: bool = Field(False, description="Print the plan and its projected cost, and stop.")
