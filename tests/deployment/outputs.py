"""Small inputs for jobs, and the comparison of two output folders."""

import io
import json
import os
import posixpath
import warnings
from xml.etree import ElementTree

import pyogrio
from geopandas.testing import assert_geodataframe_equal

from coreg_dask.commands.demo import DEMO_SHAPE, cameras, true_errors
from coreg_dask.io.storage import store
from coreg_dask.parallel.workspace import Workspace
from coreg_dask.synthetic.town import Picture, Town, Waves
from coreg_dask.writers.cog.writing import Output, write_outputs

# Dummies, long enough not to turn up anywhere by chance.
KEY, SECRET = "dummy-key-id-5f2a91", "dummy-secret-c41d7e08"
BUCKET = "s3://coreg"


def store_settings(url):
    return {
        "AWS_ENDPOINT_URL": url,
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "AWS_EC2_METADATA_DISABLED": "true",
        "CPL_AWS_EC2_API_ROOT_URL": url,  # GDAL does not know the switch above
    }


def write_pair(folder, shape):
    paths = [str(folder / name) for name in ("reference_20140303.tif", "sensed_20141023.tif")]
    pictures = Picture.ortho(Town(), 0, shape), Picture.ortho(Town(), 1, shape, Waves())
    for picture, path in zip(pictures, paths, strict=True):
        write_outputs(Workspace(str(folder / "scratch")), picture, [Output(picture.bands, path)])
    return paths


def uploaded(path, folder):
    url = f"{folder}/{posixpath.basename(path)}"
    store.filesystem(url).put(str(path), url, recursive=True)
    return url


def contents(folder):
    """Every delivered file by its name within the folder."""
    folder = str(folder)
    names = [name[len(folder.removeprefix("s3://")) + 1 :] for name in store.filesystem(folder).find(folder)]
    delivered = [name for name in names if ".coreg-dask/" not in name and not name.startswith("inputs/")]
    return {name: store.read_bytes(f"{folder}/{name}") for name in delivered}


def _findings(report):
    scenes = json.loads(report)["scenes"]
    return [{key: scene[key] for key in ("name", "status", "stages", "files", "verdict")} for scene in scenes]


def _layers(data):
    with warnings.catch_warnings(action="ignore"):  # that a file in memory is not named .gpkg
        return [pyogrio.read_dataframe(io.BytesIO(data), layer=name) for name, _ in pyogrio.list_layers(data)]


def _points(vrt):
    return [point.attrib for point in ElementTree.fromstring(vrt).iter("GCP")]


def assert_same_output(found, expected):
    """Byte for byte, but for the times and paths in the reports, a VRT and a GeoPackage's header."""
    found, expected = contents(found), contents(expected)
    assert sorted(found) == sorted(expected)
    assert any(name.endswith("coregistered.tif") for name in found)
    assert _findings(found["report.json"]) == _findings(expected["report.json"])
    for name in (name for name in found if name.endswith(".gpkg")):
        for tables in zip(_layers(found[name]), _layers(expected[name]), strict=True):
            assert_geodataframe_equal(*tables)
    for name in (name for name in found if name.endswith(".vrt")):
        assert _points(found[name]) == _points(expected[name]) != []
    exact = [name for name in found if not name.endswith((".gpkg", ".vrt", "report.json", "report.html"))]
    assert [name for name in exact if found[name] != expected[name]] == []


def assert_demo_is_aligned(folder, dates=3):
    """Against the generator's targets. The scenes come 10 px or more off, with up to 0.7 px of jitter."""
    views = cameras(DEMO_SHAPE, dates)
    errors = true_errors(str(folder), Town(), views, list(views))
    assert max(scene["on_the_map"] for scene in errors) < 0.3, errors
