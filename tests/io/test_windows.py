"""Windows's rules for paths and for open files, on any system."""

import ntpath
import os
import shutil
from pathlib import PureWindowsPath

import psutil
import pytest

import coreg_dask
from coreg_dask.commands.demo import cameras, write_inputs
from coreg_dask.io.storage import locations, store
from coreg_dask.synthetic.town import Town


@pytest.fixture
def windows(monkeypatch):
    monkeypatch.setattr(locations, "_system", ntpath)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (r"C:\data\K3 2014\scene.v2.TIF", "C:/data/K3 2014/scene.v2.TIF"),
        (PureWindowsPath(r"d:\a\..\scene.tif"), "d:/scene.tif"),
        ("C://data//scene.tif", "C:/data/scene.tif"),
        (r"\\server\share\scene.tif", "//server/share/scene.tif"),
        (r"\\?\C:\data\scene.tif", "C:/data/scene.tif"),
        (r"\\?\UNC\server\share\scene.tif", "//server/share/scene.tif"),
        (r"C:\maps\sheets.zip\roads\a.shp", "C:/maps/sheets.zip/roads/a.shp"),
        ("file:///C:/data/scene.tif", "C:/data/scene.tif"),
        ("file://server/share/scene.tif", "//server/share/scene.tif"),
        (r'NETCDF:"C:\data\scene.nc":red', "C:/data/scene.nc#red"),
    ],
)
def test_a_path_comes_apart_as_on_windows(windows, given, expected):
    path, truth = locations.resolve(given), PureWindowsPath(expected)
    assert path == expected == locations.resolve(path)
    assert (locations.is_url(path), locations.is_absolute(path)) == (False, True)
    assert (locations.name(path), locations.stem(path)) == (truth.name, truth.stem)
    assert PureWindowsPath(locations.parent(path)) == truth.parent
    assert locations.join(locations.parent(path), locations.name(path)) == path


@pytest.mark.parametrize(
    ("folder", "written", "expected"),
    [
        ("C:/jobs", r"..\scenes\a.tif", "C:/scenes/a.tif"),
        ("C:/jobs", r"D:\scenes\a.tif", "D:/scenes/a.tif"),
        ("D:/jobs", r"\scenes\a.tif", "D:/scenes/a.tif"),
        ("C:/jobs", r"\\server\share\a.tif", "//server/share/a.tif"),
        ("//server/share/jobs", "a.tif", "//server/share/jobs/a.tif"),
        ("C:/jobs", "s3://bucket/a.tif", "s3://bucket/a.tif"),
        ("s3://bucket/jobs", r"..\a.tif", "s3://bucket/a.tif"),
        ("s3://bucket/jobs", r"C:\a.tif", "C:/a.tif"),
    ],
)
def test_a_job_files_paths_start_at_its_folder(windows, folder, written, expected):
    assert locations.resolve(locations.seen_from(folder, written)) == expected


def test_a_backslash_is_a_letter_elsewhere():
    assert locations.name(locations.resolve("/data/a\\b.tif")) == "a\\b.tif"


def _refusal():
    error = PermissionError(13, "The process cannot access the file")
    error.winerror = 32
    return error


def test_a_reader_is_waited_for_and_a_lasting_one_is_named(tmp_path, monkeypatch):
    path, replace, refusals = str(tmp_path / "report.json"), os.replace, [_refusal(), _refusal()]

    def refusing(*names):
        if refusals:
            raise refusals.pop()
        replace(*names)

    monkeypatch.setattr(os, "replace", refusing)
    monkeypatch.setattr(store, "_WAITS_FOR_READERS", (0, 0))
    store.write_bytes(path, b"first")
    refusals += [_refusal()] * 3
    with pytest.raises(coreg_dask.InputError, match=r"report\.json: cannot be written .* close any program"):
        store.write_bytes(path, b"second")
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == {"report.json": b"first"}


def test_a_job_never_moves_or_deletes_a_file_that_it_has_open(tmp_path, monkeypatch):
    scenes, sheets = write_inputs(str(tmp_path / "inputs"), Town(), cameras((500, 500), 2), {})
    changed, while_open = [], []

    def watched(change):
        def checked(*names, **options):
            own = tuple(f"{os.fspath(name)}/" for name in names if isinstance(name, str | os.PathLike))
            changed.extend(own)
            while_open.extend(file.path for file in psutil.Process().open_files() if f"{file.path}/".startswith(own))
            return change(*names, **options)

        return checked

    for module, name in ((os, "replace"), (os, "rename"), (os, "remove"), (shutil, "rmtree")):
        monkeypatch.setattr(module, name, watched(getattr(module, name)))
    for redo in (False, True):
        coreg_dask.run(scenes, tmp_path / "out", map=sheets, redo=redo)
    assert sum(name.endswith("coregistered.tif/") for name in changed) >= 4
    assert while_open == []
