"""Find an RPC's bias at the map's own accuracy, from large tiles together, or refuse the map."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from coreg_dask.control.map_windows import MapView
from coreg_dask.errors import RegistrationError
from coreg_dask.geometry import Array, Window
from coreg_dask.matching.map_fit import MIRRORS, Cue, MapPeak, Surfaces, find_peaks, working_factor
from coreg_dask.parallel.passes import map_tiles
from coreg_dask.settings import Settings

DRIFT = 1e-3  # the most that the bias is expected to change per pixel
# Sizes are in working pixels.
_TILE_SIDE = 1200  # a mirrored tile must keep its long roads whole, or chance would look lower than it is
_STEADY_SIDE = 4000  # over more than this, drift would smear the common peak
_PATCHES = 8  # in a larger scene: enough for a majority, should some be cloud or water
_PATCH_TILES = 2
_LEAST_RADIUS = 100  # a peak can only be judged against enough wrong shifts
_BEYOND_THE_PEAK = 70  # a peak near the rim may be the next street of a true one outside
_BEYOND_DOUBT = 4.0  # times chance, which no wrong street reaches
_AGREE_PX = 4.0  # the map's own error, between two patches


@dataclass(frozen=True, eq=False)
class Anchor:
    """The bias around one place in the scene. `tiles`, `centre` and `shift` are in the scene's own pixels."""

    tiles: list[Window]
    shift: Array
    peak: MapPeak

    @property
    def centre(self) -> Array:
        return np.mean([tile.centre for tile in self.tiles], axis=0)


def _tile_surfaces(shared: tuple[MapView, int], tile: Window) -> Surfaces:
    view, radius = shared
    return view.fit_surfaces(tile, radius, len(MIRRORS))


def _added(parts: Sequence[Surfaces]) -> Surfaces:
    cues = [cue for cue in Cue if any(cue in part for part in parts)]
    return {cue: sum(part[cue] for part in parts if cue in part) for cue in cues}  # type: ignore[misc]


def _patches(view: MapView) -> list[list[Window]]:
    """Return groups of neighbouring tiles where the map is rich, spread as far as the scene's inner part allows."""
    tiles = view.mapped_windows(_TILE_SIDE)
    centres = np.array([tile.centre for tile in tiles]).reshape(-1, 2)
    if not tiles or np.ptp(centres, axis=0).max() + _TILE_SIDE < _STEADY_SIDE:
        return [tiles]
    richness = view.segment_counts(tiles)
    free = richness >= np.median(richness) / 2
    seeds = centres[free].mean(axis=0, keepdims=True)
    patches: list[list[Window]] = []
    while free.any() and len(patches) < _PATCHES:
        apart = np.linalg.norm(centres[:, None] - seeds, axis=2).min(axis=1)
        ranked = np.flatnonzero(free)[np.argsort(apart[free], kind="stable")]
        seed = centres[ranked[int(0.9 * len(ranked)) if patches else 0]]
        distances = np.where(free, np.hypot(*(centres - seed).T), np.inf)
        members = [i for i in np.argsort(distances, kind="stable")[:_PATCH_TILES] if distances[i] < _STEADY_SIDE / 2]
        free[members] = False
        seeds = np.vstack([seeds, seed])
        patches.append([tiles[i] for i in members])
    return patches


def _consensus(anchors: list[Anchor], factor: int) -> list[Anchor]:
    """Return the most anchors whose shifts differ from one of theirs only by drift; none if they are no majority."""

    def agree(one: Anchor, other: Anchor) -> bool:
        apart = np.hypot(*(one.centre - other.centre))
        return bool(np.hypot(*(one.shift - other.shift)) <= _AGREE_PX * factor + 2 * DRIFT * apart)

    agreeing = max(([other for other in anchors if agree(one, other)] for one in anchors), key=len, default=[])
    return agreeing if 2 * len(agreeing) > len(anchors) else []


def _possible_shifts(working: MapView, radius: int, factor: int) -> Array | bool:
    if working.open_line is None:
        return True
    end = working.open_line / factor
    shifts = np.indices((2 * radius + 1,) * 2) - radius
    along = np.clip(np.tensordot(end, shifts, 1) / (end @ end), -1, 1)
    return np.asarray(np.hypot(*(shifts - np.multiply.outer(end, along))) <= _AGREE_PX)


def _best_reading(found: list[MapPeak], patches: int) -> tuple[MapPeak, bool]:
    """Return the first peak that stands out, or else the best fallback; and whether it beats chance."""
    tries = [patches * (len(found) if index else 1) for index in range(len(found))]
    strong = [peak for peak, count in zip(found, tries, strict=True) if peak.beats_chance(count)]
    if not strong:
        return found[0], False
    return next((peak for peak in strong if peak.is_alone), strong[0]), True


def _refusal(best: Anchor, beats_chance: bool, view: MapView, settings: Settings, reach: int) -> RegistrationError:
    maps = ", ".join(settings.map)
    peak = best.peak
    if not beats_chance:
        features = ", ".join(f"{count:,} {kind}" for kind, count in view.map.features.items())
        return RegistrationError(
            f"no shift within {reach} px ({reach * view.pixel_metres:.0f} m) fits {maps} ({features}) clearly better "
            f"than chance: the best scores {peak.height:.1f}, and the mirrored image {peak.chance:.1f}; check that the "
            "map shows this place and that the heights are right, give a fuller map, or raise --max-bias"
        )
    if not peak.is_alone:
        return RegistrationError(
            f"several shifts fit {maps} about equally, as in a repeating pattern: the best scores {peak.height:.1f}, "
            f"and another {peak.rival:.1f}; give a larger scene or a fuller map, use --gcps, "
            f"or raise --max-bias if it may be over {reach} px off"
        )
    if (size := np.abs(best.shift).max()) > settings.bias_reach:
        return RegistrationError(
            f"{maps} fits it {size:.0f} px from where it is said to be; if it can be so far off, raise --max-bias"
        )
    return RegistrationError(f"its parts fit {maps} at different shifts; check the heights and the map's CRS")


def _survey(view: MapView, settings: Settings, factor: int, radius: int) -> list[Anchor]:
    """Search within `radius` working pixels. A map too weak for any one patch may suffice for all together."""
    working = view.coarser(factor)
    patches = _patches(working)
    tiles = [tile for patch in patches for tile in patch]
    surfaces = map_tiles("find the bias", _tile_surfaces, (working, radius), tiles)
    filled = {tile: found for tile, found in zip(tiles, surfaces, strict=True) if found}
    groups = [group for patch in patches if (group := [tile for tile in patch if tile in filled])]
    if not groups:
        raise RegistrationError(f"{', '.join(settings.map)} has too little on its valid pixels; give a fuller map")

    is_possible = _possible_shifts(working, radius, factor)

    def judged(group: list[Window]) -> tuple[Anchor, bool]:
        found = find_peaks(_added([filled[tile] for tile in group]), working.pixel_metres, is_possible)
        peak, beats_chance = _best_reading(found, len(groups))
        return Anchor([tile.finer(factor) for tile in group], peak.shift * factor, peak), beats_chance

    def stands_out(anchor: Anchor, beats_chance: bool) -> bool:
        return beats_chance and anchor.peak.is_alone and np.abs(anchor.shift).max() <= settings.bias_reach + 2

    verdicts = [judged(group) for group in groups]
    if anchors := _consensus([verdict[0] for verdict in verdicts if stands_out(*verdict)], factor):
        return anchors
    together = judged(list(filled)) if len(groups) > 1 else verdicts[0]
    if stands_out(*together):
        return [together[0]]
    raise _refusal(*together, view, settings, radius * factor)


def find_anchors(view: MapView, settings: Settings) -> list[Anchor]:
    """Return the places whose bias is beyond doubt."""
    factor = working_factor(view.pixel_metres)
    radius = max(settings.bias_reach // factor + 4, _LEAST_RADIUS)
    anchors = _survey(view, settings, factor, radius)
    best = max(anchors, key=lambda anchor: anchor.peak.margin)
    wider = int(np.abs(best.shift).max() / factor) + _BEYOND_THE_PEAK
    is_in_doubt = wider > radius and best.peak.margin < _BEYOND_DOUBT
    return _survey(view, settings, factor, wider) if is_in_doubt else anchors
