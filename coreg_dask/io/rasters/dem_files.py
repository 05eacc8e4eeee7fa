"""Which files of a folder or a package hold its heights. Masks, errors and previews are shipped beside them."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import numpy as np

from coreg_dask.errors import InputError
from coreg_dask.imaging.heights import HeightTile, Mosaic
from coreg_dask.imaging.samples import spread_samples
from coreg_dask.imaging.views import Cropped
from coreg_dask.io.rasters.labelled import is_zarr
from coreg_dask.io.storage import archives, gdal, locations, own_files

DEM_SUFFIXES = (".tif", ".tiff", ".hgt", ".img", ".asc", ".dt1", ".dt2", ".bil", ".vrt")
_OF_HEIGHTS = re.compile(r"d[etsg]m|dom|mn[ts]|elv|elev(ation)?|heights?|hgt|terrain|surface")
# The last word in the names of what Copernicus, TanDEM-X, ALOS, ASTER, ArcticDEM and gdaldem put beside a DEM.
_OF_OTHERS = re.compile(
    r"edm|flm|wbm|hem|wam|lsm|cov|com|amp|am2|ql|msk|stk|num|swb|count|mad|matchtag|browse|m(in|ax)date"
    r"|(bit|data)?mask|err(or)?|std(ev)?|(hill)?shade|hs|slope|aspect"
)
_NO_HEIGHTS = re.compile(r"(?<![a-z])(chm|nd[so]m|intensity|hillshade)(?![a-z])")  # anywhere in a name
_MOST_APART = 30.0  # metres between two models of one place, of which one has the forest
_LEAST_OVERLAP = 16  # cells; neighbouring tiles share a few


def _is_our_orthoimage(path: str) -> bool:
    """`ortho` may have been told to write into the folder of DEM tiles."""
    tags, bands = gdal.read_header(path, lambda dataset: (dataset.tags(), dataset.descriptions))
    return own_files.FINGERPRINT_TAG in tags and bands != (own_files.HEIGHT_BAND,)


def _last_word(path: str) -> str:
    return str(re.split(r"[\W_]+", locations.stem(path).lower())[-1])


def _is_named_otherwise(path: str) -> bool:
    return bool(_OF_OTHERS.fullmatch(_last_word(path)) or _NO_HEIGHTS.search(locations.stem(path).lower()))


def candidate_files(paths: Sequence[str]) -> list[str]:
    """Return the rasters at or under the paths, but for those that a package names as something else.

    A file that the user names is left out only beside another of its package, as a shell's `*` gives them.
    """
    found, named = [], set()
    for path in map(locations.resolve, paths):
        if is_zarr(path) or not archives.is_container(path):
            found.append(path)
            named.add(path)
        else:
            names = (name for name in archives.list_files(path) if locations.suffix(name) in DEM_SUFFIXES)
            found += [name for name in names if not _is_our_orthoimage(name)]
    package_of = {name: locations.stem(name).lower().removesuffix(_last_word(name)) for name in found}
    packages = {package_of[name] for name in found if not _is_named_otherwise(name)}
    kept = (
        name for name in found if not _is_named_otherwise(name) or (name in named and package_of[name] not in packages)
    )
    return list(kept) or found


def _is_a_picture(tile: HeightTile) -> bool:
    bands = tile.source.bands
    return bands.dtype == "uint8" and bands.scalings[0] == (1, 0)


def layers_of_heights(tiles: Mapping[str, HeightTile]) -> dict[str, HeightTile]:
    """Return the tiles that hold heights. Of several layers on one grid, those named so do."""
    tiles = {path: tile for path, tile in tiles.items() if not _is_a_picture(tile)} or tiles
    named = {tile.grid for path, tile in tiles.items() if _OF_HEIGHTS.fullmatch(_last_word(path))}
    return {
        path: tile for path, tile in tiles.items() if tile.grid not in named or _OF_HEIGHTS.fullmatch(_last_word(path))
    }


def check_agreement(paths: Sequence[str], mosaic: Mosaic) -> None:
    """Refuse a tile that differs from the earlier one that it overlaps most."""
    for later, extent in enumerate(mosaic.extents[1:], 1):
        overlaps = [extent & other & mosaic.grid.window for other in mosaic.extents[:later]]
        earlier = int(np.argmax([overlap.area for overlap in overlaps]))
        if min(overlaps[earlier].shape) < _LEAST_OVERLAP:
            continue
        one, other = (spread_samples(Cropped(mosaic.tiles[index], overlaps[earlier])) for index in (earlier, later))
        differences = np.abs(one - other)[np.isfinite(one + other)]
        if differences.size and (apart := float(np.median(differences))) > _MOST_APART:
            raise InputError(
                f"{paths[earlier]} and {paths[later]} cover the same ground and differ by {apart:,.0f} m, so one has "
                "another unit or datum, or holds no heights; convert it, or leave it out."
            )
