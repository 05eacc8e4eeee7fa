"""A raw scene's ground points as GCPs: a VRT for GDAL, and a file for the Georeferencer of QGIS.

Both count pixels from the corner of the first, and have heights above the ellipsoid.
"""

from collections.abc import Iterator, Mapping
from xml.etree import ElementTree

from rasterio.dtypes import dtype_rev, typename_fwd

from coreg_dask.adjustment.delivered import GroundPoints
from coreg_dask.geometry import WGS84, parse_crs
from coreg_dask.imaging.raster import Raster
from coreg_dask.io.rasters.raster_file import RasterFile
from coreg_dask.io.storage import archives, locations


def _rows(points: Mapping[str, GroundPoints]) -> Iterator[dict[str, str]]:
    """Yield the points of each kind, under the names that a VRT has for their values."""
    for kind, own in points.items():
        columns = zip(*own.lonlat, own.heights, *(own.positions + 0.5), strict=True)
        for number, (lon, lat, height, row, col) in enumerate(columns, 1):
            pixels = {"Id": f"{kind} {number}", "Pixel": f"{col:.3f}", "Line": f"{row:.3f}"}
            yield pixels | {"X": f"{lon:.9f}", "Y": f"{lat:.9f}", "Z": f"{height:.2f}"}


def _plain_file(image: Raster) -> RasterFile | None:
    """Return the image if it is a file that GDAL opens by its path alone."""
    if not isinstance(image, RasterFile) or locations.is_url(image.path):
        return None
    return None if archives.split_member(image.path) or archives.split_layer(image.path)[1] else image


def format_vrt(image: Raster, points: Mapping[str, GroundPoints]) -> str:
    """Return a VRT of the raw image with the points. It has the pixels too, if those lie in one file on a disk."""
    rows, cols = image.grid.shape
    root = ElementTree.Element("VRTDataset", rasterXSize=str(cols), rasterYSize=str(rows))
    gcps = ElementTree.SubElement(root, "GCPList", Projection=WGS84, dataAxisToSRSAxisMapping="2,1")
    for row in _rows(points):
        ElementTree.SubElement(gcps, "GCP", row)
    file = _plain_file(image)
    data_type = typename_fwd[dtype_rev[image.bands.dtype]]
    for number in range(len(image.bands)):
        band = ElementTree.SubElement(root, "VRTRasterBand", dataType=data_type, band=str(number + 1))
        if file:
            source = ElementTree.SubElement(band, "SimpleSource")
            ElementTree.SubElement(source, "SourceFilename", relativeToVRT="0").text = file.path
            ElementTree.SubElement(source, "SourceBand").text = str(file.indexes[number])
    ElementTree.indent(root)
    return ElementTree.tostring(root).decode() + "\n"


def format_points(points: Mapping[str, GroundPoints]) -> str:
    """Return the points as QGIS saves them. It counts rows upward, and passes over the last two columns."""
    lines = [
        f"#CRS: {parse_crs(WGS84).to_wkt()}",
        "mapX,mapY,sourceX,sourceY,enable,dX,dY,residual,height (ellipsoid),id",
    ]
    lines += ["{X},{Y},{Pixel},-{Line},1,0,0,0,{Z},{Id}".format_map(row) for row in _rows(points)]
    return "\n".join(lines) + "\n"
