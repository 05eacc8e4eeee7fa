"""Which files of a folder or a package hold its heights. Masks, errors and previews are shipped beside them."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from coreg_dask.errors import InputError
from coreg_dask.imaging.heights import HeightTile
from coreg_dask.imaging.samples import spread_samples
from coreg_dask.io.rasters.labelled import is_zarr
from coreg_dask.io.storage import archives, gdal, locations, own_files

DEM_SUFFIXES = (".tif", ".tiff", ".hgt", ".img", ".asc", ".dt1", ".dt2", ".bil", ".vrt")
_OF_HEIGHTS = re.compile(r"d[etsg]m|dom|mn[ts]|elv|elev(ation)?|heights?|hgt|terrain|surface")
# The last word in the names of what Copernicus, TanDEM-X, ALOS, ASTER, ArcticDEM and gdaldem put beside a DEM.
_OF_OTHERS = re.compile(
    r"edm|flm|wbm|hem|wam|lsm|cov|com|amp|am2|ql|msk|stk|num|swb|count|mad|matchtag|browse|m(in|ax)date"
    r"|(bit|data)?mask|err(or)?|std(ev)?|(hill)?shade|hs|slope|aspect"
)
_MOST_APART = 30.0  # metres between two models of one place, of which one has the forest


def _is_our_orthoimage(path: str) -> bool:
    """`ortho` may have been told to write into the folder of DEM tiles."""
    tags, bands = gdal.read_header(path, lambda dataset: (dataset.tags(), dataset.descriptions))
    return own_files.FINGERPRINT_TAG in tags and bands != (own_files.HEIGHT_BAND,)


def _last_word(path: str) -> str:
    return str(re.split(r"[\W_]+", locations.stem(path).lower())[-1])


def candidate_files(paths: Sequence[str]) -> list[str]:
    """Return the rasters at or under the paths, but for those that a package names as something else."""
    found = []
    for path in map(locations.resolve, paths):
        if is_zarr(path) or not archives.is_container(path):
            found.append(path)
        else:
            names = (name for name in archives.list_files(path) if locations.suffix(name) in DEM_SUFFIXES)
            found += [name for name in names if not _is_our_orthoimage(name)]
    return [name for name in found if not _OF_OTHERS.fullmatch(_last_word(name))] or found


def _is_a_picture(tile: HeightTile) -> bool:
    bands = tile.source.bands
    return bands.dtype == "uint8" and bands.scalings[0] == (1, 0)


def _are_apart(first: HeightTile, second: HeightTile) -> bool:
    """Zero may be the fill of either."""
    one, other = (spread_samples(tile) for tile in (first, second))
    is_known = np.isfinite(one + other) & (one != 0) & (other != 0)
    return bool(is_known.any() and np.median(np.abs(one - other)[is_known]) > _MOST_APART)


def layers_of_heights(tiles: Mapping[str, HeightTile]) -> dict[str, HeightTile]:
    """Return the tiles that hold heights. Of several layers on one grid, those named so do; or else all must agree."""
    tiles = {path: tile for path, tile in tiles.items() if not _is_a_picture(tile)} or tiles
    named = {tile.grid for path, tile in tiles.items() if _OF_HEIGHTS.fullmatch(_last_word(path))}
    chosen = {
        path: tile for path, tile in tiles.items() if tile.grid not in named or _OF_HEIGHTS.fullmatch(_last_word(path))
    }
    for first, second in combinations(chosen, 2):
        if chosen[first].grid == chosen[second].grid and _are_apart(chosen[first], chosen[second]):
            raise InputError(
                f"{first} and {second} cover the same ground with other values, so one holds no heights in metres; "
                "give --dem only the one that does."
            )
    return chosen
