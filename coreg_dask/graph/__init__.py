"""Tile plans and Dask wiring."""
