"""Keep the motion that a network of pairs shows out of the fields of its scenes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage

from coreg_dask.adjustment.creep import DatedField, creep_in
from coreg_dask.adjustment.network import MEASURED_PX, LatticeField, Network, Pairs
from coreg_dask.geometry import Array, Window
from coreg_dask.imaging.smoothing import smooth_through

_SAME_WAY = 0.9  # the cosine between a pair's own displacement of an area, and the motion that another has found
_MOST_SAME = 0.8  # the share of an area that an earlier pair has found too, up to which it is tried again


def _moved_patches(pair: LatticeField) -> Iterator[tuple[Window, Array, Array]]:
    """Yield each patch that a pair has left out: a window of nodes, the patch in that, and the motion."""
    if pair.is_moved is None or not pair.moved_areas:
        return
    labels = ndimage.label(pair.is_moved)[0]
    centres = np.array([(area.row, area.col) for area in pair.moved_areas]) / pair.field.step
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        nodes = Window.between(box[0].start, box[1].start, box[0].stop, box[1].stop).moved(*pair.nodes.origin)
        area = pair.moved_areas[np.hypot(*(centres - nodes.centre).T).argmin()]
        yield nodes, labels[box] == label, np.array([area.dy, area.dx])


def _bridged(pair: LatticeField, nodes: Window, patch: Array, motion: Array) -> LatticeField:
    """Return a pair's field interpolated across a patch, if it displaces that along the `motion`."""
    common = nodes & pair.nodes
    is_hidden = np.zeros(pair.nodes.shape, bool)
    is_hidden[common.slices_in(pair.nodes)] = patch[common.slices_in(nodes)]
    if is_hidden.all() or not is_hidden.any() or (pair.is_moved is not None and pair.is_moved[is_hidden].mean() > 0.5):
        return pair
    offsets = pair.field.offsets
    usual = np.median(offsets, axis=(1, 2), keepdims=True)
    across = usual + [smooth_through(axis, ~is_hidden, 1.0) for axis in offsets - usual]
    own = (offsets - across)[:, is_hidden].mean(axis=1)
    if abs(own @ motion) <= _SAME_WAY * np.hypot(*own) * np.hypot(*motion):
        return pair
    return pair.with_offsets(np.where(is_hidden, across, offsets))


def bridging_moved_ground(pairs: Pairs) -> Pairs:
    """Interpolate the pairs across the ground that others have found to move. A shorter interval may hide the edge."""
    patches = sorted((own for pair in pairs.values() for own in _moved_patches(pair)), key=lambda own: -own[1].sum())
    bridged = dict(pairs)
    tried: list[Window] = []
    for nodes, patch, motion in patches:
        if all((nodes & earlier).area < _MOST_SAME * nodes.area for earlier in tried):
            tried.append(nodes)
            bridged = {ends: _bridged(pair, nodes, patch, motion) for ends, pair in bridged.items()}
    return bridged


def with_creep(network: Network, pairs: Pairs, times: Array) -> Network:
    """Give each scene its creep, and the moved areas of its pair with the earliest placed scene."""
    scenes = network.scenes
    dated = [
        DatedField(time, own.nodes, own.field.offsets, own.variance <= MEASURED_PX**2)
        for time, own in zip(times, scenes, strict=True)
    ]
    areas = {second: pair.moved_areas for (_, second), pair in sorted(pairs.items(), reverse=True)}
    creeps = enumerate(creep_in(dated, scenes[0].field.step))
    return replace(network, scenes=[replace(scenes[n], creep=own, moved_areas=areas.get(n, ())) for n, own in creeps])
