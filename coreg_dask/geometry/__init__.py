"""Frozen values: grids, RPCs, displacement fields and tie points. Positions are (row, col)."""

from coreg_dask.geometry.arrays import Array, Box, Positions, Shape, Single, rms_length
from coreg_dask.geometry.crs import (
    FOOT,
    WGS84,
    check_transformation,
    checked_crs,
    convert,
    length_unit,
    parse_crs,
    same_crs,
    to_lonlat,
    utm_zone,
    wrap_longitude,
)
from coreg_dask.geometry.grid import (
    FEWEST_PIXELS,
    IDENTITY,
    PIXEL_AND_NEIGHBOURS,
    Grid,
    grid_as_text,
    grid_from_text,
    is_grid_text,
)
from coreg_dask.geometry.jit import compiled, compiled_in_place
from coreg_dask.geometry.polygons import Polygons
from coreg_dask.geometry.rpc import Rpc
from coreg_dask.geometry.tiepoints import LOW_SUPPORT, UNSEEN_SLOPE, Fit, HeldOut, Mesh, Status, TiePoints, Uncertainty
from coreg_dask.geometry.transforms import (
    Chained,
    Field,
    InverseField,
    Lattice,
    Linear,
    Regrid,
    Transform,
    interpolate,
    inverse_positions,
)
from coreg_dask.geometry.view_geometry import ViewGeometry
from coreg_dask.geometry.window import Window
