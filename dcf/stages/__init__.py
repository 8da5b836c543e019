"""The stages of the method, as Dask graphs over blocks of units."""
