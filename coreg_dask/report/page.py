"""The pictures of one camera or pair, ready for the page. They are stored, so a delivered scene is drawn once."""

from __future__ import annotations

import os
import tempfile
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from coreg_dask.geometry import Array
from coreg_dask.io.storage import store
from coreg_dask.report.pictures import checkerboard, data_url
from coreg_dask.report.previews import Aligned, Subject, TruePreview
from coreg_dask.report.verdicts import pairs_of, weaknesses_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLACES = ("A typical place", "Another typical place", "The worst held-out place")
_MOSTLY_CUT_OFF = 0.5  # such a scene is a neighbour, and no other date
_MATPLOTLIB = threading.Lock()  # it does not promise to be safe among threads


@dataclass(frozen=True)
class Panel:
    title: str
    caption: str
    urls: list[str]


@dataclass(frozen=True)
class CloseUp:
    """One place before and after co-registration. The images are data URLs."""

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
    swipes: list[Panel] = field(default_factory=list)  # each a plain orthoimage and a true one


def _urls(figure: Figure) -> list[str]:
    # Here, so that a client which only plans the drawing does not load Matplotlib.
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())
    # Before and after become two pictures, which a narrow page can put one under the other.
    urls = [data_url(half) for half in np.array_split(pixels, round(pixels.shape[1] / pixels.shape[0]), axis=1)]
    figure.clear()  # its parts refer to each other, and would hold their arrays until the next collection
    return urls


def _panels(subject: Subject) -> list[Panel]:
    from coreg_dask.report.plots import PLOTS, draw

    figures = ((plot, draw(name, subject)) for name, plot in PLOTS.items() if name != "checkerboard")  # see _places
    return [Panel(plot.title, plot.caption, _urls(figure)) for plot, figure in figures if figure]


def network_panel(report: Mapping[str, Any]) -> Panel | None:
    """Return the map of a block, or the pairs of a series; None if each scene was matched with the reference alone."""
    scenes = report["scenes"]
    pairs = {scene["name"]: pairs_of(scene) for scene in scenes}
    is_a_block = len({tuple(scene["window"].values()) for scene in scenes if "window" in scene}) > 1
    is_a_block |= any(scene.get("cut_off", 0) > _MOSTLY_CUT_OFF for scene in scenes) and len(scenes) > 2
    if not is_a_block and all(len(own) < 2 for own in pairs.values()):
        return None
    from coreg_dask.report.networks import draw_block, draw_network

    with _MATPLOTLIB:
        if is_a_block:
            caption = "The scenes' footprints, their control, and the error of each pair in pixels."
            return Panel("Map of the block", caption, _urls(draw_block(scenes, pairs)))
        return Panel("Pairs", "Which scenes were matched together.", _urls(draw_network(scenes, pairs)))


def _places(pair: Aligned) -> list[CloseUp]:
    centres = pair.previews.chip_centres.T + pair.adjustment.region.origin
    places = []
    for title, centre, (reference, before, after) in zip(_PLACES, centres, pair.previews.chips, strict=False):
        urls = map(data_url, (reference, before, after, checkerboard(reference, after)))
        places.append(CloseUp(title, _position(centre), *urls))
    return places


def _position(centre: Array) -> str:
    return f"Column {int(centre[1]):,}, row {int(centre[0]):,}"


def draw_all(subject: Subject) -> Drawings:
    if isinstance(subject, TruePreview):
        caption = f"{_position(subject.centre)}. Hidden ground is blue."
        return Drawings(swipes=[Panel("Plain against true", caption, list(map(data_url, subject.pictures)))])
    with _MATPLOTLIB:
        return Drawings(_panels(subject), _places(subject) if isinstance(subject, Aligned) else [])


@cache
def _templates() -> Environment:
    loader = PackageLoader("coreg_dask.report")
    templates = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    templates.globals["weaknesses_of"] = weaknesses_of
    return templates


def write_page(path: str, report: Mapping[str, Any], drawings_of: Callable[[str, str], Drawings]) -> None:
    """Stream the page, holding one result's drawings at a time. `drawings_of` takes a scene's name and a kind."""
    template = _templates().get_template("report.html")
    page = template.stream(report=report, drawings_of=drawings_of, network=network_panel(report))
    with store.writing(path), tempfile.TemporaryDirectory() as folder:
        page.dump(draft := os.path.join(folder, "page"), "utf-8", "backslashreplace")
        store.move_in(draft, path)


def render_summary(report: Mapping[str, Any]) -> str:
    return _templates().get_template("summary.html").render(report=report)
