"""Plans and the Dask tasks that carry them out, clusters, stored results and the folder's lock."""
