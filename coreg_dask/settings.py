"""Every option, with its default, its limits and its help. Importing this must stay quick."""

import os
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, PlainValidator

Resampling = Literal["nearest", "bilinear", "cubic", "lanczos"]
Model = Literal["shift", "affine", "poly2", "poly3", "mesh", "physical"]
Method = Literal["auto", "rncc", "mi", "hierarchical"]
MapMethod = Literal["auto", "recc", "boolean"]
BiasModel = Literal["auto", "shift", "affine", "poly2", "poly3"]
CloudMode = Literal["auto", "on", "off"]
HeightUnit = Literal["m", "ft", "us-ft", "dm", "cm"]
Extent = Literal["reference", "all"]
Format = Literal["tif", "zarr", "both"]

FILE_OPTIONS = ("map", "reference", "gcps", "dem", "dem_datum", "mask", "point_pairs", "like", "rpc", "checkpoints")
DATUM_NAMES = ("ellipsoid", "egm96")  # any other datum is a file

# The options that each kind of result depends on
HEIGHTS = ("dem", "dem_datum", "dem_unit", "height", "map", "map_crs", "map_layers", "height_field", "max_bias")
CONTROL = (*HEIGHTS, "reference", "gcps", "gcps_crs", "map_method", "bias_model", "min_edge_length")
FOOTPRINTS = ("map", "map_crs", "map_layers")
GRID = ("crs", "resolution", "like")
MATCHING = ("method", "clouds", "mask", "point_pairs", "foreground_only")

_FIRST_BIAS_PX = 100
_WIDE_BIAS_METRES = 500
_MOST_BIAS_PX = 2000

# Called with a stage's name, its finished tasks and its total.
Progress = Callable[[str, int, int], None]


def _as_text(value: Any) -> str:
    """Return a text or a path as a string. Pydantic's own check would refuse a path that is not UTF-8."""
    text = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not (isinstance(text, str) and text):
        raise ValueError("give a text or a path that is not empty")
    return text


def _as_texts(value: Any) -> tuple[str, ...]:
    return tuple(map(_as_text, value)) if isinstance(value, list | tuple) else (_as_text(value),)


def _as_words(value: Any) -> tuple[str, ...]:
    """Return one or several numbers or names as strings."""
    values = value if isinstance(value, list | tuple) else [value]
    return _as_texts([str(item) if isinstance(item, Real) and not isinstance(item, bool) else item for item in values])


def _as_assignments(value: Any) -> tuple[str, ...]:
    """Return texts of the form NAME=PATH, from such texts or from a mapping of names to one path or several."""
    if not isinstance(value, Mapping):
        return _as_texts(value)
    return tuple(f"{_as_text(name)}={path}" for name, paths in value.items() for path in _as_texts(paths))


def _as_crs(value: Any) -> str:
    """Return a CRS as text, from a text, an EPSG code, or an object of rasterio, pyproj or odc-geo."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        return f"EPSG:{value}"
    return str(value.to_wkt()) if hasattr(value, "to_wkt") else _as_text(value)


Text = Annotated[str | None, PlainValidator(lambda value: None if value is None else _as_text(value))]
Texts = Annotated[tuple[str, ...], PlainValidator(_as_texts)]
Words = Annotated[tuple[str, ...], PlainValidator(_as_words)]
Assignments = Annotated[tuple[str, ...], PlainValidator(_as_assignments)]
CrsText = Annotated[str | None, PlainValidator(lambda value: None if value is None else _as_crs(value))]


def _option(default: Any, placeholder: str | None, description: str, **limits: Any) -> Any:
    return Field(default, title=placeholder, description=description, **limits)


class Settings(BaseModel):
    """All options. A field `a_b` is the flag `--a-b`, the keyword `a_b` and the job file's key `a_b`."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    # Control
    map: Texts = _option((), "PATH", "vector maps: files, zips or folders of sheets")
    reference: Text = _option(None, "IMAGE", "an orthoimage as control, or a folder of its tiles")
    gcps: Text = _option(None, "FILE", "ground control points: CSV, GeoJSON or QGIS .points")
    gcps_crs: CrsText = _option(None, "CRS", "CRS of control or check points")
    map_crs: CrsText = _option(None, "CRS", "CRS of map files that state none")
    map_layers: Texts = _option((), "KIND=NAME", "which layers are roads, buildings, contours and so on")
    height_field: Text = _option(None, "FIELD", "the attribute with the height of contours and spot heights")
    map_method: MapMethod = _option("auto", None, "how the map is matched")
    bias_model: BiasModel = _option("auto", None, "the RPC correction; auto adds drift when the matches support it")
    max_bias: int | None = _option(
        None, "PX", "the largest RPC error to search for; by default 100 px, and then 500 m", ge=4, le=_MOST_BIAS_PX
    )
    min_edge_length: int = _option(0, "PX", "drop shorter connected image edges; the paper tries 100", ge=0)

    # Camera and heights
    rpc: Text = _option(None, "FILE", "the scene's RPC, instead of the one found with it")
    dem: Texts = _option((), "PATH", "elevation rasters, or folders of tiles")
    dem_datum: Text = _option(None, "DATUM", "what heights are measured from: ellipsoid, egm96 or a geoid grid file")
    dem_unit: HeightUnit | None = _option(None, None, "the unit of a DEM's or a map's heights, which are then trusted")
    height: float | None = _option(None, "M", "one height for the whole scene", ge=-500, le=9000)

    # Single images
    nodata: Words = _option((), "VALUE", "the value of missing pixels, or none; of two, the first is the reference's")
    match_band: Words = _option((), "BAND", "the band to match, by number or name; the reference's, then the others'")
    scene_mask: Assignments = _option((), "NAME=PATH", "a raster or polygons to keep out of one scene's matching")

    # Co-registration
    method: Method = _option("auto", None, "how tie points are found")
    model: Model | None = _option(
        None, None, "what is fitted to the tie points; physical, the default, aligns the ground that lies still"
    )
    clouds: CloudMode = _option("auto", None, "keep clouds out of the matching")
    mask: Texts = _option((), "PATH", "rasters (non-zero) or polygons to keep out of the matching")
    reference_scene: Text = _option(None, "NAME", "the scene that the others follow; by default the most nadir")
    point_pairs: Text = _option(None, "FILE", "hierarchical: three or more point pairs for the coarse affine")
    foreground_only: bool = _option(False, None, "hierarchical: take corners only on the Otsu foreground")

    # Output
    crs: CrsText = _option(None, "CRS", "CRS of the output; by default the local UTM zone")
    resolution: float | None = _option(None, "M", "pixel size of the output, in the units of its CRS", gt=0)
    like: Text = _option(None, "RASTER", "take the output grid from this raster")
    extent: Extent | None = _option(
        None, None, "cut the scenes to the reference, or deliver each whole; all if one hardly overlaps the reference"
    )
    mosaic: bool = _option(False, None, "join the whole scenes into mosaic.tif, with balanced tones")
    motion: bool = _option(False, None, "measure what is left between the reference and each image, as motion.tif")
    keep_grid: bool = _option(False, None, "deliver each image whole, at its own pixel size and in its own CRS")
    true_ortho: bool = _option(False, None, "put roofs on their footprints, and leave hidden ground without data")
    resampling: Resampling | None = _option(None, None, "the kernel; lanczos by default, cubic for bands")
    format: Format | None = _option(None, None, "COGs, the Zarr stack or both; both for run, otherwise tif")
    redo: bool = _option(False, None, "compute the delivered scenes again too")

    block: bool = _option(False, None, "make six scenes that partly overlap, and their mosaic")

    # Assessment
    checkpoints: Text = _option(None, "FILE", "points with their true ground positions, seen in the delivered images")

    # Computing
    scheduler: Text = _option(None, "ADDRESS", "a Dask scheduler, or gateway[:NAME]; by default this machine")
    scheduler_file: Text = _option(None, "FILE", "the JSON file that `dask scheduler --scheduler-file` wrote")
    tls_ca_file: Text = _option(None, "FILE", "the authority that signed the cluster's certificates")
    tls_cert: Text = _option(None, "FILE", "this client's certificate")
    tls_key: Text = _option(None, "FILE", "this client's private key")
    detach: bool = _option(False, None, "return once the cluster has accepted the job; follow it with status")
    workers: int | None = _option(None, "N", "threads on this machine, or workers of a new Gateway cluster", ge=1)
    scratch: Text = _option(None, "DIR", "where temporary files go; on a cluster, a place that all workers reach")
    tile_size: int = _option(2048, "PX", "side of a task's tile; it does not change the result", ge=64, le=8192)

    @property
    def bias_reach(self) -> int:
        """The pixels within which an RPC's error is searched for."""
        return self.max_bias or _FIRST_BIAS_PX

    def widened(self, pixel_metres: float) -> "Settings":
        """Return the settings of the search that follows a failed one. A `max_bias` that was given stays."""
        wide = min(max(round(_WIDE_BIAS_METRES / pixel_metres), 2 * _FIRST_BIAS_PX), _MOST_BIAS_PX)
        return self.model_copy(update={"max_bias": self.max_bias or wide})
