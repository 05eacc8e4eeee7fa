"""report.html: one file that needs no network. Every name in it goes through the template's escaping."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.backends.backend_agg import FigureCanvasAgg

from coreg_dask.geometry.window import Window
from coreg_dask.io.outcome import Outcome
from coreg_dask.report.pictures import checkerboard, data_url
from coreg_dask.report.plots import PLOTS, draw

_PLACES = ("A typical place", "Another typical place", "The worst held-out place")


@cache
def _templates() -> Environment:
    return Environment(
        loader=PackageLoader("coreg_dask.report"), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )


def _figures(outcome: Outcome) -> list[dict[str, Any]]:
    shown = []
    for name, plot in PLOTS.items():
        if name != "checkerboard" and (figure := draw(name, outcome)):  # the page has those at full size
            canvas = FigureCanvasAgg(figure)
            canvas.draw()
            pixels = np.asarray(canvas.buffer_rgba())
            # Before and after become two pictures, which a narrow page can put one under the other.
            panels = np.array_split(pixels, round(pixels.shape[1] / pixels.shape[0]), axis=1)
            shown.append({"plot": plot, "urls": [data_url(panel) for panel in panels]})
    return shown


def _places(outcome: Outcome) -> list[dict[str, Any]]:
    if "chips" not in outcome.arrays:
        return []
    centres = (outcome.arrays["chip_centres"].T + outcome.get("region", Window).origin).astype(int)
    return [
        {
            "title": title,
            "position": f"Column {col:,}, row {row:,}",
            **{name: data_url(chip) for name, chip in (("reference", reference), ("before", before), ("after", after))},
            "checkerboard": data_url(checkerboard(reference, after)),
        }
        for title, (row, col), (reference, before, after) in zip(
            _PLACES, centres, outcome.arrays["chips"], strict=False
        )
    ]


def draw_stage(outcome: Outcome) -> dict[str, Any]:
    """All the pictures of one stage, ready for the page."""
    return {"figures": _figures(outcome), "places": _places(outcome)}


def render_page(report: Mapping[str, Any], drawings: Mapping[str, Mapping[str, Any]]) -> str:
    """`drawings` holds `draw_stage` of every stage of every scene."""
    return _templates().get_template("report.html").render(report=report, drawings=drawings)


def render_summary(report: Mapping[str, Any]) -> str:
    return _templates().get_template("summary.html").render(report=report)
