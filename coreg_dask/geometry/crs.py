"""Coordinate reference systems, held as text so that they hash, pickle and compare cheaply."""

import re
from contextlib import suppress
from functools import lru_cache

import numpy as np
from pyproj import CRS, Geod, Transformer
from pyproj.exceptions import CRSError, ProjError

from coreg_dask.errors import InputError
from coreg_dask.geometry.arrays import Array

WGS84 = "EPSG:4326"
FOOT = 0.3048
_EQUATOR_RADIUS = 6378137.0  # of WGS 84 and GRS 80
_MODIS_RADIUS = 6371007.181  # of a sphere on which WGS 84's latitudes are used as they are


@lru_cache(maxsize=64)
def parse_crs(crs: str) -> CRS:
    return CRS.from_user_input(crs)


def checked_crs(text: str, origin: str) -> str:
    try:
        return str(CRS.from_user_input(text).to_wkt())
    except CRSError as error:
        raise InputError(
            f"{origin}: '{text[:60]}' is not a known CRS; write it as EPSG:5186, WKT or PROJ text."
        ) from error


@lru_cache(maxsize=64)
def same_crs(first: str | None, second: str | None) -> bool:
    if first is None or second is None or first == second:
        return first == second
    return parse_crs(first).to_2d().equals(parse_crs(second).to_2d(), ignore_axis_order=True)


@lru_cache(maxsize=64)
def _transformer(source: str, target: str) -> Transformer:
    first = parse_crs(source).to_2d()
    second = parse_crs(target).to_2d()
    try:
        return Transformer.from_crs(first, second, always_xy=True)
    except ProjError as error:
        raise InputError(
            f"No way leads from the CRS '{first.name}' to '{second.name}'; check the CRS of each input."
        ) from error


@lru_cache(maxsize=64)
def is_on_earth(crs: str | None) -> bool:
    """Whether a CRS can be related to WGS 84. A building site's own grid cannot, nor can a map of Mars."""
    if crs is None or parse_crs(crs).is_engineering:
        return False
    try:
        _transformer(crs, WGS84)
    except InputError:
        return False
    return True


def convert(xy: Array, source: str | None, target: str | None) -> Array:
    """Move (2, ...) x and y between CRSs; NaN where that is impossible. No CRS means no change."""
    if source is None or target is None or same_crs(source, target):
        return np.asarray(xy, float)
    moved = np.array(_transformer(source, target).transform(xy[0], xy[1]))
    return np.where(np.isfinite(moved), moved, np.nan)


def length_unit(crs: str) -> float:
    """Return the metres in a unit of a projected CRS, and 1 for any other."""
    system = parse_crs(crs)
    return float(system.axis_info[0].unit_conversion_factor) if system.is_projected else 1.0


def _is_geocentric(crs: str) -> bool:
    """Whether its datum lies within two metres of WGS 84, even if PROJ knows no way between them, as for CGCS2000."""
    system = parse_crs(crs)
    ellipsoid = system.ellipsoid
    datum = system.geodetic_crs and system.geodetic_crs.datum
    if ellipsoid is None or datum is None:
        return False
    if abs(ellipsoid.semi_major_metre - _MODIS_RADIUS) < 0.01:
        return True
    if abs(ellipsoid.semi_major_metre - _EQUATOR_RADIUS) > 0.01 or not ellipsoid.inverse_flattening:
        return False
    # Greece and Israel have local datums on GRS 80, so that ellipsoid alone proves nothing.
    return bool(re.search(r"wgs|itrf|terrestrial|20[0-4]\d", f"{ellipsoid.name} {datum.name}", re.IGNORECASE))


def check_transformation(xy: Array, source: str | None, target: str | None, origin: str) -> None:
    """Refuse a change of datum that PROJ could only ignore at these (2, ...) points, which puts them far off."""
    if source is None or target is None or same_crs(source, target) or not xy.size:
        return
    transformer = _transformer(source, target)
    if transformer.description.startswith("unavailable"):  # it has several, each for an area of its own
        transformer.transform(*np.nanmedian(xy.reshape(2, -1), axis=1))
        with suppress(ProjError):
            transformer = transformer.get_last_used_operation()
    if "ballpark" in transformer.description.lower() and not (_is_geocentric(source) and _is_geocentric(target)):
        raise InputError(
            f"{origin}: no transformation is known from the datum of '{parse_crs(source).name}' to that of "
            f"'{parse_crs(target).name}', and ignoring it could cost hundreds of metres; "
            "give the CRS by its EPSG code, or with +towgs84."
        )


def to_lonlat(xy: Array, source: str, via: str | None, origin: str) -> Array:
    """Return WGS 84 coordinates that lead back to the right place in the CRS `via`.

    Two datums may each count as equal to WGS 84 and yet lie metres apart, as GDA94 and GDA2020 do.
    """
    check_transformation(xy, source, via or WGS84, origin)
    return convert(convert(xy, source, via), via or source, WGS84)


def wrap_longitude(longitude: Array, centre: float) -> Array:
    """Return the same meridians, within 180° of `centre`, so that nothing jumps at the date line."""
    return longitude - 360 * np.round((longitude - centre) / 360)


def utm_zone(longitude: float, latitude: float) -> str:
    """Return the local UTM zone, or the polar stereographic CRS beyond UTM's latitudes."""
    if latitude > 84 or latitude < -80:
        return "EPSG:5041" if latitude > 0 else "EPSG:5042"
    return f"EPSG:{(32601 if latitude >= 0 else 32701) + int((longitude + 180) % 360 // 6)}"


def ground_step(start: Array, end: Array) -> tuple[float, float]:
    """Return the azimuth in degrees and the distance in metres between two (longitude, latitude) points."""
    azimuth, _, distance = Geod(ellps="WGS84").inv(start[0], start[1], end[0], end[1])
    return float(azimuth % 360), float(distance)


def pixel_metres(corners: Array) -> float:
    """Return the GSD, as the side of a square of a pixel's area, from (lon, lat) of it and its two next neighbours."""
    (first, down), (second, across) = (ground_step(corners[:, 0], corners[:, i]) for i in (1, 2))
    return float(np.sqrt(down * across * abs(np.sin(np.radians(first - second)))))
