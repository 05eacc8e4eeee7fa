"""Small pictures of a pair before and after its adjustment."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from coreg_dask.adjustment.adjustment import Adjustment
from coreg_dask.control.camera import Camera
from coreg_dask.geometry import Array, Field, Grid, Linear, Positions, Window
from coreg_dask.imaging.band_weights import gray_of
from coreg_dask.imaging.edges import NoiseThresholds, edge_magnitude
from coreg_dask.imaging.raster import InMemory, Raster
from coreg_dask.imaging.samples import chip_at, to_bytes
from coreg_dask.imaging.views import Gray, Selected
from coreg_dask.imaging.warp import Warped
from coreg_dask.report.pictures import SKY, backdrop, tinted
from coreg_dask.surface.roofs import Roofs
from coreg_dask.tiepoints.observations import CloudPictures, Observations

_CHIP_SIDE = 320  # three of them fit across the report, pixel for pixel


@dataclass(frozen=True, eq=False)
class Previews:
    """Small pictures of the adjustment's region. Positions count from its corner."""

    REVISION: ClassVar[int] = 1

    thumbnail: Array
    registration_noise: Array  # before and after
    chips: Array  # (place, reference / before / after, row, col)
    chip_centres: Positions
    clouds: CloudPictures | None


@dataclass(frozen=True)
class Aligned:
    """All that the figures of a pair are drawn from."""

    adjustment: Adjustment
    previews: Previews


@dataclass(frozen=True, eq=False)
class TruePreview:
    """One place of a scene in the plain and the true orthoimage, as bytes with zero for nodata."""

    REVISION: ClassVar[int] = 1

    plain: Array
    true: Array
    centre: Positions

    @property
    def pictures(self) -> list[Array]:
        """The two as RGB pictures, with occluded ground in blue."""
        return [backdrop(self.plain), tinted(backdrop(self.true), (self.true == 0) & (self.plain > 0), SKY)]

    @classmethod
    def of(cls, plain: Warped, true: Raster, place: Positions) -> TruePreview:
        """Cut the preview around a place. The bands of `true` begin with those of `plain`."""
        window = chip_at(place, plain.grid.window, _CHIP_SIDE)
        weights = gray_of(plain.source).weights if len(plain.bands) > 1 else None
        views = plain, Selected(true, tuple(range(len(plain.bands))))
        both = to_bytes(np.array([Gray(view, weights).read(window)[0] for view in views]))  # stretched alike
        return cls(both[0], both[1], window.centre)


# What a figure shows. An Adjustment alone is the reference's own.
Subject = Camera | Aligned | Adjustment | Roofs | TruePreview


def _places(adjustment: Adjustment) -> Positions:
    """Return two well-supported places far apart, then that of the largest held-out residual."""
    kept = adjustment.points[adjustment.points.kept]
    if not len(kept):  # every match is off-terrain
        return adjustment.region.centre[:, None]
    good = kept.reference[:, kept.score >= np.median(kept.score)]
    targets = np.quantile(good, [0.3, 0.7], axis=1)
    typical = [good[:, np.hypot(*(good.T - target).T).argmin()] for target in targets]
    held_out = adjustment.held_out
    worst = [held_out.positions[:, np.hypot(*held_out.residuals).argmax()]] if held_out.count else []
    return np.transpose(typical + worst)


def _registration_noise(observed: Observations, fields: tuple[Field | None, Field]) -> Array:
    overviews = observed.overviews
    grid = Grid(overviews.sensed.shape)
    up = Linear.shift(*observed.region.origin) @ Linear.from_level(overviews.factor)
    before = overviews.reference[None], overviews.sensed[None]
    after = (
        Warped(InMemory.of(image), grid, (up, field, up.inverse()), spacing=8).read(grid.window) if field else image
        for image, field in zip(before, fields, strict=True)
    )
    edges = [[edge_magnitude(image) for image in images] for images in (before, after)]
    thresholds = NoiseThresholds.estimate(*edges[0])
    return np.stack([thresholds.noise(*both) for both in edges])


def make_previews(
    reference: Warped,
    sensed: Warped,
    observed: Observations,
    adjustment: Adjustment,
    reference_field: Field | None = None,
) -> Previews:
    """Make a pair's previews from its images on the job's grid, as matched. The first may have a correction too."""
    overviews = observed.overviews
    region = adjustment.region
    reference = replace(reference, source=Gray(reference.source, overviews.reference_weights))
    reference = reference.through(reference_field) if reference_field else reference
    sensed = replace(sensed, source=Gray(sensed.source, overviews.sensed_weights))
    views = [view.cropped(region) for view in (reference, sensed, sensed.through(adjustment.field))]
    side = min(_CHIP_SIDE, max(min(region.shape), 64))
    whole = Window(0, 0, *region.shape)
    windows = [chip_at(place - region.origin, whole, side) for place in _places(adjustment).T]
    return Previews(
        thumbnail=to_bytes(overviews.reference),
        registration_noise=_registration_noise(observed, (reference_field, adjustment.field)),
        chips=np.array([[to_bytes(view.read(window)[0]) for view in views] for window in windows]),
        chip_centres=np.transpose([window.centre for window in windows]),
        clouds=observed.clouds.pictures,
    )
