"""Work on Dask: passes over tiles, steps side by side, clusters and lazy arrays."""
