"""Local paths and URLs behind one small set of functions.

Credentials come from each process's own environment, so they never travel in a task.
"""

from __future__ import annotations

import errno
import glob
import os
import posixpath
import re
import shutil
import uuid
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import fsspec

from coreg_dask.errors import InputError
from coreg_dask.io.storage import s3

Location = str | os.PathLike[str]
_SUBDATASET = re.compile(r'(?:NETCDF|HDF5|ZARR):"?(.+?)"?:/*([^:"]+)', re.IGNORECASE)
_PROBE_BYTES = 2**16  # longer than a row of a full scene, so that it is not all border


def is_url(path: str) -> bool:
    return "://" in path


def without_driver(name: str) -> str:
    """GDAL's `NETCDF:"scene.nc":red` as our `scene.nc#red`."""
    match = _SUBDATASET.fullmatch(name)
    return f"{match[1]}#{match[2]}" if match else name


def resolve(path: Location) -> str:
    """An absolute path or a URL, which means the same on every worker."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A path cannot be of the type {type(path).__name__}; give a text or a Path.")
    text = without_driver(os.fspath(path)).removeprefix("file://")
    if "\0" in text:
        raise InputError(f"{text!r}: no path has a null character; correct it.")
    try:
        url = urlsplit(text if is_url(text) else "")
    except ValueError as error:
        raise InputError(f"The URL that starts with {text.partition('://')[0]}:// is malformed; correct it.") from error
    if "@" in url.netloc or url.query:
        raise InputError(
            f"{url.scheme}://{url.netloc.rpartition('@')[2]}{url.path}: the URL carries credentials, which would "
            "end up in logs and reports; remove them, and set them in the environment instead."
        )
    return text.rstrip("/") if is_url(text) else os.path.abspath(os.path.expanduser(text))


def join(folder: str, *names: str) -> str:
    return posixpath.join(folder, *names)


def for_zarr(path: str) -> Any:
    """Zarr would take a local path with `::` in it for a chain of URLs."""
    from zarr.storage import LocalStore

    return path if is_url(path) else LocalStore(path)


def filesystem(path: str) -> Any:
    try:
        if s3.is_s3(path):
            return s3.filesystem(path)
        return fsspec.core.url_to_fs(path, use_listings_cache=False)[0] if is_url(path) else fsspec.filesystem("file")
    except (ImportError, ValueError) as error:
        raise InputError(f"{path}: this kind of URL cannot be opened; for s3://, install the 's3' extra.") from error


def exists(path: str) -> bool:
    system = filesystem(path)
    try:
        with s3.reaching(path):
            return bool(system.exists(path))
    except PermissionError as error:
        raise InputError(f"{path}: access is denied; allow these credentials to list and read it.") from error


def read_bytes(path: str, start: int | None = None, stop: int | None = None) -> bytes:
    system = filesystem(path)
    with s3.reaching(path):
        return bytes(system.cat_file(path, start=start, end=stop))


@contextmanager
def writing(path: str) -> Iterator[None]:
    """Turn a full disk or a refused write into a message that names the file."""
    try:
        with s3.reaching(path):
            yield
    except OSError as error:
        denied = isinstance(error, PermissionError) or error.errno == errno.EROFS
        remedy = "allow writing there" if denied else "free some space"
        raise InputError(
            f"{path}: cannot be written ({error.strerror or error}); {remedy} or choose another --out, then run again."
        ) from error


def _write_whole(path: str, write: Callable[[str], object]) -> None:
    """All or nothing: a reader never sees half of a local file."""
    os.makedirs(os.path.dirname(path), exist_ok=True)
    partial = f"{path}.{uuid.uuid4().hex[:8]}.partial"
    try:
        write(partial)
        os.replace(partial, path)
    finally:
        remove(partial)


def write_bytes(path: str, data: bytes | memoryview) -> None:
    system = filesystem(path)
    with writing(path):
        if is_url(path):
            system.pipe_file(path, bytes(data))
        else:
            _write_whole(path, lambda partial: Path(partial).write_bytes(data))


def move_in(local: str, path: str) -> None:
    """As `write_bytes`, from a file that is no longer needed."""
    system = filesystem(path)
    with writing(path):
        if is_url(path):
            system.put_file(local, path)
        else:
            _write_whole(path, lambda partial: shutil.move(local, partial))


def remove(path: str) -> None:
    """Delete a file or a tree, if it is there."""
    system = filesystem(path)
    if s3.is_s3(path):
        with s3.reaching(path):
            s3.remove(path)
    elif system.exists(path):
        system.rm(path, recursive=True)


def remove_partials(path: str) -> None:
    """Delete what a process that was killed in `write_bytes` left beside `path`."""
    for partial in () if is_url(path) else glob.glob(f"{glob.escape(path)}.{'[0-9a-f]' * 8}.partial"):
        remove(partial)


def sizes(folder: str) -> dict[str, int]:
    """Of every file under a folder, by its name within that. Empty folders, which some stores keep, do not show."""
    system = filesystem(folder)
    with s3.reaching(folder):
        entries = system.find(folder, detail=True)
    start = len(system._strip_protocol(folder).rstrip("/")) + 1
    return {name[start:]: entry["size"] for name, entry in entries.items() if name[start:] and not name.endswith("/")}


def size_of(path: str) -> int | None:
    """Of a file, or of all the files under a folder; None if there are none."""
    system = filesystem(path)
    with s3.reaching(path):
        if system.isfile(path):
            return int(system.size(path))
    return sum(found.values()) if (found := sizes(path)) else None


def names_in(folder: str) -> list[str]:
    try:
        with s3.reaching(folder):
            return [posixpath.basename(name.rstrip("/")) for name in filesystem(folder).ls(folder, detail=False)]
    except (FileNotFoundError, NotADirectoryError):
        return []


def _link_or_copy(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:  # a file system without links
        shutil.copyfile(source, target)


def copy(source: str, target: str) -> None:
    """One file within one store. On a disk the two share their bytes, which is safe as no file is changed in place."""
    with writing(target):
        if is_url(target):
            filesystem(target).cp_file(source, target)
        else:
            _write_whole(target, lambda partial: _link_or_copy(source, partial))


def move(source: str, target: str) -> None:
    """One file within one store. A reader of `target` sees the old file or the new one."""
    if is_url(target):
        copy(source, target)
    else:
        with writing(target):
            os.makedirs(os.path.dirname(target), exist_ok=True)
            os.replace(source, target)
    remove(source)  # also on a disk, where renaming does nothing if both are links to one file


def remove_if_empty(folder: str) -> None:
    if not is_url(folder):
        with suppress(OSError):
            os.rmdir(folder)


def _change_mark(entry: dict[str, Any]) -> str:
    return str(entry.get("ETag") or entry.get("mtime"))


def signature(path: str) -> list[tuple[str, int, str]]:
    """Name, size and change mark of a file, or of every file in a folder. Stored fingerprints hash it."""
    system = filesystem(path)
    if system.isdir(path):
        return [(name, e["size"], _change_mark(e)) for name, e in sorted(system.find(path, detail=True).items())]
    entry = system.info(path)
    size, mark = entry["size"], _change_mark(entry)
    if not is_url(path):  # scenes that were unpacked together can have one size and one time
        mark += f" {zlib.crc32(read_bytes(path, size // 2, size // 2 + _PROBE_BYTES))}"
    return [(path, size, mark)]
