"""The image that others are matched to, with its pyramid, which is made once for all of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from coreg_dask.block.buildings import Buildings
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.warp import Warped
from coreg_dask.parallel.workspace import Workspace
from coreg_dask.settings import Settings
from coreg_dask.tiepoints.levels import search_reach
from coreg_dask.tiepoints.masks import open_mask, roof_mask
from coreg_dask.tiepoints.methods.table import METHODS
from coreg_dask.tiepoints.pyramids import Pyramid
from coreg_dask.tiepoints.statistics import matched_band

_ANCHOR = 128  # regions start on multiples of this, so that every lattice falls on the reference's
_MOST_MARGIN = 256  # around a footprint; further out, the correction could only be extrapolated


@dataclass(frozen=True)
class Reference:
    pyramid: Pyramid
    masks: tuple[Warped, ...]
    roofs: Warped | None = None


def region_of(footprint: Window, whole: Window) -> Window:
    """The part of the reference's grid on which an image is matched."""
    margin = min(search_reach((footprint & whole).shape), _MOST_MARGIN)
    return (footprint.grown(margin) & whole).coarser(_ANCHOR).finer(_ANCHOR) & whole


def searched_part(footprint: Window, whole: Window) -> Window:
    """Of an image's footprint: what a search from its region can reach."""
    return footprint & region_of(footprint, whole).grown(search_reach((footprint & whole).shape))


def one_band(workspace: Workspace, image: Warped, extent: Window, settings: Settings) -> Warped:
    gray, merge = matched_band(image.source), METHODS[settings.method].band_weights
    if gray.weights and merge:
        gray = replace(gray, weights=merge(workspace, image, extent, gray.weights))
    return replace(image, source=gray, resampling="lanczos")


def prepare_reference(
    workspace: Workspace,
    image: Warped,
    footprints: Sequence[Window],
    settings: Settings,
    buildings: Buildings | None = None,
    *,
    is_sensed_too: bool = False,
) -> Reference:
    """For the images that have these `footprints` on its grid. Any `buildings` are kept out of the matching.

    If it `is_sensed_too`, its one footprint is its own, and the pyramid covers that as far as any search can reach.
    """
    whole, masks = image.grid.window, tuple(open_mask(path, image.grid) for path in settings.mask)
    wanted = [region_of(footprint, whole) for footprint in footprints if (footprint & whole).area]
    gray = one_band(workspace, image, Window.bounding(wanted or [Window(0, 0, 1, 1)]), settings)
    extent = whole
    if is_sensed_too and wanted:
        wanted.append(searched_part(footprints[0], whole))
        extent = Window.bounding(wanted).coarser(_ANCHOR).finer(_ANCHOR)
    pyramid = Pyramid.of(workspace, gray, extent, wanted)
    return Reference(pyramid, masks, roof_mask(buildings) if buildings else None)
