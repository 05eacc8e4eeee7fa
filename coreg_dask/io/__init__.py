"""Rasters, vector maps and point tables, and the storage that holds them."""
