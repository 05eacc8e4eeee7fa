"""A store that throttles, stalls and drops connections gives the undisturbed output, or one true message."""

import itertools

import numpy as np
import pyogrio.raw
import pytest
import rasterio
import shapely
from deployment.faulty_store import FAULTS, FaultyStore, in_turn
from deployment.outputs import assert_same_output, uploaded

import coreg_dask
from coreg_dask.commands.demo import cameras, write_inputs
from coreg_dask.geometry.outlines import Kind
from coreg_dask.io.rasters.raster_file import open_raster_file
from coreg_dask.io.storage import retries, store
from coreg_dask.io.vectors.map_kinds import Legend
from coreg_dask.io.vectors.maps import MapQuery, read_sheet
from coreg_dask.synthetic.town import Town
from coreg_dask.writers.cog import assembly

QUICK_FAULTS = [fault for fault in FAULTS if "stall" not in fault]


@pytest.fixture
def faulty(endpoint, use_store, monkeypatch):
    monkeypatch.setattr(retries, "FIRST_WAIT_SECONDS", 0.002)
    monkeypatch.setenv("COREG_DASK_STALL_SECONDS", "2")
    with FaultyStore(endpoint) as front:
        use_store(front.url)
        yield front


def assert_each_request_may_fail(faulty, read, faults):
    faulty.disturb(None)
    expected = read()
    count = sum(request.is_gdals for request in faulty.requests)
    assert count >= 4
    for number, fault in itertools.product(range(count), faults):
        faulty.disturb(in_turn([None] * number + [fault], lambda request: request.is_gdals))
        np.testing.assert_equal(read(), expected, err_msg=f"{fault}: request {number}")
        assert len(faulty.faults) == 1
    return expected


@pytest.mark.parametrize("side_car", ["aux.xml", "msk"])
def test_a_side_car_and_pixels_are_never_lost(faulty, prefix, tmp_path, side_car):
    pixels = np.random.default_rng(0).integers(1, 99, (1, 300, 300), "uint16")
    layout = {"width": 300, "height": 300, "count": 1, "dtype": "uint16", "tiled": True}
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK="NO"), rasterio.open(tmp_path / "a.tif", "w", **layout) as file:
        file.write(pixels)
        file.write_mask(pixels[0] != 7)
    nodata = '<PAMDataset><PAMRasterBand band="1"><NoDataValue>7</NoDataValue></PAMRasterBand></PAMDataset>'
    (tmp_path / "a.tif.aux.xml").write_text(nodata)
    uploaded(tmp_path / f"a.tif.{side_car}", prefix)
    path = uploaded(tmp_path / "a.tif", prefix)

    def read():
        raster = open_raster_file(path)
        return raster.read(raster.grid.window)

    found = assert_each_request_may_fail(faulty, read, ["drop", "cut"])
    np.testing.assert_array_equal(found, np.where(pixels == 7, np.nan, pixels))


def test_features_and_their_fields_are_never_lost(faulty, prefix, tmp_path):
    lines = shapely.linestrings(np.random.default_rng(0).random((400, 2, 2)))
    fields = [np.array(["primary"] * len(lines), object)], ["highway"]
    pyogrio.raw.write(tmp_path / "a.shp", shapely.to_wkb(lines), *fields, geometry_type="LineString", crs="EPSG:4326")
    for part in tmp_path.iterdir():
        uploaded(part, prefix)

    def read():
        (roads,) = read_sheet((f"{prefix}/a.shp",), MapQuery(Legend()), list(Kind))
        return shapely.get_coordinates(roads.geometries)

    found = assert_each_request_may_fail(faulty, read, ["drop", "cut"])
    np.testing.assert_array_equal(found, shapely.get_coordinates(lines))


def test_a_job_gives_the_undisturbed_output(faulty, prefix, tmp_path):
    scenes, sheets = write_inputs(str(tmp_path / "inputs"), Town(), cameras((600, 600), 2), {})
    coreg_dask.run(scenes, tmp_path / "out", map=sheets)
    inputs = uploaded(tmp_path / "inputs", prefix)
    turns = {}

    def choose(request):
        """Every fifteenth request of each kind: all the faults once, and then those that need no waiting."""
        faults = itertools.chain(FAULTS, itertools.cycle(QUICK_FAULTS))
        spaced = (fault for chosen in faults for fault in (*[None] * 14, chosen))
        return next(turns.setdefault("GDAL" if request.is_gdals else request.method, spaced))

    faulty.disturb(choose)
    remote = [path.replace(str(tmp_path / "inputs"), inputs) for path in (*scenes, sheets)]
    coreg_dask.run(remote[:-1], f"{prefix}/out", map=remote[-1])
    assert {fault for fault, request in faulty.faults if request.method == "PUT"} == set(FAULTS)
    assert {fault for fault, request in faulty.faults if request.is_gdals} == set(FAULTS)
    faulty.disturb(None)
    assert_same_output(f"{prefix}/out", tmp_path / "out")


def test_an_upload_whose_last_answer_is_lost_is_whole(faulty, prefix):
    store.write_bytes(f"{prefix}/part", b"pixels")
    (segment,) = assembly.plan_segments([(f"{prefix}/part", 0, 6)])
    with assembly.assembling(f"{prefix}/whole", "") as upload:
        receipts = [upload.write(segment)]
        faulty.disturb(in_turn(["lose the answer"]))
        upload.finish(receipts)
    assert store.read_bytes(f"{prefix}/whole") == b"pixels"


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("throttle", r"is overloaded or failing \(HTTP 503\)"),
        ("drop", "drops the connection"),
        ("cut", "drops the connection"),
        ("stall midway", "stalls for over 1 s"),
    ],
)
def test_a_lasting_fault_is_named_and_the_file_not_blamed(faulty, pair, prefix, monkeypatch, fault, cause):
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "2")
    monkeypatch.setenv("COREG_DASK_STALL_SECONDS", "1")
    store.copy(pair[1], path := f"{prefix}/a.tif")
    raster = open_raster_file(path)
    faulty.disturb(lambda request: fault if "range" in request.headers else None)
    with pytest.raises(coreg_dask.InputError, match=rf"^{path}: 127.0.0.1:\d+ {cause}, in 2 attempts"):
        raster.read(raster.grid.window)


def test_a_store_that_fails_in_a_rerun_costs_nothing_delivered(faulty, pair, prefix, tmp_path):
    coreg_dask.coregister(*pair, prefix)
    store.filesystem(prefix).get(prefix, str(tmp_path / "before"), recursive=True)
    faulty.disturb(lambda request: "fail" if request.method == "PUT" and "/scratch/" in request.path else None)
    with pytest.raises(coreg_dask.InputError, match=r"is overloaded or failing \(HTTP 500\)"):
        coreg_dask.coregister(*pair, prefix, redo=True)
    assert_same_output(prefix, tmp_path / "before")
