"""The names in an output folder. They are here so that a listing of input folders can skip them."""

import json
import re
from collections.abc import Callable

from coreg_dask.io.storage import locations, store

PRIVATE = ".coreg-dask"
PREVIOUS = "previous"
STACK = "stack.zarr"
REPORT = "report.json"
REPORT_PAGE = "report.html"
ASSESSMENT = "assessment.json"
ASSESSMENT_TABLES = {table: f"assessment_{table}.csv" for table in ("pairs", "t_test", "loops", "checkpoints")}
ASSESSMENTS = (ASSESSMENT, *ASSESSMENT_TABLES.values())
TERRAIN = "terrain.tif"
TRUE_ORTHO_FILES = SURFACE, SURFACE_ERROR, BUILDINGS = "surface.tif", "surface_error.tif", "buildings.gpkg"
MOSAIC_FILES = MOSAIC, SEAMS = "mosaic.tif", "seams.gpkg"
JOB_FILES = (PRIVATE, PREVIOUS, STACK, TERRAIN, *TRUE_ORTHO_FILES, *MOSAIC_FILES, REPORT, REPORT_PAGE, *ASSESSMENTS)

# In each scene's folder
IMAGE = "coregistered.tif"
MS_IMAGE = "coregistered_ms.tif"
VISIBILITY = "visibility.tif"
RPC = "refined_RPC.TXT"
MAP_MATCHES = "map_matches.gpkg"
DISPLACEMENT = "displacement.tif"
UNCERTAINTY = "uncertainty.tif"
MOTION = "motion.tif"
TIE_POINTS = "tiepoints.gpkg"
GCP_FILES = GDAL_GCPS, QGIS_GCPS = "adjusted_gcps.vrt", "adjusted_gcps.points"

# In the one file of `ortho` or `dem`
FINGERPRINT_TAG = "COREG_DASK_FINGERPRINT"
NOTES_TAG = "COREG_DASK_NOTES"
HEIGHT_BAND = "height"
DATUM_TAG = "VERTICAL_DATUM"  # in every file of heights
ORIGIN_TAG = "COREG_DASK_ORIGIN"  # of `apply`, whose files have names that the user did not choose


def private_folder_beside(output: str) -> str:
    """Return the folder for the lock and the drafts of an output that is not a job's folder."""
    return locations.join(locations.parent(output), f"{PRIVATE}-{locations.name(output)}")


def stac_item_of(image: str) -> str:
    return image.removesuffix(".tif") + ".json"


IMAGE_FILES = (IMAGE, MS_IMAGE, stac_item_of(IMAGE), stac_item_of(MS_IMAGE))
CAMERA_FILES = (RPC, MAP_MATCHES)
CORRECTION_FILES = (DISPLACEMENT, UNCERTAINTY, TIE_POINTS)


def is_camera_file(name: str) -> bool:
    return name in CAMERA_FILES or bool(re.fullmatch(r"refined_.*_RPC\.TXT", name))


def _is_reported(folder: str, name: str) -> bool:
    try:
        return name in json.loads(store.read_bytes(locations.join(folder, REPORT)))["files"]
    except (OSError, ValueError, KeyError, TypeError):
        return False


def is_output(path: str, is_output_folder: Callable[[str], bool]) -> bool:
    """Return whether a job wrote this file or folder."""
    folder = locations.parent(path)
    name = locations.name(path)
    if name in (*TRUE_ORTHO_FILES, *MOSAIC_FILES):  # users give their own inputs these very names
        return is_output_folder(folder) and _is_reported(folder, name)
    if name in JOB_FILES:
        return is_output_folder(folder)
    if name in (*IMAGE_FILES, VISIBILITY, MOTION, *CORRECTION_FILES, *GCP_FILES) or is_camera_file(name):
        return is_output_folder(locations.parent(folder))
    return False
