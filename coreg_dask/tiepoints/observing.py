"""Observe one image against the reference, in the same way for every method: prepare, mask and match."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from coreg_dask.block.buildings import Buildings
from coreg_dask.block.placement import ANCHOR, MOST_MARGIN, Placed
from coreg_dask.errors import RegistrationError
from coreg_dask.fitting.areas import Area
from coreg_dask.fitting.models import fit_model
from coreg_dask.geometry import PIXEL_AND_NEIGHBOURS, Array, TiePoints, Window
from coreg_dask.imaging.raster import read_band
from coreg_dask.imaging.warp import Warped
from coreg_dask.matching.weak_pairs import WholeFit
from coreg_dask.parallel.passes import map_tiles, together
from coreg_dask.parallel.workspace import Workspace
from coreg_dask.settings import CloudMode, Settings
from coreg_dask.tiepoints.cells import Cells, measure
from coreg_dask.tiepoints.clouds import remove_clouds
from coreg_dask.tiepoints.coarse_search import no_agreement
from coreg_dask.tiepoints.ladder import Ladder
from coreg_dask.tiepoints.levels import OVERVIEW_FACTOR, Level, level_for, search_reach
from coreg_dask.tiepoints.masks import open_mask, roof_mask
from coreg_dask.tiepoints.methods.ground import match as match_ground
from coreg_dask.tiepoints.methods.stereo import match as match_stereo
from coreg_dask.tiepoints.methods.table import METHODS
from coreg_dask.tiepoints.observations import Matches, Observations, Overviews
from coreg_dask.tiepoints.pair import Layer, Pair, Pyramid
from coreg_dask.tiepoints.statistics import matched_band, sample_scene
from coreg_dask.tiepoints.stereo_pass import Stereo
from coreg_dask.tiepoints.subsampling import Subsampling

NO_OVERLAP = "it does not overlap the reference; check the georeferencing of both"
_CHECK_AREA = 400**2  # some 600 cells: enough to check a field, at a small part of the cost of any method
_THUMBNAIL_AREA = 800**2  # more than a figure of the report can show


@dataclass(frozen=True)
class Reference:
    """The first image of any pair. It is matched within its `window` of the grid."""

    window: Window
    pyramid: Pyramid
    masks: tuple[Warped, ...]
    roofs: Warped | None = None


@dataclass(frozen=True, eq=False)
class Orthoimages:
    """Asks for the ground that lies still. `parallax` is in pixels for each metre, if view angles are stated."""

    parallax: Array | None = None


@dataclass(frozen=True, eq=False)
class _Found:
    """Those fields of `Observations` that depend on the method."""

    cells: Cells
    matches: Matches | None = None
    subsampling: Subsampling | None = None
    moved: list[Area] | None = None
    parallax: Array | None = None
    whole: WholeFit | None = None


def region_of(footprint: Window, whole: Window) -> Window:
    """Return the part of the reference's grid on which an image is matched."""
    margin = min(search_reach((footprint & whole).shape), MOST_MARGIN)
    return (footprint.grown(margin) & whole).anchored(ANCHOR) & whole


def searched_part(footprint: Window, whole: Window) -> Window:
    """Return the part of an image's footprint that a search from its region can reach."""
    return footprint & region_of(footprint, whole).grown(search_reach((footprint & whole).shape))


def one_band(workspace: Workspace, image: Warped, extent: Window, settings: Settings) -> Warped:
    gray = matched_band(image.source)
    merge = METHODS[settings.method].band_weights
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
    window: Window | None = None,
    is_sensed_too: bool = False,
) -> Reference:
    """Build the reference's pyramid under these `footprints`, and open its masks. Any `buildings` are masked too.

    It counts within `window`, by default its grid. If it `is_sensed_too`, its one footprint is its own, and the pyramid
    covers that as far as any search can reach.
    """
    whole = window or image.grid.window
    masks = tuple(open_mask(path, image.grid, whole) for path in settings.mask)
    wanted = [region_of(footprint, whole) for footprint in footprints if (footprint & whole).area]
    gray = one_band(workspace, image, Window.bounding(wanted or [Window(0, 0, 1, 1)]), settings)
    extent = whole
    if is_sensed_too and wanted:
        wanted.append(searched_part(footprints[0], whole))
        extent = Window.bounding(wanted).anchored(ANCHOR)
    pyramid = Pyramid.of(workspace, gray, extent, wanted)
    return Reference(whole, pyramid, masks, roof_mask(buildings) if buildings else None)


def _pixel_size(image: Warped, region: Window) -> float:
    """Return the image's GSD, in pixels of the grid."""
    corner, down, across = image.planned_positions(region.centre[:, None] + PIXEL_AND_NEIGHBOURS)[:, 0].T
    return 1 / max(np.hypot(*(down - corner)), np.hypot(*(across - corner)))


def _finest_level(reference: Layer, sensed: Layer, pixel_size: float) -> int:
    size = max(min(reference.repeats), min(sensed.repeats) * pixel_size)
    return 2 ** max(int(np.log2(size * 1.2)), 0)


def _sensed_layer(
    workspace: Workspace, sensed: Placed, pyramid: Pyramid | None, region: Window, part: Window, settings: Settings
) -> Layer:
    if pyramid is None:
        pyramid = Pyramid.of(workspace, one_band(workspace, sensed.image, part, settings), part, [part])
    return Layer.of(workspace, pyramid, region, part)


def _pair(
    workspace: Workspace, first: Reference, sensed: Placed, second: Pyramid | None, region: Window, settings: Settings
) -> Pair:
    part = searched_part(sensed.footprint, first.window)
    layers = together(
        partial(Layer.of, workspace, first.pyramid, region, region),
        partial(_sensed_layer, workspace, sensed, second, region, part, settings),
    )
    for layer, name in zip(layers, ("the reference", "it"), strict=True):
        if not np.isfinite(layer.samples).any():
            raise RegistrationError(
                f"{name} has only nodata where the two overlap; check their nodata values and masks"
            )
    finest = _finest_level(layers[0], layers[1], _pixel_size(sensed.image, region))
    return Pair(workspace, layers[0], layers[1], finest=finest)


def _masked(pair: Pair, masks: dict[str, Warped]) -> tuple[Pair, list[str]]:
    """Apply the masks to the pair, and return a warning for each that masks nothing."""
    notes = []
    levels = [mask.coarser(OVERVIEW_FACTOR) for mask in masks.values()]
    samples = [sample_scene(pair.workspace, [level], level.grid.window) for level in levels]
    for (path, mask), values in zip(masks.items(), samples, strict=True):
        if (values > 0).all():
            raise RegistrationError(f"{path} masks all of it; make it zero wherever matching may look")
        if not (values > 0).any():
            notes.append(f"{path} masks next to nothing of the overlap; check its CRS and its nodata value.")
        pair = pair.masking(mask)
    return pair, notes


def _checking_level(pair: Pair) -> Level:
    return Level(max(min(level_for(pair.shape, _CHECK_AREA), OVERVIEW_FACTOR), pair.finest), 16, 3)


def _check_cells(pair: Pair, matches: Matches, settings: Settings) -> Cells:
    """Check another method's points by matching the default cells around them; refuse if too few match clearly."""
    guide = fit_model(matches.points, matches.weights, settings.model or METHODS[settings.method].model, pair.shape)
    cells = measure(pair, _checking_level(pair), guide.field)
    if not cells.has_enough_matches():
        raise no_agreement(search_reach(pair.shape))
    return cells


def _overviews(pair: Pair) -> Overviews:
    factor = level_for(pair.shape, _THUMBNAIL_AREA)
    factor = OVERVIEW_FACTOR if factor == 2 else factor  # level 2 is not stored
    views = pair.views(factor)
    reference, sensed = map_tiles("previews", read_band, views[0].grid.window, views)
    return Overviews(factor, reference, sensed, pair.reference.band_weights, pair.sensed.band_weights)


def clear_pair(workspace: Workspace, first: Warped, second: Placed, clouds: CloudMode, parallax: Array | None) -> Pair:
    """Return two images that are aligned already as a pair on their grid, with their clouds masked."""
    reference = prepare_reference(workspace, first, [second.footprint], Settings())
    pair = _pair(workspace, reference, second, None, reference.window, Settings())
    return remove_clouds(pair, clouds, parallax).pair


def observe(
    workspace: Workspace,
    reference: Reference,
    sensed: Placed,
    settings: Settings,
    landmarks: TiePoints | None = None,
    stereo: Stereo | None = None,
    pyramid: Pyramid | None = None,
    orthoimages: Orthoimages | None = None,
    ladder: Ladder | None = None,
) -> Observations:
    """Match one image to the reference. With `stereo` or `orthoimages`, ground points are told from off-terrain ones.

    `landmarks` are point pairs that the user picked, on the job's grid. The `pyramid` of the sensed image is made here,
    unless several pairs share one. A `ladder` is for a pair that was refused without it.
    """
    whole = reference.window
    if not (sensed.footprint & whole).area:
        raise RegistrationError(NO_OVERLAP)
    region = region_of(sensed.footprint, whole)
    plain = _pair(workspace, reference, sensed, pyramid, region, settings)
    masks = {path: mask.cropped(region) for path, mask in zip(settings.mask, reference.masks, strict=True)}
    pair = replace(plain, landmarks=landmarks.moved(-region.origin) if landmarks else None)
    if reference.roofs:
        pair = pair.masking(reference.roofs.cropped(region))
    (pair, notes), overviews = together(partial(_masked, pair, masks), partial(_overviews, plain))
    clear = remove_clouds(pair, settings.clouds, stereo.parallax(region.centre) if stereo else None)

    def match(own: Pair) -> _Found:
        if orthoimages:
            ground = match_ground(own, orthoimages.parallax)
            return _Found(ground.cells, moved=ground.moved, parallax=ground.parallax)
        if stereo:
            cells, subsampling = match_stereo(own, replace(stereo, origin=(region.top, region.left)))
            return _Found(cells, subsampling=subsampling)
        points = METHODS[settings.method].match(own, settings)
        return _Found(points) if isinstance(points, Cells) else _Found(_check_cells(own, points, settings), points)

    found = ladder.climb(clear.pair, match) if ladder else match(clear.pair)
    if isinstance(found, WholeFit):
        found = _Found(measure(clear.pair, _checking_level(pair), found.transform), whole=found)
    # In a block, a mask rightly misses most overlaps.
    return Observations(
        method=settings.method,
        region=region,
        reach=search_reach(pair.shape),
        overlap=pair.overlap,
        clouds=clear.clouds,
        overviews=overviews,
        warnings=[*(() if sensed.is_whole else notes), *clear.warnings],
        **vars(found),
    )
