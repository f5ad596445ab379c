"""Zarr stores and result files."""
