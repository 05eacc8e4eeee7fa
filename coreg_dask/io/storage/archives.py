"""Zips and folders, listed alike. Nothing is ever extracted: members are read where they are."""

import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from itertools import chain

from coreg_dask.errors import DamagedError, InputError
from coreg_dask.io.storage import locations, own_files, store

MAX_MEMBERS = 100_000  # a full scene's map has hundreds, so more is a home folder given by mistake
MAX_UNPACKED_BYTES = 200 * 2**30  # a hundred full scenes
MAX_RATIO = 2000  # deflate cannot pass about 1030, so more means overlapping or forged members
SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")
_RASTER_SIDE_CARS = ("_rpc.txt", ".rpb", ".rpc", "_rpc.xml", ".geom", ".xml", ".tfw", ".prj", ".hdr")
_MEMBER = re.compile(r"(.*?\.zip)/(.+)", re.IGNORECASE)


def split_member(path: str) -> tuple[str, str] | None:
    """Return (archive, member) for a path such as `sheets.zip/roads.shp`; None for any other."""
    match = _MEMBER.fullmatch(path)
    return (match[1], match[2]) if match and store.filesystem(path).isfile(match[1]) else None


@contextmanager
def _opened(path: str) -> Iterator[zipfile.ZipFile]:
    try:
        with store.filesystem(path).open(path, "rb") as file, zipfile.ZipFile(file) as archive:
            yield archive
    except (zipfile.BadZipFile, zlib.error, NotImplementedError, RuntimeError) as error:
        raise DamagedError(f"{path}: is not a readable zip ({error}); download it again, or unpack it.") from error


def _members(path: str) -> list[str]:
    with _opened(path) as archive:
        entries = [entry for entry in archive.infolist() if not entry.is_dir()]
    unpacked = sum(entry.file_size for entry in entries)
    if len(entries) > MAX_MEMBERS or unpacked > min(MAX_UNPACKED_BYTES, MAX_RATIO * store.filesystem(path).size(path)):
        raise InputError(
            f"{path}: unpacks to {len(entries):,} files and {unpacked / 2**30:.1f} GB, past the limit for "
            "archives; unpack the files that you need and give those."
        )
    for entry in entries:
        if re.search(r"^[/\\]|(^|[/\\])\.\.([/\\]|$)", entry.filename):
            raise InputError(f"{path}: its member '{entry.filename}' points outside the archive; repack it.")
    return [f"{path}/{entry.filename}" for entry in entries]


def is_container(path: str) -> bool:
    return path.lower().endswith(".zip") or bool(store.filesystem(path).isdir(path))


def _is_litter(name: str) -> bool:
    return "__MACOSX/" in name or any(part.startswith(".") for part in name.split("/"))


def _entries(folder: str) -> Iterator[tuple[str, bool]]:
    """Yield each name in a folder, and whether it is a folder. On a disk this is lazy, as a folder may be huge."""
    if locations.is_url(folder):
        for entry in store.filesystem(folder).ls(folder, detail=True):
            if (name := locations.name(entry["name"].rstrip("/"))) and not entry["name"].endswith("/"):
                yield name, entry["type"] == "directory"
    else:
        with os.scandir(folder) as entries:
            yield from ((entry.name, entry.is_dir(follow_symlinks=False)) for entry in entries)


def files_under(top: str) -> list[str]:
    """Return the files under an input folder, without those that jobs wrote into it."""

    @cache
    def is_output_folder(folder: str) -> bool:
        return any(store.exists(locations.join(folder, mark)) for mark in (own_files.PRIVATE, own_files.REPORT_PAGE))

    files: list[str] = []
    folders = [top]
    for folder in folders:
        for name, is_folder in _entries(folder):
            path = locations.join(folder, name)
            if not _is_litter(name + "/") and not own_files.is_output(path, is_output_folder):
                (folders if is_folder else files).append(path)
            if len(files) > MAX_MEMBERS:
                raise InputError(f"{top}: holds more than {MAX_MEMBERS:,} files; give the folder with the data itself.")
    return sorted(files)


def list_files(path: str) -> list[str]:
    """Return every file at or under `path`, looking inside zips."""
    if split_member(path):
        return [path]
    system = store.filesystem(path)
    if not system.exists(path):
        raise InputError(f"{path}: no such file or folder; check the path.")
    files = files_under(path) if system.isdir(path) else [path]
    listings = store.for_each(path, lambda file: _members(file) if file.lower().endswith(".zip") else [file], files)
    return sorted(name for name in chain(*listings) if not _is_litter(name[len(path) :]))


def _guessed_side_cars(path: str) -> list[str]:
    start = locations.join(locations.parent(path), locations.stem(path))
    system = store.filesystem(path)
    endings = SHAPEFILE_PARTS if locations.suffix(path) == ".shp" else _RASTER_SIDE_CARS
    names = [f"{path}.aux.xml", f"{path}.msk", *(start + end for ending in endings for end in (ending, ending.upper()))]
    return [name for name in names if name != path and system.isfile(name)]


def siblings(path: str) -> list[str]:
    """Return the files beside `path`, in its folder or its zip."""
    folder = locations.parent(path)
    member = split_member(path)
    if member:
        return [name for name in _members(member[0]) if locations.parent(name) == folder]
    try:
        names = store.filesystem(path).ls(folder, detail=False)
    except OSError:  # a web server, or a bucket that may be read but not listed
        return sorted([path, *_guessed_side_cars(path)])
    return sorted(locations.join(folder, locations.name(name)) for name in names)


def files_beside_and_below(path: str) -> list[str]:
    """Return the files under the folder that holds `path`, which may be a folder in a zip."""
    folder = locations.parent(path)
    member = split_member(path)
    return [name for name in list_files(member[0] if member else folder) if name.startswith(f"{folder.rstrip('/')}/")]


def read_head(path: str, limit: int) -> bytes:
    """Read up to `limit` bytes of a file or of a zip's member."""
    member = split_member(path)
    if not member:
        return store.read_bytes(path, 0, limit)
    with _opened(member[0]) as archive:
        if member[1] not in archive.namelist():
            raise FileNotFoundError(path)
        with archive.open(member[1]) as file:
            return file.read(limit)


def split_layer(path: str) -> tuple[str, str | None]:
    """Return (file, layer) for a path such as `scene.nc#red` or `mask.tif#6`, unless a file has that very name."""
    file, mark, layer = path.rpartition("#")
    if mark and layer and not _is_there(path) and _is_there(file):
        return file, layer
    return path, None


def _is_there(path: str) -> bool:
    member = split_member(path)
    return path in _members(member[0]) if member else store.exists(path)


def container_of(path: str) -> str:
    """Return the real file that holds `path`, which may name a layer or a zip's member."""
    file, _ = split_layer(path)
    return (split_member(file) or (file,))[0]


def exists(path: str) -> bool:
    """Return whether the real file that holds `path` exists."""
    return store.exists(container_of(path))
