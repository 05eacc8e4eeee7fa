"""Keep clouds out of a pair, for any method.

Brightness only nominates a mask. With it hidden the ground is aligned roughly; bright things that then
stand still are roofs, sand or snow and are left alone. Otherwise the mask is kept, and the cells whose
disparities cluster with those inside it, thin cloud that it missed, are masked as well.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from coreg_dask.errors import RegistrationError
from coreg_dask.fitting.clusters import cloud_clusters, sequential_clusters
from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.tiepoints import Status, TiePoints
from coreg_dask.geometry.transforms import Linear, Transform
from coreg_dask.geometry.window import Window
from coreg_dask.graph.tiles import assemble
from coreg_dask.imaging.clouds import CloudBlocks, Likeness, cloud_likeness, has_wide_patches
from coreg_dask.imaging.orientation import SQUARED, orientation_pair
from coreg_dask.imaging.pyramid import block_mean
from coreg_dask.imaging.raster import InMemory, Raster
from coreg_dask.imaging.thresholds import otsu
from coreg_dask.imaging.warp import Warped
from coreg_dask.matching import peaks
from coreg_dask.matching.cells import cell_sums
from coreg_dask.matching.dense import lone_cells, margin
from coreg_dask.settings import Clouds
from coreg_dask.stages.cell_pass import CellPass, match_cells, plan_pass
from coreg_dask.stages.coarse_search import coarse_alignment
from coreg_dask.stages.levels import Level, is_large, level_for, plan_levels
from coreg_dask.stages.pair import OVERVIEW_FACTOR, Layer, Pair
from coreg_dask.stages.refinement import CLEAR_SCORE, refine

_SURVEY_AREA = 1100**2
_SURVEY_RADIUS = 6
_STILL_PX, _STILL_PX_ON_VAGUE_GROUND = 0.5, 1.3  # of the survey's level
_FIRM_GROUND = 0.35  # coherence of the darker part
_STILL_COHERENCE = 0.4  # of the darker ground's
_CLUSTER_PX = 1.0  # of the survey's level
_IN_MASK_SHARE = 0.25
_MISLED_PX = 6.0
_ONLY_BRIGHT = "Only the bright parts of the two images match. If those are clouds, the result follows the clouds."


@dataclass(frozen=True)
class CloudFindings:
    pair: Pair  # with the masks applied
    points: TiePoints | None = None  # the matches that lie on cloud
    figures: dict[str, Any] = field(default_factory=lambda: {"found": False})
    pictures: dict[str, Array] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()


def _mask_of(layer: Layer, threshold: float) -> Warped:
    return replace(layer.overview, source=CloudBlocks(layer.overview.source, threshold), resampling="nearest")


def _masked(pair: Pair, thresholds: list[float | None]) -> Pair:
    reference, sensed = (
        layer if threshold is None else layer.masking(_mask_of(layer, threshold))
        for layer, threshold in zip((pair.reference, pair.sensed), thresholds, strict=True)
    )
    return replace(pair, reference=reference, sensed=sensed)


def _misleads(pair: Pair, ground: Transform) -> bool:
    """Whether, with nothing masked, the coarse search ends anywhere but on the ground."""
    centre = pair.grid.window.centre
    try:
        return bool(np.hypot(*(coarse_alignment(pair)(centre) - ground(centre))) > _MISLED_PX * pair.finest)
    except RegistrationError:
        return True


def _ground_alignment(pair: Pair, masked: Pair, factor: int, likeness: Likeness) -> Transform | None:
    """By the darker part alone. Thin cloud is only looked into if masking it changes the coarse answer."""
    try:
        transform: Transform = coarse_alignment(masked)
    except RegistrationError:
        return None
    if likeness == Likeness.THIN and not _misleads(pair, transform):
        return None
    (*overviews, finest), convinced = plan_levels(pair.shape, pair.finest), False
    for level in overviews:
        if level.factor >= factor or not convinced:
            state = refine(masked, level, transform)
            if state.is_convincing:
                convinced, transform = True, state.field
    # Narrow gaps between clouds only convince at full resolution.
    if not convinced and not is_large(pair.shape) and _misleads(pair, transform):
        state = refine(masked, finest, transform)
        convinced, transform = state.is_convincing, state.field
    return transform if convinced else None


def _class_surfaces(shared: tuple[CellPass, int, float], cells: Window) -> Array:
    """For one image's bright part, then its dark part: the correlation with the other image, and at the
    last index the part's own energy."""
    work, side, threshold = shared
    edge, cell = margin(_SURVEY_RADIUS), work.level.cell
    window = cells.finer(cell).grown(edge)
    images, powers = [work.reference.read(window)[0], work.sensed.read(window)[0]], work.powers
    result = []
    for clip in (np.maximum, np.minimum):
        clipped = clip(images[side], np.float32(threshold))
        own, other, _ = orientation_pair(clipped, images[1 - side], (powers[side], powers[1 - side]))
        surface = cell_sums(own[SQUARED], other[SQUARED], edge, cell, _SURVEY_RADIUS)[0].sum(axis=(2, 3), dtype=float)
        result.append([*surface.ravel(), np.square(own[SQUARED, edge:-edge, edge:-edge]).sum(dtype=float)])
    return np.array(result)


def _motion(pair: Pair, work: CellPass, tiles: list[Window], side: int, threshold: float) -> str:
    """Whether an image's bright part is still, has moved against the ground, or is absent from the other image."""
    sums = np.sum(pair.workspace.runner.map("find clouds", _class_surfaces, (work, side, threshold), tiles), axis=0)
    bright, dark = ((row[:-1] - np.median(row[:-1])) / (row[-1] + 1e-9) for row in sums)
    moved = np.hypot(*peaks.subpixel_peak(bright.reshape(2 * _SURVEY_RADIUS + 1, -1)))
    leeway = _STILL_PX if dark.max() > _FIRM_GROUND else _STILL_PX_ON_VAGUE_GROUND
    return "absent" if bright.max() <= _STILL_COHERENCE * dark.max() else "still" if moved < leeway else "moved"


def _hidden_share(shared: tuple[tuple[Raster, ...], int], cells: Window) -> Array:
    masks, cell = shared
    hidden = np.logical_or.reduce([mask.read(cells.finer(cell)) > 0 for mask in masks])
    return block_mean(hidden.astype(np.float32), cell)[0]


def _cluster(pair: Pair, masks: tuple[Raster, ...], level: Level, ground: Transform) -> CloudFindings:
    """Match every cell without the masks, and find the clusters of disparities that are cloud."""
    work, tiles = plan_pass(pair, level, ground)
    matches = match_cells(pair, replace(work, judge=lone_cells), tiles, "find clouds")
    hidden = assemble(tiles, pair.workspace.runner.map("find clouds", _hidden_share, (masks, level.cell), tiles))
    matched = (matches.status == Status.KEPT) & (matches.score >= CLEAR_SCORE)
    disparities, in_mask = matches.offset[:, matched], hidden[matched] > _IN_MASK_SHARE
    labels, means = sequential_clusters(disparities, _CLUSTER_PX)
    on_cloud = np.zeros_like(matched)
    on_cloud[matched] = cloud_clusters(labels, means, in_mask, _CLUSTER_PX)[labels]
    centres = level.centres(pair.shape)[:, on_cloud]
    found = ground(centres + matches.offset[:, on_cloud] * level.factor)
    points = TiePoints.of(centres, found, matches.score[on_cloud], level.side)
    cells = Warped(
        InMemory.of(on_cloud.astype(np.uint8)),
        pair.grid,
        (Linear.from_level(level.side).inverse(),),
        resampling="nearest",
    )
    seen = matches.status != Status.MASKED
    figures = {
        "found": True,
        "masked_share": float(np.maximum(hidden, on_cloud)[seen].sum() / max(seen.sum(), 1)),
        "clusters": means.shape[1],
        "cloud_points": len(points),
        "cloud_points_outside_mask": int((on_cloud[matched] & ~in_mask).sum()),
    }
    pictures = {
        "cloud_cells": np.maximum(hidden, on_cloud).astype(np.float32),
        "disparities": np.vstack([disparities * level.factor, on_cloud[matched]])[:, :: max(len(labels) // 5000, 1)],
    }
    pair = replace(pair, reference=pair.reference.masking(cells))
    return CloudFindings(pair, points.rejecting(points.kept, Status.CLOUD), figures, pictures)


def remove_clouds(pair: Pair, mode: Clouds) -> CloudFindings:
    layers = (pair.reference, pair.sensed)
    splits = [(otsu(layer.samples), layer.samples) for layer in layers if mode != "off"]
    likenesses = [Likeness.THICK if mode == "on" else cloud_likeness(samples, t) for t, samples in splits]
    least = Likeness.SOFT if max(likenesses, default=0) >= Likeness.SOFT else Likeness.THIN
    thresholds = [t if likeness >= least else None for (t, _), likeness in zip(splits, likenesses, strict=True)]
    if all(threshold is None for threshold in thresholds):
        return CloudFindings(pair)
    level = Level(max(min(level_for(pair.shape, _SURVEY_AREA), OVERVIEW_FACTOR), pair.finest), 16, _SURVEY_RADIUS)
    ground = _ground_alignment(pair, _masked(pair, thresholds), level.factor, max(likenesses))
    if ground is None:  # the dark part alone does not align, so the bright part is all there is to go by
        if mode == "on":
            return CloudFindings(_masked(pair, thresholds))
        overcast = all(has_wide_patches(samples, t) for t, samples in splits)
        return CloudFindings(pair, warnings=(_ONLY_BRIGHT,) * overcast)
    if mode == "auto" and not _misleads(pair, ground):
        work, tiles = plan_pass(pair, level, ground)
        for side, threshold in enumerate(thresholds):
            motion = "still" if threshold is None else _motion(pair, work, tiles, side, threshold)
            # Faint patches that are merely absent are as likely harvested fields, and do no harm.
            harmless = motion == "absent" and likenesses[side] < Likeness.THICK
            thresholds[side] = None if motion == "still" or harmless else threshold
    masks = [None if t is None else _mask_of(layer, t) for layer, t in zip(layers, thresholds, strict=True)]
    placed = [masks[0], masks[1] and masks[1].through(ground)]
    if not any(placed):
        return CloudFindings(pair)
    findings = _cluster(pair, tuple(mask.coarser(level.factor) for mask in placed if mask), level, ground)
    return replace(findings, pair=_masked(findings.pair, thresholds))
