"""Time series in xarray: fit a correction to a cube, and apply it lazily."""
