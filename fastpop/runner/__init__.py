"""Takes a prepared run through its areas, on threads or Dask."""
