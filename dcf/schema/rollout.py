"""The variables of population.zarr that only a rollout has."""

from dcf.schema.base import Declared

ROLLOUT: dict[str, Declared] = {}
