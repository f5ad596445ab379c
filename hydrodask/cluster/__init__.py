"""Dask clusters: starting, joining and checking them. And starting MPI ranks from their tasks."""
