"""Keep clouds out of a pair, for any method. There is one rule: cloud moves against the ground, or hides it.

Brightness only nominates patches. With those hidden, the darker ground is aligned. The patches are then judged by
what their edges do against that ground.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from coreg_dask.errors import RegistrationError
from coreg_dask.geometry import Array, Grid, InverseField, Linear, Transform
from coreg_dask.imaging.clouds import CloudBlocks, Cloudiness, Split, share_a_cloud, split_by_brightness
from coreg_dask.imaging.raster import InMemory, read_band
from coreg_dask.imaging.views import Masked
from coreg_dask.imaging.warp import Warped
from coreg_dask.matching.cloud_evidence import RADIUS
from coreg_dask.parallel.passes import assemble, map_tiles, together
from coreg_dask.settings import CloudMode
from coreg_dask.tiepoints.cells import plan_pass
from coreg_dask.tiepoints.cloud_evidence import cluster_cells, look_for_cloud, low_relief
from coreg_dask.tiepoints.coarse_search import coarse_alignment
from coreg_dask.tiepoints.levels import OVERVIEW_FACTOR, Level, level_for, plan_levels
from coreg_dask.tiepoints.masks import masked_share
from coreg_dask.tiepoints.observations import CloudCover, CloudPictures, Clouds
from coreg_dask.tiepoints.pair import Layer, Pair
from coreg_dask.tiepoints.refinement import Refined, refine

_SURVEY_AREA = 1100**2  # thousands of cells, so that even a small cloud has several
_THUMBNAIL_AREA = 400**2
_APART_PX = 6.0  # two coarse answers that are nearer end at the same field
_SLIGHT_ROTATION = 0.02  # a coarse search still finds the shift under so much rotation and scale
_MUCH_MASKED = 0.3  # from here on, the gaps between tie points are wide enough to matter
# The bright part is relief if it matches at some height this share as often as the dark part. Ground between trees is
# partly occluded; cloud matches nowhere.
_AS_RELIEF = 0.3
_LOW_SHARE = 0.4  # of a cell; chance gives under a hundredth
_MOST_PLOTTED = 5000  # more dots would only hide each other
_COVERED = 0.25  # of a cell
_ONLY_BRIGHT = "Only the bright parts of the two images match. If those are clouds, the result follows the clouds."

Masks = Sequence[Warped | None]  # of the reference and of the sensed image, each where that image lies


@dataclass(frozen=True)
class CloudFindings:
    pair: Pair  # with the masks applied
    clouds: Clouds = field(default_factory=Clouds)
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Ground:
    start: Linear
    state: Refined
    rival: Linear | None  # where the images align with nothing masked, if that is elsewhere


def _bright_mask(layer: Layer, split: Split) -> Warped:
    return replace(layer.overview, source=CloudBlocks(layer.overview.source, split.threshold), resampling="nearest")


def _masked(pair: Pair, masks: Masks) -> Pair:
    layers = zip((pair.reference, pair.sensed), masks, strict=True)
    reference, sensed = (layer.masking(mask) if mask else layer for layer, mask in layers)
    return replace(pair, reference=reference, sensed=sensed)


def _searched(pair: Pair, *, may_turn: bool = True) -> tuple[Pair, Linear | None]:
    """Return the pair with its coarse alignment or refusal cached, so no method searches again; and that alignment."""
    try:
        found = coarse_alignment(pair, may_turn=may_turn)
    except RegistrationError as refusal:
        return replace(pair, coarse=refusal), None
    return replace(pair, coarse=found), found


def _are_alike(pair: Pair, one: Linear | None, other: Linear | None) -> bool:
    centre = pair.grid.window.centre
    return bool(one and other and np.hypot(*(one(centre) - other(centre))) <= _APART_PX * pair.finest)


def _align_ground(dark: Pair, start: Linear, rival: Linear | None, factor: int) -> _Ground | None:
    """Align the dark part down to the level `factor`, and further until it has enough clear matches."""
    *levels, finest = plan_levels(dark.shape, dark.finest, is_large=dark.is_large)
    # Narrow gaps between clouds only match at full resolution. But so does the clouds' own thin fringe, which is
    # why that is not tried where the dark part seems to lie with the bright one.
    if not dark.is_large and not _are_alike(dark, start, rival):
        levels.append(finest)
    best: Refined | None = None
    for level in levels:
        if best is None or level.factor >= max(factor, 2 * dark.finest):
            best = refine(dark, level, best.field if best else start) or best
    return _Ground(start, best, None if _are_alike(dark, start, rival) else rival) if best else None


def _hidden_share(pair: Pair, masks: Masks, level: Level, ground: Transform) -> Array:
    """Return the share of each cell that lies under either mask."""
    placed = [mask.coarser(level.factor) for mask in (masks[0], masks[1] and masks[1].through(ground)) if mask]
    tiles = plan_pass(pair, level, ground)[1]
    return assemble(tiles, map_tiles("find clouds", masked_share, (placed, level.cell), tiles))


def _cell_raster(cells: Array, level: Level, grid: Grid, steps: Sequence[Transform] = ()) -> Warped:
    """Return a lattice of flags as a raster on `grid`, from whose positions `steps` lead to the pair's."""
    to_cells = Linear.from_level(level.side).inverse()
    return Warped(InMemory.of(cells.astype(np.uint8)), grid, (*steps, to_cells), resampling="nearest")


def _without_cells(mask: Warped, cells: Array, pair: Pair, side: int, level: Level, ground: _Ground) -> Warped:
    """Clear these cells from the mask of the reference (side 0) or of the sensed image (1)."""
    to_pair: list[Transform] = [(pair.reference, pair.sensed)[side].to_overview.inverse()]
    if side:
        to_pair.append(InverseField(ground.state.field))
    return replace(mask, source=Masked(mask.source, _cell_raster(cells, level, mask.source.grid, to_pair)))


def _confirmed_mask(pair: Pair, side: int, split: Split, level: Level, ground: _Ground) -> Warped | None:
    """Return the mask of one image's clouds, without the bright patches that are static; None if it has no cloud."""
    still = look_for_cloud(pair, side, split, level, ground.state, ground.rival) if split.cloudiness else None
    if still is None:
        return None
    return _without_cells(_bright_mask((pair.reference, pair.sensed)[side], split), still, pair, side, level, ground)


def _without_relief(pair: Pair, masks: Masks, level: Level, ground: _Ground, parallax: Array) -> Masks:
    low = low_relief(pair, level, ground.state.field, parallax)
    hidden = _hidden_share(pair, masks, level, ground.state.field)
    inside = pair.overlap(level.centres(pair.shape)).reshape(low.shape)
    bright, dark = (np.average(low, weights=share * inside + 1e-9) for share in (hidden, 1 - hidden))
    if bright > _AS_RELIEF * dark:
        return [None, None]
    is_low = low > _LOW_SHARE
    return [mask and _without_cells(mask, is_low, pair, side, level, ground) for side, mask in enumerate(masks)]


def _covers(pair: Pair, masks: Masks, level: Level, ground: Transform) -> tuple[CloudCover, ...]:
    """Return each image's clouds, where it shows them before any correction."""
    centres = level.centres(pair.shape).reshape(2, -1)
    covers = []
    for side, mask in enumerate(masks):
        alone = [own if number == side else None for number, own in enumerate(masks)]
        covered = centres[:, _hidden_share(pair, alone, level, ground).ravel() > _COVERED if mask else []]
        covers.append(CloudCover((ground(covered) if side else covered).astype(np.float32), level.side))
    return tuple(covers)


def _findings(pair: Pair, masks: Masks, level: Level, ground: _Ground) -> CloudFindings:
    hidden = _hidden_share(pair, masks, level, ground.state.field)
    found = cluster_cells(pair, hidden, level, ground.state.field)
    kept_out = np.maximum(hidden, found.on_cloud)
    share = float(kept_out[found.seen].sum() / max(found.seen.sum(), 1))
    metrics = {
        "found": True,
        "masked_share": share,
        "clusters": found.clusters,
        "cloud_points": len(found.points),
        "cloud_points_outside_mask": found.outside_mask,
    }
    step = max(found.disparities.shape[1] // _MOST_PLOTTED, 1)
    on_cloud = found.on_cloud[found.matched]
    pictures = CloudPictures(kept_out.astype(np.float32), found.disparities[:, ::step], on_cloud[::step])
    warnings = []
    if share > _MUCH_MASKED:
        warnings.append(
            f"{share:.0%} of the overlap was taken for cloud and kept out of the matching; "
            "if the cloud mask in the report shows ground, use --clouds off."
        )
    thin = _cell_raster(found.on_cloud, level, pair.grid)
    clear = replace(_masked(_masked(pair, [thin, None]), masks), coarse=ground.start)
    covers = _covers(pair, masks, level, ground.state.field)
    return CloudFindings(clear, Clouds(metrics, found.points, pictures, covers), tuple(warnings))


def _is_overcast(pair: Pair, splits: Sequence[Split], alignment: Linear | None) -> bool:
    if alignment is None or not all(split.has_wide_patches and split.cloudiness for split in splits):
        return False
    views = pair.views(level_for(pair.shape, _THUMBNAIL_AREA), alignment)
    return share_a_cloud(map_tiles("find clouds", read_band, views[0].grid.window, views), splits)


def remove_clouds(pair: Pair, mode: CloudMode, parallax: Array | None = None) -> CloudFindings:
    """Mask the clouds of a pair. With `mode` on, all bright patches count as cloud without any evidence.

    `parallax` is that of two raw views, in pixels for each metre of height.
    """
    if mode == "off":
        return CloudFindings(pair)
    layers = (pair.reference, pair.sensed)
    splits = [split_by_brightness(layer.samples) for layer in layers]
    masks: Masks = [
        _bright_mask(layer, split) if split.cloudiness or mode == "on" else None
        for layer, split in zip(layers, splits, strict=True)
    ]
    if not any(masks):
        return CloudFindings(pair)
    cloudless, by_all = _searched(pair)
    # Cloud moves without rotating, and the search for a rotation takes seconds.
    may_turn = by_all is None or np.abs(by_all.matrix - np.eye(2)).max() > _SLIGHT_ROTATION
    dark, by_dark = _searched(_masked(pair, masks), may_turn=may_turn)
    # Many a cloudless scene looks like thin cloud, so that is only looked into where it could mislead.
    is_thin = max(split.cloudiness for split in splits) == Cloudiness.THIN
    if mode == "auto" and is_thin and _are_alike(pair, by_dark, by_all):
        return CloudFindings(cloudless)
    level = Level(max(min(level_for(pair.shape, _SURVEY_AREA), OVERVIEW_FACTOR), pair.finest), 16, RADIUS)
    ground = _align_ground(dark, by_dark, by_all, level.factor) if by_dark else None
    if ground is None:  # the bright part is all there is to go by
        if mode == "on":
            return CloudFindings(dark)
        return CloudFindings(cloudless, warnings=(_ONLY_BRIGHT,) if _is_overcast(pair, splits, by_all) else ())
    if by_all is None:  # the bright part spoils the search, so it is no harmless field, however faint
        splits = [replace(split, cloudiness=Cloudiness.THICK) if split.cloudiness else split for split in splits]
        cloudless = replace(pair, coarse=ground.start)
    if mode == "auto":
        tests = (partial(_confirmed_mask, pair, side, split, level, ground) for side, split in enumerate(splits))
        masks = together(*tests)
        if any(masks) and parallax is not None and parallax.any():
            masks = _without_relief(pair, masks, level, ground, parallax)
    return _findings(pair, masks, level, ground) if any(masks) else CloudFindings(cloudless)
