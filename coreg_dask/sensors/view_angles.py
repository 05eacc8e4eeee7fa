"""Stated view angles, checked against each other and against the RPC. They choose the reference and the pairs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from coreg_dask.sensors.scene import Scene

_ORBIT_RADIUS, _HIGHEST_ORBIT = 1.1, 1.15  # in radii of the Earth: 640 km, and 950 km
_ROUNDING_DEGREES = 1.5
_ALONG_A_STRIP_DEGREES = 5.0  # metadata has the view of one place, and an agile satellite turns while it scans


def _incidence_from(off_nadir: float, orbit_radius: float) -> float:
    return float(np.degrees(np.arcsin(min(orbit_radius * np.sin(np.radians(off_nadir)), 1))))


def checked_incidence(incidence: float | None, off_nadir: float | None) -> float | None:
    """Return an incidence that suits the off-nadir angle. Maxar's items give the elevation under its name."""
    if off_nadir is None:
        return incidence
    least, most = (
        abs(off_nadir) - _ROUNDING_DEGREES,
        _incidence_from(abs(off_nadir), _HIGHEST_ORBIT) + _ROUNDING_DEGREES,
    )
    readings = () if incidence is None else (abs(incidence), round(90 - incidence, 6))
    return next((angle for angle in readings if least <= angle <= most), _incidence_from(abs(off_nadir), _ORBIT_RADIUS))


def _direction(incidence: float, azimuth: float) -> complex:
    return complex(incidence * np.exp(1j * np.radians(azimuth)))


def with_checked_angles(scene: Scene) -> Scene:
    """Return the scene without stated angles that its RPC contradicts."""
    if scene.incidence is None or not scene.rpc or scene.parts[0].crop.is_unknown:
        return scene
    incidence, azimuth = scene.rpc.view_angles(scene.image.grid.window.centre)
    stated = _direction(scene.incidence, azimuth if scene.azimuth is None else scene.azimuth)
    if abs(stated - _direction(incidence, azimuth)) <= _ALONG_A_STRIP_DEGREES:
        return scene
    note = f"Its metadata contradicts its RPC, which looks from {azimuth:.0f}° at an incidence of {incidence:.0f}°."
    return replace(scene, incidence=None, azimuth=None, notes=(*scene.notes, note))
