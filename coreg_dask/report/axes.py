"""Axes, legends and arrows, alike in all figures."""

from collections.abc import Iterable, Sequence
from typing import Any

import cv2
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from coreg_dask.geometry import Array, Window
from coreg_dask.report.pictures import BLUE

LEGEND: dict[str, Any] = {"loc": "lower center", "fontsize": 9, "frameon": False, "handletextpad": 0}


def plain_axes(figure: Figure, box: tuple[float, float, float, float] = (0.12, 0.14, 0.85, 0.8)) -> Any:
    """Add axes with fixed margins, since automatic layout would take longer than all the drawing."""
    axes = figure.add_axes(box)
    axes.tick_params(labelsize=9, length=2)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(4))
    return axes


def scene_axes(figure: Figure, region: Window, picture: Array | None = None) -> Any:
    axes = plain_axes(figure)
    extent = (region.left - 0.5, region.right - 0.5, region.bottom - 0.5, region.top - 0.5)
    if picture is not None:
        zoom = 480 / max(picture.shape[:2])
        resized = cv2.resize(picture, None, fx=zoom, fy=zoom, interpolation=cv2.INTER_AREA)
        axes.imshow(resized, extent=extent, interpolation="nearest")
    axes.set(xlim=extent[:2], ylim=extent[2:], aspect="equal")
    return axes


def swatches(entries: Iterable[tuple[str, str]]) -> list[Line2D]:
    return [Line2D([], [], color=colour, marker="s", linestyle="", label=label) for label, colour in entries]


def add_legend(figure: Figure, entries: Iterable[tuple[str, str]]) -> None:
    figure.legend(handles=swatches(entries), ncols=3, columnspacing=0.8, borderaxespad=0, **LEGEND)


def add_colour_bar(figure: Figure, axes: Any, scale: ScalarMappable, label: str, ticks: Sequence[float]) -> None:
    axes.set_position((0.12, 0.17, 0.85, 0.8))
    bar = figure.colorbar(scale, figure.add_axes((0.2, 0.06, 0.68, 0.03)), orientation="horizontal", format=label)
    bar.set_ticks(ticks)
    bar.ax.tick_params(labelsize=9, length=2)


def side_by_side(figure: Figure, panels: list[Array], titles: Sequence[str] = ("Before", "After")) -> None:
    figure.set_size_inches(9.2, 4.8)
    for left, title, panel in zip((0.005, 0.505), titles, panels, strict=True):
        axes = figure.add_axes((left, 0.005, 0.49, 0.925))
        axes.imshow(panel)
        axes.set_title(title, fontsize=12)
        axes.set_axis_off()


def add_arrows(axes: Any, positions: Array, vectors: Array, spacing: float) -> None:
    longest = float(f"{max(np.quantile(np.hypot(*vectors), 0.97), 0.01):.1g}")
    style = {"angles": "xy", "scale_units": "xy", "width": 0.004, "color": BLUE}
    arrows = axes.quiver(*positions[::-1], *vectors[::-1], scale=longest / spacing, **style)
    label = f"{longest:g} px"
    axes.quiverkey(arrows, 0.8, 0.97, longest, label, labelpos="E", coordinates="figure", fontproperties={"size": 9})
