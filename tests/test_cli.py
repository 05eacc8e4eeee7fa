import json
import shutil
import subprocess
import sys

import pytest
from support import placed, report, town

import coreg_dask
from coreg_dask.cli.arguments import COMMANDS, build_parser
from coreg_dask.cli.main import main
from coreg_dask.options import OPTIONS, flag, option_fields
from coreg_dask.settings import Settings


@pytest.fixture
def cli(capsys):
    def call(*words):
        status = main([str(word) for word in words])
        return status, *capsys.readouterr()

    return call


def modules_after(code):
    command = [sys.executable, "-c", f"import sys; {code}; print(*sys.modules)"]
    return set(subprocess.run(command, capture_output=True, text=True, check=True).stdout.split())


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example_that_parses_and_every_option_under_a_heading(command, capsys):
    with pytest.raises(SystemExit):
        build_parser().parse_args([command, "--help"])
    shown = capsys.readouterr().out
    example = shown.split("example:")[1].strip().splitlines()[0].split()
    assert build_parser().parse_args(example[1:]).command == command
    grouped = shown.split("\noptions:")[1].partition("\n\n")[2]
    assert all(f"  {flag(name)}" in grouped for name in option_fields(command))


def test_help_loads_no_heavy_library():
    loaded = modules_after("from coreg_dask.cli.main import *; build_parser().format_help()")
    assert "argparse" in loaded and not loaded & {"numpy", "dask", "rasterio", "rich"}


def test_ortho_loads_neither_the_matching_nor_the_libraries_for_maps():
    loaded = modules_after("from coreg_dask import ortho")
    assert "rasterio" in loaded and not loaded & {"coreg_dask.tiepoints.methods", "pyogrio", "pandas"}


def test_every_setting_is_an_option_of_some_command():
    assert {field for command in OPTIONS for field in option_fields(command).values()} == set(Settings.model_fields)


def test_the_public_names():
    commands = {"run", "georegister", "ortho", "coregister", "bands", "dem", "assess", "info", "demo", "status"}
    commands |= {"align", "apply"}
    errors = {"CoregError", "InputError", "RegistrationError", "CoregWarning"}
    assert set(coreg_dask.__all__) == commands | errors | {"layers", "Result", "Correction", "__version__"}
    assert all(getattr(coreg_dask, name) for name in coreg_dask.__all__)


def test_a_job_shows_its_stages_and_its_verdict(cli, pair, tmp_path):
    status, out, err = cli("coregister", pair.reference, pair.sensed, "--out", tmp_path, "--workers", "2")
    assert status == 0 and "sensed: Aligned to reference: held-out error 0.0" in out
    assert "coarse search: 1 task\n" in err and "match: 2 tasks" in err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("coregister {a} {b}", "needs --out"),
        ("coregister {a} missing.tif --out {out}", "missing.tif: no such file"),
        ("coregister {a} {text} --out {out}", "notes.tif: cannot be read as a raster"),
        ("coregister {a} {b} --out {a}", "is a file"),
        ("coregister {a} {b} --out {a}/below", "cannot be written"),
        ("coregister {a} {b} --out {out} --method sift", "invalid choice"),
        ("coregister {a} {b} --out {out} --tile-size many", "--tile-size cannot be 'many'"),
        ("coregister {a} {b} --out {out} --mask nowhere.gpkg", "nowhere.gpkg: no such file"),
        ("coregister {a} s3://key:secret@bucket/b.tif --out {out}", "s3://bucket/b.tif: the URL carries credentials"),
        ("georegister {raw} --out {out}", "needs control"),
        ("georegister {raw} --map {text} --height 5 --out {out}", "notes.tif: cannot be read as a map"),
        ("georegister {raw} --map {map} --gcps {text} --out {out}", "give one of them"),
        ("georegister {raw} --map {map} --map-crs Bessel? --out {out}", "not a known CRS"),
        ("run {raw} --out {out}", "needs heights"),
        ("run {raw} --map-crs EPSG:5186 --out {out}", "only applies with --map"),
        ("run {raw} --height 5 --reference {raw} --out {out}", "run --reference-scene"),
        ("run {raw} --height 5 --reference-scene other --out {out}", "is not in this job"),
        ("ortho {raw} --height nan --out {out}.tif", "--height cannot be"),
        ("ortho {raw} --height 5 --resolution 0.0001 --out {out}.tif", "raise --resolution"),
        ("ortho {raw} --height 5 --like {a} --out {out}.tif", "does not overlap"),
        ("ortho {raw} --height 5 --rpc {text} --out {out}.tif", "holds no RPC"),
        ("ortho {raw} --dem {a} --out {out}.tif", "covers the scene"),
        ("assess {out}", "report.json: is missing"),
        ("status {out}", "holds no job"),
        ("coregister {a} {b} --out {out} --detach", "--detach needs a cluster"),
        ("info {out}", "no such file"),
    ],
)
def test_bad_input_ends_with_one_sentence_and_status_2(cli, pair, site, tmp_path, words, cause):
    (tmp_path / "notes.tif").write_text("not an image")
    names = {
        "a": pair.reference,
        "b": pair.sensed,
        "raw": site.scenes[0],
        "map": site.map,
        "text": tmp_path / "notes.tif",
        "out": tmp_path / "out",
    }
    status, _, err = cli(
        *(word.format(**names) for word in words.split()), *["--quiet"] * (not words.startswith(("info", "status")))
    )
    assert status == 2
    assert len(err.splitlines()) == 1 and cause in err and "secret" not in err


def test_no_trustworthy_answer_is_status_3(cli, pair, tmp_path):
    stranger = placed(tmp_path / "stranger\x1b[2J.tif", town((300, 300), seed=77))
    status, out, err = cli("coregister", pair.reference, stranger, "--out", tmp_path / "out")
    assert status == 3 and "was not registered" in err.splitlines()[-1]
    assert "\x1b" not in out + err


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp949"])
def test_a_job_file_describes_a_run_and_the_command_line_wins(cli, tmp_path, encoding):
    placed(tmp_path / "기준.tif", town((200, 200)))
    shutil.copy(tmp_path / "기준.tif", tmp_path / "b.tif")
    text = '# 작업\r\n\r\nReference = "기준.tif"\r\nsensed = ["b.tif"]\r\n'
    text += 'out = "out"\r\nMODEL = "Affine"\r\ntile-size = 500\r\n'
    (tmp_path / "job.toml").write_bytes(text.encode(encoding))
    assert cli("coregister", "--config", tmp_path / "job.toml", "--tile-size", "700")[0] == 0
    assert [report(tmp_path / "out")["settings"][key] for key in ("model", "tile_size")] == ["affine", 700]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("mask = ''\nreference = 'a'\nsensed = 'b'\nout = 'c'", "--mask cannot be ''"),
        ('modle = "mesh"', "'modle' is not an option"),
        ('out = "C:\\data"', "single quotes"),
        ("out = 3\nreference = 'a'\nsensed = 'b'", "--out must be one path"),
    ],
)
def test_a_bad_job_file(cli, tmp_path, text, cause):
    (tmp_path / "job.toml").write_text(text)
    status, _, err = cli("coregister", "--config", tmp_path / "job.toml")
    assert status == 2 and cause in err


def test_info_says_how_files_were_understood(cli, site):
    scene = json.loads(cli("info", site.scenes[1], "--json")[1])
    assert (scene["type"], scene["acquired"][:10], scene["pixel_metres"]) == ("raw scene", "2014-10-23", 0.7)
    assert scene["incidence"] == pytest.approx(25.6, abs=0.1) and scene["rpc_source"].endswith("_rpc.txt")
    assert scene["footprint"]["west"] < 127.39 < scene["footprint"]["east"]
    assert "kind contours" in cli("info", site.map)[1]
    assert "EGM96" in cli("info", site.heights["dem"])[1]


def test_status_says_what_became_of_each_date(cli, finished, site):
    assert cli("status", finished)[1].split()[:3] == ["finished", site.names[0], "finished"]
    assert [date["state"] for date in json.loads(cli("status", finished, "--json")[1])["dates"]] == ["finished"] * 3


def test_status_follows_a_running_job(cli, job, tmp_path, monkeypatch):
    monkeypatch.setattr("coreg_dask.job.status._LEAST_SECONDS", 0)
    seen = set()
    job("bc", workers=1, progress=lambda *_: seen.add(" ".join(cli("status", tmp_path / "out")[1].split())))
    assert "running a waiting b running observations (match 1/2) c waiting" in seen
