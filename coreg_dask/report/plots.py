"""The figures of the report and of `Result.plot`, drawn from stored results."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from io import BytesIO
from typing import Any

import cv2
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import BoundaryNorm, LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from coreg_dask.adjustment.adjustment import Adjustment
from coreg_dask.control.camera import Camera
from coreg_dask.fitting.attitude import KNOT_ROWS
from coreg_dask.geometry import Array, Status, TiePoints, Window
from coreg_dask.report import pictures
from coreg_dask.report.axes import add_arrows, add_colour_bar, add_legend, plain_axes, scene_axes, side_by_side
from coreg_dask.report.pictures import BLUE, GREEN, ORANGE, RED, SKY, STATUS_COLOURS, YELLOW
from coreg_dask.report.previews import Aligned, Subject, TruePreview
from coreg_dask.surface.roofs import Roofs

_MOST_TRIANGLES = 3000  # more would print as a solid colour
_MOST_SEGMENTS = 1500  # more need a thinner line
_ARROWS = 22  # along a side; more would be too short to read
_ROW_BINS = 150  # about one for every three pixels of the figure
_LEAST_JITTER_AXIS = 0.5  # px, so that a steady platform looks steady
_UNCERTAINTY_STEPS = (0.1, 0.25, 0.5, 1, 2)  # the same in every report, so that a colour always means the same


class _Figure(Figure):
    """A figure that shows itself in a notebook without pyplot."""

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := BytesIO(), format="png")
        return buffer.getvalue()


def _adjustment(subject: Aligned | Adjustment) -> Adjustment:
    return subject.adjustment if isinstance(subject, Aligned) else subject


def _status_legend(figure: Figure, points: TiePoints) -> None:
    counts = points.counts()
    add_legend(figure, [(f"{s.label} ({counts[s.label]:,})", STATUS_COLOURS[s]) for s in Status if s.label in counts])


def _map_overlay(figure: Figure, camera: Camera) -> None:
    assert camera.overlay is not None
    image, *maps = camera.overlay
    side_by_side(figure, [pictures.tinted(pictures.backdrop(image), drawn / 255, YELLOW) for drawn in maps])


def _map_matches(figure: Figure, camera: Camera) -> None:
    points = camera.points
    scene = Window(0, 0, *camera.shape)
    axes = scene_axes(figure, Window.bounding([scene, Window.around(points.sensed).grown(20)]))
    colours = [STATUS_COLOURS[Status(status)] for status in points.status]
    axes.scatter(*points.sensed[::-1], c=colours, s=np.clip(3000 / len(points), 2, 30), linewidths=0)
    spacing = max(scene.shape) / max(np.sqrt(len(points)), 8)
    add_arrows(axes, points.sensed[:, points.kept], camera.residuals[:, points.kept], spacing)
    _status_legend(figure, points)


def _noise(figure: Figure, pair: Aligned) -> None:
    ground = pictures.backdrop(pair.previews.thumbnail, 0.55)
    side_by_side(figure, [pictures.tinted(ground, noise, RED) for noise in pair.previews.registration_noise])


def _tie_points(figure: Figure, pair: Aligned) -> None:
    points = pair.adjustment.points
    region = pair.adjustment.region
    ground = pictures.backdrop(pair.previews.thumbnail, 0.6)
    axes = scene_axes(figure, region, pictures.status_cells(ground, points, region))
    axes.set_position((0.12, 0.19, 0.85, 0.79))  # its legend may take three lines
    segments = points[points.status != Status.CLOUD]
    if pair.adjustment.metrics["method"] == "rncc":
        square = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2
        outlines = segments.reference[::-1].T[:, None] + square * segments.size[:, None, None]
        width = 0.6 if len(segments) < _MOST_SEGMENTS else 0.15
        axes.add_collection(PolyCollection(list(outlines), facecolors="none", edgecolors="black", linewidths=width))
    _status_legend(figure, points)


def _mesh(figure: Figure, pair: Aligned) -> None:
    mesh = pair.adjustment.mesh
    region = pair.adjustment.region
    assert mesh is not None
    axes = scene_axes(figure, region, pictures.backdrop(pair.previews.thumbnail, 0.45))
    triangles = mesh.triangles
    if len(triangles) > _MOST_TRIANGLES:
        centre = pair.previews.chip_centres[:, 0] + region.origin
        distances = np.abs(mesh.reference.T - centre).max(axis=1)[triangles[:, 0]]
        reach = float(np.partition(distances, _MOST_TRIANGLES)[_MOST_TRIANGLES])
        triangles = triangles[distances <= 1.5 * reach]
        shown = Window.square(centre, int(reach)) & region
        axes.set(xlim=(shown.left, shown.right), ylim=(shown.bottom, shown.top))
        figure.text(0.5, 0.03, f"a part of {len(mesh.triangles):,} triangles", ha="center", fontsize=9)
    outlines = np.full((len(triangles), 5, 2), np.nan)
    outlines[:, :4] = mesh.reference[::-1].T[triangles[:, [0, 1, 2, 0]]]
    axes.plot(*outlines.reshape(-1, 2).T, color=BLUE, linewidth=0.4)


def _centres(region: Window, counts: Sequence[int]) -> list[Array]:
    """Return the middles of so many equal parts of a region, down and across."""
    axes = zip(region.origin, region.shape, counts, strict=True)
    return [start + (np.arange(count) + 0.5) * size / count for start, size, count in axes]


def _displacement(figure: Figure, pair: Aligned) -> None:
    field = pair.adjustment.field
    region = pair.adjustment.region
    axes = scene_axes(figure, region, pictures.backdrop(pair.previews.thumbnail, 0.45))
    spacing = max(region.shape) / _ARROWS
    counts = [max(round(size / spacing), 1) for size in region.shape]
    positions = np.reshape(np.meshgrid(*_centres(region, counts), indexing="ij"), (2, -1))
    thumbnail = pair.previews.thumbnail
    shown = thumbnail[*((positions.T - region.origin) / region.shape * thumbnail.shape).astype(int).T] > 0
    positions = positions[:, shown] if shown.any() else region.centre[:, None]
    dx, dy = (pair.adjustment.metrics["displacement_px"][axis] for axis in ("dx", "dy"))
    add_arrows(axes, positions, field.displacement(positions) - [[dy], [dx]], 1.3 * spacing)
    figure.text(0.5, 0.03, f"on top of the common shift: dx {dx:+.2f}, dy {dy:+.2f} px", ha="center", fontsize=9)


def _uncertainty(figure: Figure, pair: Aligned) -> None:
    uncertainty = pair.adjustment.uncertainty
    region = pair.adjustment.region
    assert uncertainty is not None
    ground = pictures.backdrop(pair.previews.thumbnail, 0.8)
    rows, cols = _centres(region, ground.shape[:2])
    scale = ScalarMappable(BoundaryNorm(_UNCERTAINTY_STEPS, 256, extend="both"), "YlOrRd")
    colours = scale.to_rgba(uncertainty.at([rows[:, None], cols[None]]), bytes=True)[..., :3]
    axes = scene_axes(figure, region, (0.45 * ground + 0.55 * colours).astype(np.uint8))
    add_colour_bar(figure, axes, scale, "%g px", _UNCERTAINTY_STEPS)


def _moved_ground(figure: Figure, pair: Aligned) -> None:
    adjustment = pair.adjustment
    points = adjustment.points
    ground = pictures.backdrop(pair.previews.thumbnail, 0.8)
    moved = points[points.status == Status.MOVED]
    picture = pictures.status_cells(ground, moved, adjustment.region) if len(moved) else ground
    axes = scene_axes(figure, adjustment.region, picture)
    areas = _listed_areas(pair)
    for area in areas:
        colour = BLUE if area["evidence"] == "none" else STATUS_COLOURS[Status.MOVED]
        axes.add_patch(Circle((area["col"], area["row"]), area["width_px"] / np.sqrt(np.pi), fill=False, color=colour))
    places, vectors = np.array([[area[key] for area in areas] for key in ("row", "col", "dy", "dx")]).reshape(2, 2, -1)
    add_arrows(axes, places, vectors, max(adjustment.region.shape) / 8)
    add_legend(figure, [("left as it lies", STATUS_COLOURS[Status.MOVED]), ("corrected", BLUE)])


def _listed_areas(pair: Aligned) -> list[dict[str, Any]]:
    metrics = pair.adjustment.metrics
    return [
        {"evidence": "residual"} | area
        for kind in ("moved_ground", "local_corrections")
        for area in metrics.get(kind, [])
    ]


def _clouds(figure: Figure, pair: Aligned) -> None:
    assert pair.previews.clouds is not None
    ground = pictures.backdrop(pair.previews.thumbnail)
    hidden = cv2.resize(pair.previews.clouds.kept_out, ground.shape[1::-1], interpolation=cv2.INTER_NEAREST)
    scene_axes(figure, pair.adjustment.region, pictures.tinted(ground, 0.7 * hidden, SKY))
    add_legend(figure, [("kept out of the matching", SKY)])


def _disparities(figure: Figure, pair: Aligned) -> None:
    axes = plain_axes(figure, (0.14, 0.2, 0.83, 0.76))
    clouds = pair.previews.clouds
    assert clouds is not None
    dy, dx = clouds.disparities
    colours = LinearSegmentedColormap.from_list("", [GREEN, SKY])
    axes.scatter(dx, dy, c=clouds.on_cloud.astype(float), cmap=colours, vmin=0, vmax=1, s=7, linewidths=0)
    axes.set(xlabel="dx from the ground (px)", ylabel="dy (px)")
    axes.set_aspect("equal", adjustable="datalim")
    axes.invert_yaxis()
    add_legend(figure, [("ground clusters", GREEN), ("cloud clusters", SKY)])


def _by_row(rows: Array, values: Array, region: Window, bins: int) -> tuple[Array, Array]:
    """Return the mean row and mean values of each bin, but for those with too few points to be steady."""
    index = ((rows - region.top) * bins // region.height).astype(int).clip(0)
    counts = np.bincount(index)
    steady = counts > np.median(counts) / 4
    means = np.array([np.bincount(index, column)[steady] / counts[steady] for column in (rows, *values)])
    return means[0], means[1:]


def _rows(figure: Figure, pair: Aligned) -> None:
    points = pair.adjustment.points
    held_out = pair.adjustment.held_out
    region = pair.adjustment.region
    points = points[points.kept]
    axes = plain_axes(figure, (0.16, 0.2, 0.81, 0.76))
    local = points.displacement - np.median(points.displacement, axis=1, keepdims=True)
    rows, (dy, dx) = _by_row(points.reference[0], local, region, _ROW_BINS)
    axes.axhline(0, color="#cccccc", linewidth=0.8)
    axes.plot(rows, dx, color=BLUE)
    axes.plot(rows, dy, color=ORANGE)
    if held_out.count:
        rows, squares = _by_row(held_out.positions[0], np.square(held_out.residuals), region, 20)
        axes.plot(rows, np.sqrt(squares.sum(axis=0)), "o", color=GREEN, markersize=4)
    axes.set(xlabel="row", ylabel="pixels")
    add_legend(figure, [("dx found", BLUE), ("dy found", ORANGE), ("held-out error", GREEN)])


def _jitter(figure: Figure, subject: Aligned | Adjustment) -> None:
    attitude = _adjustment(subject).attitude
    axes = plain_axes(figure, (0.16, 0.2, 0.81, 0.76))
    assert attitude is not None
    rows = np.arange(attitude.jitter.shape[1]) * KNOT_ROWS
    dy, dx = attitude.jitter[..., 0]
    axes.axhline(0, color="#cccccc", linewidth=0.8)
    axes.plot(rows, dx, color=BLUE)
    axes.plot(rows, dy, color=ORANGE)
    reach = max(1.1 * np.abs(attitude.jitter).max(), _LEAST_JITTER_AXIS)
    axes.set(xlabel="raw row", ylabel="pixels", xlim=(0, attitude.raw_shape[0]), ylim=(-reach, reach))
    add_legend(figure, [("dx", BLUE), ("dy", ORANGE)])


def _terrain(figure: Figure, reference: Adjustment) -> None:
    assert reference.dtm_correction is not None
    change = reference.dtm_correction.applied
    reach = max(float(np.quantile(np.abs(change), 0.98)), 1.0)
    scale = ScalarMappable(Normalize(-reach, reach), "RdBu_r")
    axes = scene_axes(figure, reference.region, scale.to_rgba(change, bytes=True)[..., :3])
    add_colour_bar(figure, axes, scale, "%.3g m", (-reach, 0, reach))


def _checkerboard(figure: Figure, pair: Aligned) -> None:
    reference, *sensed = pair.previews.chips[0]
    side_by_side(figure, [pictures.backdrop(pictures.checkerboard(reference, chip)) for chip in sensed])


def _heights(figure: Figure, roofs: Roofs) -> None:
    axes = plain_axes(figure, (0.15, 0.13, 0.82, 0.82))
    reach = 1.05 * float(roofs.compared.max())
    axes.axline((0, 0), slope=1, color="#cccccc", linewidth=0.8, zorder=0)
    axes.scatter(*roofs.compared, s=9, color=BLUE, alpha=0.4, linewidths=0)
    axes.set(xlabel="by the map (m)", ylabel="measured (m)", xlim=(0, reach), ylim=(0, reach))


def _true_ortho(figure: Figure, preview: TruePreview) -> None:
    side_by_side(figure, preview.pictures, ("Plain ortho", "True ortho, with hidden ground in blue"))


@dataclass(frozen=True)
class Plot:
    subject: type | tuple[type, ...]
    paint: Callable[[Figure, Any], None]
    title: str
    caption: str
    has_content: Callable[[Any], bool] = lambda _: True


def _has_clouds(pair: Aligned) -> bool:
    return pair.previews.clouds is not None


PLOTS = {
    "map_overlay": Plot(
        Camera,
        _map_overlay,
        "The map over the image",
        "Through the RPC as delivered, and as refined.",
        lambda camera: camera.overlay is not None,
    ),
    "uncertainty": Plot(
        Aligned,
        _uncertainty,
        "Uncertainty",
        "How far off the correction is expected to be, at each place.",
        lambda pair: pair.adjustment.uncertainty is not None,
    ),
    "noise": Plot(
        Aligned,
        _noise,
        "Registration noise",
        "Orange where strong edges of the two images disagree. Real change and relief displacement stay orange.",
    ),
    "map_matches": Plot(
        Camera, _map_matches, "Matches to the control", "Arrows are the residuals of the kept matches."
    ),
    "tie_points": Plot(
        Aligned,
        _tie_points,
        "Tie points",
        "Kept, or why not. Raised ones are off-terrain, on roofs and trees; moved ones show real ground motion. "
        "With rncc, the squares are the quadtree.",
    ),
    "mesh": Plot(
        Aligned,
        _mesh,
        "Mesh",
        "Triangles are small where the misalignment bends.",
        lambda pair: pair.adjustment.mesh is not None,
    ),
    "displacement": Plot(
        Aligned, _displacement, "Displacement", "Where the scene showed each piece of the reference's ground."
    ),
    "moved_ground": Plot(
        Aligned,
        _moved_ground,
        "Moved ground",
        "Areas that have moved, and strong local corrections that may have. Each circle is as large as its area.",
        lambda pair: bool(_listed_areas(pair)),
    ),
    "clouds": Plot(Aligned, _clouds, "Cloud mask", "Clouds of either image, over the reference.", _has_clouds),
    "disparities": Plot(Aligned, _disparities, "Disparity clusters", "Clouds move apart from the ground.", _has_clouds),
    "jitter": Plot(
        (Aligned, Adjustment),
        _jitter,
        "Jitter",
        "How far the platform's attitude jitter moved each raw row.",
        lambda subject: _adjustment(subject).attitude is not None,
    ),
    "terrain": Plot(
        Adjustment,
        _terrain,
        "DTM correction",
        "How far the ground lies above the input DEM.",
        lambda reference: reference.metrics["terrain"]["is_adjusted"],
    ),
    "rows": Plot(
        Aligned,
        _rows,
        "Misalignment and error by row",
        "Regular waves are the platform's jitter.",
        lambda pair: pair.adjustment.points.kept.any(),
    ),
    "heights": Plot(
        Roofs,
        _heights,
        "Heights of buildings",
        "Measured from the scenes, against the map's heights or its floors at 3 m each.",
        lambda roofs: roofs.compared.size > 0,
    ),
    "true_ortho": Plot(TruePreview, _true_ortho, "True ortho", "Roofs stand on their footprints."),
    "checkerboard": Plot(
        Aligned, _checkerboard, "Checkerboard", "Squares alternate between the reference and the scene."
    ),
}


def draw(name: str, subject: Subject) -> Figure | None:
    """Return the named figure, or None if the subject has nothing for it."""
    plot = PLOTS.get(name)
    if not (plot and isinstance(subject, plot.subject) and plot.has_content(subject)):
        return None
    figure = _Figure(figsize=(4.8, 4.8), dpi=110)
    plot.paint(figure, subject)
    return figure
