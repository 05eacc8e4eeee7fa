"""Raster files, arrays and elevation models."""
