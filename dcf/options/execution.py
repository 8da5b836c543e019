"""The options that decide where and how a run works, and leave its numbers alone."""

from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from dcf.options.base import Options


class ClusterOptions(Options):
    """Where it runs"""

    workers: int | None = Field(
        None, ge=1, description="Worker processes to start; by default one for each core."
    )
    memory_limit: int | None = Field(None, gt=0, description="Memory per worker, such as 2GB.")
    scheduler: str | None = Field(None, description="Address of a running Dask scheduler to use.")
    slurm: dict[str, Any] | None = Field(
        None, description="Start the workers as Slurm jobs, with these SLURMCluster arguments."
    )
    timeout: float = Field(
        20, gt=0, description="Seconds to wait for a scheduler, or with no worker, before failing."
    )
    overwrite: bool = Field(False, description="Replace what dcf wrote there from other input.")
    quiet: bool = Field(False, description="Show no progress.")

    @field_validator("memory_limit", mode="before")
    @classmethod
    def _read_size(cls, size: Any) -> Any:
        from dask.utils import parse_bytes

        return parse_bytes(size) if isinstance(size, str) else size

    @model_validator(mode="after")
    def _one_cluster(self) -> Self:
        if self.scheduler is not None and (self.workers is not None or self.slurm is not None):
            raise ValueError(
                "--scheduler names a cluster that is running, and --workers or [slurm] would "
                "start one. Leave one of the two out."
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
