"""File formats that are written in parallel: COG, the Zarr stack, STAC items and GeoPackages."""
