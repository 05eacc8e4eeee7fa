"""report.html: one file that needs no network. Every name in it goes through the template's escaping."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from coreg_dask.io.storage import store
from coreg_dask.report.drawings import Drawings, network_panel


@cache
def _templates() -> Environment:
    loader = PackageLoader("coreg_dask.report")
    return Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)


def write_page(path: str, report: Mapping[str, Any], drawings_of: Callable[[str, str], Drawings]) -> None:
    """`drawings_of` a scene's name and a kind of result. The page is streamed, so only one of them is held."""
    page = (
        _templates()
        .get_template("report.html")
        .stream(report=report, drawings_of=drawings_of, network=network_panel(report))
    )
    with store.writing(path), tempfile.TemporaryDirectory() as folder:
        page.dump(draft := os.path.join(folder, "page"), "utf-8", "backslashreplace")
        store.move_in(draft, path)


def render_summary(report: Mapping[str, Any]) -> str:
    return _templates().get_template("summary.html").render(report=report)
