"""The names in an output folder. They are here so that a reader of folders can pass over them."""

from __future__ import annotations

import posixpath
import re
from collections.abc import Callable

PRIVATE, PREVIOUS, STACK = ".coreg-dask", "previous", "stack.zarr"
REPORT, REPORT_PAGE = "report.json", "report.html"
ASSESSMENT = "assessment.json"
ASSESSMENT_TABLES = {table: f"assessment_{table}.csv" for table in ("pairs", "t_test", "loops", "checkpoints")}
ASSESSMENTS = (ASSESSMENT, *ASSESSMENT_TABLES.values())
TERRAIN = "terrain.tif"
OF_THE_JOB = (PRIVATE, PREVIOUS, STACK, TERRAIN, REPORT, REPORT_PAGE, *ASSESSMENTS)

# In each date's folder
IMAGE, MS_IMAGE = "coregistered.tif", "coregistered_ms.tif"
RPC, MAP_MATCHES = "refined_RPC.TXT", "map_matches.gpkg"
DISPLACEMENT, UNCERTAINTY, TIE_POINTS = "displacement.tif", "uncertainty.tif", "tiepoints.gpkg"

# In the one file of `ortho` or `dem`
FINGERPRINT_TAG, NOTES_TAG, HEIGHT_BAND = "COREG_DASK_FINGERPRINT", "COREG_DASK_NOTES", "height"


def stac_item_of(image: str) -> str:
    return image.removesuffix(".tif") + ".json"


IMAGE_FILES = (IMAGE, MS_IMAGE, stac_item_of(IMAGE), stac_item_of(MS_IMAGE))
CAMERA_FILES = (RPC, MAP_MATCHES)
CORRECTION_FILES = (DISPLACEMENT, UNCERTAINTY, TIE_POINTS)


def is_output(path: str, is_output_folder: Callable[[str], bool]) -> bool:
    """Whether a job wrote this file or folder."""
    folder, name = posixpath.split(path)
    if name in OF_THE_JOB:
        return is_output_folder(folder)
    if name in (*IMAGE_FILES, *CAMERA_FILES, *CORRECTION_FILES) or re.fullmatch(r"refined_.*_RPC\.TXT", name):
        return is_output_folder(posixpath.dirname(folder))
    return False
