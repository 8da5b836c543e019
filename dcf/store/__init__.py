"""Everything that touches zarr and fsspec."""
