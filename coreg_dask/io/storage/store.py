"""Local paths and URLs behind one small set of functions.

Credentials come from each process's own environment, so they never travel in a task.
"""

import errno
import glob
import os
import shutil
import time
import uuid
import zlib
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import fsspec

from coreg_dask.errors import InputError
from coreg_dask.io.storage import locations, s3, web
from coreg_dask.io.storage.locations import is_url

Item = TypeVar("Item")
Value = TypeVar("Value")

_PROBE_BYTES = 2**16  # longer than a row of a full scene, so that it is not all border
_REQUESTS_AT_ONCE = 8  # fewer than the connections that an S3 client keeps
_WINDOWS_REFUSALS = (5, 32)  # access denied, and sharing violation
_WAITS_FOR_READERS = (0.01, 0.05, 0.2, 0.5, 1, 2)  # seconds; longer than that, a person has the file open


class Piece(NamedTuple):
    """A byte range of a file."""

    path: str
    start: int
    stop: int


def canonical(path: str) -> str:
    """Return the real path of a local file, with links resolved; a URL stays as it is."""
    return path if is_url(path) else locations.from_system(os.path.realpath(path))


def filesystem(path: str, *, to_write: bool = False, asynchronous: bool = False) -> Any:
    try:
        if s3.is_s3(path):
            return s3.filesystem(path, to_write=to_write, asynchronous=asynchronous)
        if web.is_web(path):
            return web.WebFiles()
        return fsspec.core.url_to_fs(path, use_listings_cache=False)[0] if is_url(path) else fsspec.filesystem("file")
    except (ImportError, ValueError) as error:
        raise InputError(f"{path}: this kind of URL cannot be opened; for s3://, install the 's3' extra.") from error


def for_zarr(path: str) -> Any:
    from zarr.storage import FsspecStore, LocalStore

    if s3.is_s3(path):
        return FsspecStore(filesystem(path, asynchronous=True), path=path.removeprefix("s3://"))
    return path if is_url(path) else LocalStore(path)  # as text, a path with `::` in it would be a chain of URLs


def exists(path: str) -> bool:
    try:
        return bool(filesystem(path).exists(path))
    except PermissionError as error:
        raise InputError(f"{path}: access is denied; allow these credentials to list and read it.") from error


def read_bytes(path: str, start: int | None = None, stop: int | None = None) -> bytes:
    if is_url(path):
        return bytes(filesystem(path).cat_file(path, start=start, end=stop))
    with open(path, "rb") as file:  # fsspec would hold the GIL for longer than a tile takes to read
        file.seek(start or 0)
        return file.read(None if stop is None else max(stop - (start or 0), 0))


def for_each(where: str, ask: Callable[[Item], Value], items: Collection[Item]) -> Iterator[Value]:
    """Return `ask(item)` for each item, in order. If `where` is a URL, several run at once, as each mostly waits."""
    if len(items) < 2 or not is_url(where):
        return map(ask, items)
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        return iter(list(pool.map(ask, items)))


def read_each(pieces: Sequence[Piece]) -> Iterator[bytes | None]:
    """Return the bytes of each piece; None where its file is missing."""

    def read(piece: Piece) -> bytes | None:
        try:
            return read_bytes(*piece)
        except FileNotFoundError:
            return None

    return for_each(pieces[0].path if pieces else "", read, pieces)


def _may_be_open_elsewhere(error: OSError) -> bool:
    """Return whether this may be Windows refusing to replace or delete a file that some process has open."""
    return getattr(error, "winerror", None) in _WINDOWS_REFUSALS


def _when_closed(change: Callable[[], object]) -> None:
    """Make a change, waiting for `status`, another task or a virus scanner, which each hold a file briefly."""
    for wait in (*_WAITS_FOR_READERS, None):
        try:
            change()
            return
        except OSError as error:
            if wait is None or not _may_be_open_elsewhere(error):
                raise
        time.sleep(wait)


def replace(source: str, target: str) -> None:
    """Rename a local file atomically: a reader of `target` sees the old file or the new one."""
    os.makedirs(locations.parent(target), exist_ok=True)
    _when_closed(lambda: os.replace(source, target))


@contextmanager
def writing(path: str) -> Iterator[None]:
    """Turn a full disk or a refused write into a message that names the file."""
    try:
        yield
    except OSError as error:
        denied = isinstance(error, PermissionError) or error.errno == errno.EROFS
        remedy = "allow writing there" if denied else "free some space"
        if _may_be_open_elsewhere(error):
            remedy = "close any program that has it open, allow writing there"
        raise InputError(
            f"{path}: cannot be written ({error.strerror or error}); {remedy} or choose another --out, then run again."
        ) from error


def _write_whole(path: str, write: Callable[[str], object]) -> None:
    """Write a local file atomically, so that a reader never sees half of it."""
    os.makedirs(locations.parent(path), exist_ok=True)
    partial = f"{path}.{uuid.uuid4().hex[:8]}.partial"
    try:
        write(partial)
        replace(partial, path)
    finally:
        if os.path.lexists(partial):
            remove(partial)


def write_bytes(path: str, data: bytes | memoryview) -> None:
    system = filesystem(path, to_write=True)
    with writing(path):
        if is_url(path):
            system.pipe_file(path, bytes(data))
        else:
            _write_whole(path, lambda partial: Path(partial).write_bytes(data))


def move_in(local: str, path: str) -> None:
    """Move a local file to `path`, all or nothing, as `write_bytes` writes."""
    system = filesystem(path, to_write=True)
    with writing(path):
        if is_url(path):
            system.put_file(local, path)
        else:
            _write_whole(path, lambda partial: shutil.move(local, partial))


def remove(path: str) -> None:
    """Delete a file or a tree, if it is there."""
    system = filesystem(path)
    if s3.is_s3(path):
        s3.remove(path)
    elif system.exists(path):
        _when_closed(lambda: system.rm(path, recursive=True))


def remove_partials(path: str) -> None:
    """Delete what a process that was killed in `write_bytes` left beside `path`."""
    for partial in () if is_url(path) else glob.glob(f"{glob.escape(path)}.{'[0-9a-f]' * 8}.partial"):
        remove(partial)


def sizes(folder: str) -> dict[str, int]:
    """Return the size of each file under a folder, by relative name, without the empty folders of some stores."""
    system = filesystem(folder)
    entries = system.find(folder, detail=True)
    start = len(system._strip_protocol(folder).rstrip("/")) + 1
    return {name[start:]: entry["size"] for name, entry in entries.items() if name[start:] and not name.endswith("/")}


def size_of(path: str) -> int | None:
    """Return the size of a file, or the total of the files under a folder; None if there are none."""
    system = filesystem(path)
    if system.isfile(path):
        return int(system.size(path))
    return sum(found.values()) if (found := sizes(path)) else None


def names_in(folder: str) -> list[str]:
    try:
        return [locations.name(name.rstrip("/")) for name in filesystem(folder).ls(folder, detail=False)]
    except (FileNotFoundError, NotADirectoryError):
        return []


def _link_or_copy(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:  # a file system without links
        shutil.copyfile(source, target)


def copy(source: str, target: str) -> None:
    """Copy a file within one store. On a disk this is a hard link, which is safe as no file is changed in place."""
    with writing(target):
        if is_url(target):
            filesystem(target, to_write=True).cp_file(source, target)
        else:
            _write_whole(target, lambda partial: _link_or_copy(source, partial))


def move(source: str, target: str) -> None:
    """Move a file within one store. A reader of `target` sees the old file or the new one."""
    if is_url(target):
        copy(source, target)
    else:
        with writing(target):
            replace(source, target)
    remove(source)  # also on a disk, where renaming does nothing if both are links to one file


def remove_if_without_files(folder: str) -> None:
    """Delete a tree that holds only empty folders. A file in it may be another job's lock."""
    if not sizes(folder):
        remove(folder)


def remove_if_empty(folder: str) -> None:
    if not is_url(folder):
        with suppress(OSError):
            os.rmdir(folder)


def _change_mark(entry: dict[str, Any]) -> str:
    return str(entry.get("ETag") or entry.get("mtime"))


def signature(path: str) -> list[tuple[str, int, str]]:
    """Return the name, size and change mark of a file, or of each in a folder. Stored fingerprints hash this."""
    system = filesystem(path)
    if system.isdir(path):
        return [(name, e["size"], _change_mark(e)) for name, e in sorted(system.find(path, detail=True).items())]
    entry = system.info(path)
    size = entry["size"]
    mark = _change_mark(entry)
    if not is_url(path):  # scenes that were unpacked together can have one size and one time
        mark += f" {zlib.crc32(read_bytes(path, size // 2, size // 2 + _PROBE_BYTES))}"
    return [(path, size, mark)]
