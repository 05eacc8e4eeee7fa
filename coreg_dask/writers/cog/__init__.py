"""Cloud Optimized GeoTIFFs, written by many tasks at once."""
