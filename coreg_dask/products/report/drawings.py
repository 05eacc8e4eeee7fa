"""The pictures of one camera or link, ready for the page. They are stored, so a delivered date is drawn once."""

from __future__ import annotations

import threading
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from coreg_dask.georegistration.camera import Camera
from coreg_dask.products.report.pictures import checkerboard, data_url
from coreg_dask.products.report.previews import Aligned

_PLACES = ("A typical place", "Another typical place", "The worst held-out place")
_MATPLOTLIB = threading.Lock()  # it does not promise to be safe among threads


@dataclass(frozen=True)
class Panel:
    title: str
    caption: str
    urls: list[str]


@dataclass(frozen=True)
class CloseUp:
    """The images are data URLs."""

    title: str
    position: str
    reference: str
    before: str
    after: str
    checkerboard: str


@dataclass(frozen=True)
class Drawings:
    REVISION: ClassVar[int] = 1

    panels: list[Panel] = field(default_factory=list)
    places: list[CloseUp] = field(default_factory=list)


def _panels(subject: Camera | Aligned) -> list[Panel]:
    # Here, so that a client which only plans the drawing does not load Matplotlib.
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    from coreg_dask.products.report.plots import PLOTS, draw

    panels = []
    for name, plot in PLOTS.items():
        if name != "checkerboard" and (figure := draw(name, subject)):  # the page has those at full size
            canvas = FigureCanvasAgg(figure)
            canvas.draw()
            pixels = np.asarray(canvas.buffer_rgba())
            # Before and after become two pictures, which a narrow page can put one under the other.
            halves = np.array_split(pixels, round(pixels.shape[1] / pixels.shape[0]), axis=1)
            panels.append(Panel(plot.title, plot.caption, [data_url(half) for half in halves]))
            figure.clear()  # its parts refer to each other, and would hold their arrays until the next collection
    return panels


def _places(pair: Aligned) -> list[CloseUp]:
    centres, places = (pair.previews.chip_centres.T + pair.adjustment.region.origin).astype(int), []
    for title, (row, col), (reference, before, after) in zip(_PLACES, centres, pair.previews.chips, strict=False):
        urls = map(data_url, (reference, before, after, checkerboard(reference, after)))
        places.append(CloseUp(title, f"Column {col:,}, row {row:,}", *urls))
    return places


def draw_all(subject: Camera | Aligned) -> Drawings:
    with _MATPLOTLIB:
        return Drawings(_panels(subject), _places(subject) if isinstance(subject, Aligned) else [])
