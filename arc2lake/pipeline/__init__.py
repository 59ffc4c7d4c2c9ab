"""The jobs, as Dask tasks that each do their own I/O and can safely run twice."""
