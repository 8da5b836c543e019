"""Arrays in, arrays out. Nothing here knows Dask, xarray or paths."""
