import numpy as np
import pytest
import rasterio
from affine import Affine
from rasterio.control import GroundControlPoint
from support import GRID, gdal_rpc, write

from coreg_dask import InputError
from coreg_dask.geometry.rpc import Rpc
from coreg_dask.sensors.opening import open_scene
from coreg_dask.sensors.rpc_files import format_rpc, read_rpc
from coreg_dask.synthetic.town import Pushbroom

RPC = Pushbroom((2000, 2000), 20, 100, (5, 7)).delivered_rpc()
TEXT = format_rpc(RPC)
VALUES = dict(line.split(": ") for line in TEXT.splitlines())
POLYNOMIALS = {
    name: [VALUES[f"{name}_COEFF_{i}"] for i in range(1, 21)]
    for name in ("LINE_NUM", "LINE_DEN", "SAMP_NUM", "SAMP_DEN")
}
SCALARS = {key: value for key, value in VALUES.items() if "COEFF" not in key}
GROUND = RPC.locate(np.array([[100.0, 1500], [1700, 300]]), 210.0)
PIXELS = np.ones((40, 50), "uint16")


def assert_same(rpc, offset=0):
    assert rpc.project(GROUND, 210.0) == pytest.approx(RPC.project(GROUND, 210.0) - offset, abs=1e-5)


def digital_globe_name(key):
    return key.replace("_OFF", "Offset").replace("_", "")


def tags(entries):
    return "".join(f"<{key}>{value}</{key}>" for key, value in entries.items())


def dimap(profile, model, first_pixel):
    coefficients = {key: value for key, value in VALUES.items() if "COEFF" in key}
    scalars = SCALARS | {key: float(SCALARS[key]) + first_pixel for key in ("LINE_OFF", "SAMP_OFF")}
    rfm = f"<Direct_Model>{tags(dict.fromkeys(coefficients, 7))}</Direct_Model><{model}>{tags(coefficients)}</{model}>"
    return (
        f"<Dimap_Document><Metadata_Identification><METADATA_PROFILE>{profile}</METADATA_PROFILE></Metadata_Identification>"
        f"<Global_RFM>{rfm}<RFM_Validity>{tags(scalars)}</RFM_Validity></Global_RFM></Dimap_Document>"
    )


FORMATS = {
    "scene_RPC.TXT": TEXT,
    "scene.rpc": "".join(
        f"{k}:\t {v}{' pixels' * k.endswith(('LINE_OFF', 'SAMP_OFF'))}\r\n" for k, v in VALUES.items()
    ),
    "scene.RPB": "".join(f"\t{digital_globe_name(k)} = {v};\n" for k, v in SCALARS.items())
    + "".join(f"\t{digital_globe_name(k)}Coef = (\n" + ",\n".join(v) + ");\n" for k, v in POLYNOMIALS.items()),
    "scene.geom": "polynomial_format:  B\n"
    + "".join(f"{k.lower()}:  {v}\n" for k, v in SCALARS.items())
    + "".join(f"{k.lower()}_coeff_{i:02}:  {c}\n" for k, v in POLYNOMIALS.items() for i, c in enumerate(v)),
    "scene.XML": "<isd><RPB><IMAGE>"
    + tags({digital_globe_name(k).upper(): v for k, v in SCALARS.items()})
    + tags({digital_globe_name(k) + "COEF": " ".join(v) for k, v in POLYNOMIALS.items()})
    + "</IMAGE></RPB></isd>",
    "RPC_PHR.XML": dimap("PHR_SENSOR", "Inverse_Model", 1),
    "RPC_PNEO.XML": dimap("PNEO_SENSOR", "GroundtoImage_Values", 0),
}


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_is_found_beside_its_scene(tmp_path, name):
    (tmp_path / name).write_text(FORMATS[name])
    image = f"IMG_{name[4:-4]}_R1C1.TIF" if name.startswith("RPC_") else "scene.tif"
    assert_same(open_scene(write(tmp_path / image, PIXELS)).rpc)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp949"])
@pytest.mark.parametrize(
    "retype",
    [
        str.lower,
        lambda t: t.replace("\n", "\r\n\r\n"),
        lambda t: t.replace(".", ","),
        lambda t: t.replace(": ", " = "),
        lambda t: t.replace(": ", ";"),
    ],
)
def test_text_as_people_save_it(tmp_path, encoding, retype):
    (tmp_path / "rpc.txt").write_bytes(("대전 영상\n" + retype(TEXT)).encode(encoding))
    assert_same(read_rpc(str(tmp_path / "rpc.txt")))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TEXT[: TEXT.index("SAMP_DEN_COEFF_20")], "19 values instead of 20"),
        (TEXT.replace(VALUES["LAT_OFF"], "north"), "not a number"),
        (TEXT.replace(VALUES["LAT_OFF"], "nan"), "not a number"),
        (TEXT.replace(VALUES["LAT_SCALE"], "0"), "is zero"),
        (TEXT + "LINE_OFF: 3\n", "given twice"),
        ("", "holds no RPC"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><isd>&b;</isd>', "entities"),
        ("<isd><RPB>", "well-formed"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(tmp_path, text, cause):
    (tmp_path / "bad.txt").write_text(text)
    with pytest.raises(InputError, match=f"bad.txt.*{cause}"):
        read_rpc(str(tmp_path / "bad.txt"))


def test_gdal_reads_what_we_write(tmp_path):
    (tmp_path / "scene_RPC.TXT").write_text(TEXT)
    with rasterio.open(write(tmp_path / "scene.tif", PIXELS)) as file:
        assert file.rpcs.line_num_coeff == pytest.approx(RPC.numerators[0], rel=1e-14)


@pytest.mark.parametrize("extra", [{}, {"gcps": [GroundControlPoint(1, 2, 3, 4)], "crs": "EPSG:4326"}, GRID])
def test_the_rpc_tag_wins_over_gcps_and_a_meaningless_geotransform(tmp_path, extra):
    assert_same(open_scene(write(tmp_path / "scene.tif", PIXELS, rpcs=gdal_rpc(TEXT), **extra)).rpc)


def test_a_crop_takes_its_origin_from_its_geotransform(tmp_path):
    (tmp_path / "full.txt").write_text(TEXT)
    crop = write(tmp_path / "crop.tif", PIXELS, transform=Affine.translation(300, 500))
    assert_same(open_scene(crop, str(tmp_path / "full.txt")).rpc, np.c_[[500, 300]])


def test_an_rpc_that_restates_the_grid_is_no_sensor_model(tmp_path):
    grid = open_scene(write(tmp_path / "ortho.tif", PIXELS, **GRID)).image.grid
    (tmp_path / "ortho_rpc.txt").write_text(format_rpc(Rpc.of_grid(grid)))
    assert open_scene(tmp_path / "ortho.tif").rpc is None
