"""Disks, buckets and archives, for Python and for GDAL."""
