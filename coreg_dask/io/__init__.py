"""Scenes, RPC files, maps, heights, Zarr and COG."""
