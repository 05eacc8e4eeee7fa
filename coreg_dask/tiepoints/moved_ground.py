"""Take the motion within sharp edges out of a pair's tie points, so that no correction follows it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from coreg_dask.fitting.areas import Area, displaced_areas
from coreg_dask.geometry import Array, Field, Linear, Positions, Shape, Status, interpolate
from coreg_dask.imaging.raster import InMemory
from coreg_dask.imaging.warp import Warped
from coreg_dask.matching.motion_edges import Steps, integrated
from coreg_dask.tiepoints.cells import Cells, measure
from coreg_dask.tiepoints.flow_pass import Survey
from coreg_dask.tiepoints.pair import Pair
from coreg_dask.tiepoints.refinement import fit_field

_MOST_NODES = 600_000
_LEAST_NODES = 48  # of the flow; some 60 px across
_ENCLOSED = 0.45  # of its step. The field stays under half of it beside a straight edge with open ends.
_LEAST_PX = 1.0
_RIM_NODES = 2  # that a window straddles
# So far from its edge, moved ground is left out. A landslide is not rigid, but the far side of a fault must be aligned.
_DEPTH_PX = 150
_REMATCHED_CELLS = 6  # around moved ground, as far as it has dragged the coarser levels
_REMATCHES = 2


def _nearest_edges(steps: Steps, shape: Shape, factor: int) -> tuple[Array, Array]:
    """Return the distance to the nearest edge on a lattice that is `factor` times coarser, and the size of its step."""
    sizes = np.zeros(shape)
    sizes[*steps.nodes // factor] = steps.sizes
    distances, nearest = ndimage.distance_transform_edt(sizes == 0, return_indices=True)
    return distances, sizes[*nearest]


@dataclass(frozen=True, eq=False)
class MovedGround:
    """The `motion` that a pair's sharp edges enclose, and at the same nodes, where no tie point may be used."""

    motion: Field
    is_left_out: Array
    areas: list[Area]

    @classmethod
    def of(cls, survey: Survey) -> MovedGround | None:
        steps = survey.steps()
        if not steps.nodes.size:
            return None
        nodes = survey.work.nodes
        level = survey.work.level
        factor = 1
        while nodes.area > _MOST_NODES * factor**2:
            factor *= 2
        side = level.side * factor
        lattice = nodes.coarser(factor)
        places = Linear.from_level(side)(lattice.positions())
        for _ in range(2):  # the second time without the edges that enclose nothing
            motion = integrated(steps, lattice.shape, factor) * level.factor
            to_edge, sizes = _nearest_edges(steps, lattice.shape, factor)
            is_off = np.hypot(*motion) > np.maximum(_ENCLOSED * sizes, _LEAST_PX) * level.factor
            is_moved, areas = displaced_areas(is_off, motion, places, side, _LEAST_NODES / factor**2, "edge")
            if not areas:
                return None
            is_near = ndimage.binary_dilation(is_moved, iterations=-(-2 * _RIM_NODES // factor))
            steps = steps[is_near[*steps.nodes // factor]]
            if not steps.nodes.size:
                return None
        is_left_out = is_near & (to_edge * side <= np.where(is_moved, _DEPTH_PX, 0) * level.factor)
        if is_left_out[is_moved].all():  # beyond, the field only tells where an edge was not seen
            motion *= is_left_out
        return cls(Field(motion, side, (side // 2,) * 2), is_left_out, areas)

    def covers(self, places: Positions) -> Array:
        nodes = Linear.from_level(self.motion.step).inverse()(places)
        return interpolate(self.is_left_out.astype(np.float32), nodes) > 0

    def taken_out_of(self, cells: Cells) -> Cells:
        points = cells.points
        status = np.where(self.covers(points.reference) & (points.status != Status.MASKED), Status.MOVED, points.status)
        motion = self.motion.displacement(points.reference)
        sensed = np.where(status == Status.MOVED, points.sensed, points.sensed - motion)
        points = replace(points, sensed=sensed, status=status.astype(np.uint8))
        return replace(cells, points=points, guess=cells.guess - motion.reshape(cells.guess.shape), priors=())

    def rematched(self, pair: Pair, cells: Cells) -> Cells:
        """Match the ground around once more, with the moved ground masked. The motion must be out of the `cells`."""
        to_nodes = Linear.from_level(self.motion.step).inverse()
        mask = Warped(InMemory.of(self.is_left_out.astype(np.uint8)), pair.grid, (to_nodes,), resampling="nearest")
        masked = replace(pair, reference=pair.reference.masking(mask))
        is_moved = (cells.points.status == Status.MOVED).reshape(cells.shape)
        wanted = ndimage.binary_dilation(is_moved, iterations=_REMATCHED_CELLS) & ~is_moved
        for _ in range(_REMATCHES):
            if (state := fit_field(replace(cells, is_rematched=True), pair.shape, final=False)) is None:
                break
            field = state.field
            motion = self.motion.displacement(Field.nodes(pair.shape, field.step))
            guide = replace(field, offsets=(field.offsets + motion).astype(np.float32))
            cells = cells.updated(self.taken_out_of(measure(masked, cells.level, guide, wanted)), wanted)
            cells = replace(cells, guess=field.displacement(cells.level.centres(pair.shape)))
        return cells
