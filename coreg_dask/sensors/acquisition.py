"""Acquisition time and geometry: times from metadata and names, and view angles checked for consistency."""

import re
from dataclasses import replace
from datetime import datetime

import numpy as np

from coreg_dask.imaging.bands import Tags
from coreg_dask.sensors.scene import Scene

_STAMP = re.compile(r"(?<!\d)((?:19|20)\d\d)([-:]?)(\d\d)\2(\d\d)(?:[T _]?(\d\d):?(\d\d):?(\d\d)\d?)?(?!\d)")
_DATE_TAGS = ("ACQUISITIONDATETIME", "ACQUISITION_DATE", "NITF_IDATIM")
_PLACEHOLDER = "20021216151629"  # what GDAL writes into a NITF that it is given no date for
_ORBIT_RADIUS = 1.1  # in Earth radii: an altitude of 640 km
_HIGHEST_ORBIT = 1.15  # 950 km
_ROUNDING_DEGREES = 1.5
_ALONG_A_STRIP_DEGREES = 5.0  # metadata has the view of one place, and an agile satellite turns while it scans


def date_of(tags: Tags, *names: str) -> datetime | None:
    """Return the acquisition time from a raster's tags, or else from the first name that has one."""
    stated = dict(tags)
    return find_date(*(stated.get(key) for key in _DATE_TAGS if stated.get(key) != _PLACEHOLDER), *names)


def find_date(*texts: str | None) -> datetime | None:
    """Return the first valid year-month-day in the texts, with its time if it has one."""
    for text in texts:
        for match in _STAMP.finditer(text or ""):
            year, _, *rest = match.groups()
            month, day, hour, minute, second = (int(part or 0) for part in rest)
            try:
                return datetime(int(year), month, day, hour, minute, second)
            except ValueError:
                continue
    return None


def _incidence_from(off_nadir: float, orbit_radius: float) -> float:
    return float(np.degrees(np.arcsin(min(orbit_radius * np.sin(np.radians(off_nadir)), 1))))


def checked_incidence(incidence: float | None, off_nadir: float | None) -> float | None:
    """Return an incidence that suits the off-nadir angle. Maxar's items give the elevation under its name."""
    if off_nadir is None:
        return incidence
    low = abs(off_nadir) - _ROUNDING_DEGREES
    high = _incidence_from(abs(off_nadir), _HIGHEST_ORBIT) + _ROUNDING_DEGREES
    candidates = () if incidence is None else (abs(incidence), round(90 - incidence, 6))
    return next((angle for angle in candidates if low <= angle <= high), _incidence_from(abs(off_nadir), _ORBIT_RADIUS))


def _direction(incidence: float, azimuth: float) -> complex:
    return complex(incidence * np.exp(1j * np.radians(azimuth)))


def with_checked_angles(scene: Scene) -> Scene:
    """Return the scene without its stated view angles if its RPC contradicts them."""
    if scene.incidence is None or not scene.rpc or scene.parts[0].crop.is_unknown:
        return scene
    incidence, azimuth = scene.rpc.view_angles(scene.image.grid.window.centre)
    stated = _direction(scene.incidence, azimuth if scene.azimuth is None else scene.azimuth)
    if abs(stated - _direction(incidence, azimuth)) <= _ALONG_A_STRIP_DEGREES:
        return scene
    note = f"Its metadata contradicts its RPC, which looks from {azimuth:.0f}° at an incidence of {incidence:.0f}°."
    return replace(scene, incidence=None, azimuth=None, notes=(*scene.notes, note))
