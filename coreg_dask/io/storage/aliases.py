"""Aliases for local files whose names rasterio, pyogrio or GDAL cannot take.

The first two pass paths to GDAL as UTF-8, and pyogrio reads them as URLs in which `!` ends an archive's name. GDAL
takes a backslash for a separator, and braces for the quotes around an archive.
"""

import atexit
import os
import re
import shutil
import tempfile
from contextlib import suppress
from functools import cache
from hashlib import sha256

_AWKWARD = re.compile("[\ud800-\udfff!;?{}\t\r\n]" + (r"|\\" if os.name == "posix" else ""))


@cache
def _home() -> str:
    atexit.register(shutil.rmtree, folder := tempfile.mkdtemp(prefix="coreg-dask-"), ignore_errors=True)
    return folder


def _plain(name: str) -> str:
    return _AWKWARD.sub(lambda match: f"%{ord(match[0]):X}", name)


def _link(target: str, link: str) -> None:
    with suppress(FileExistsError):
        os.symlink(target, link)


def alias(path: str) -> str:
    """Return a symbolic link to a local file, with its side-cars beside it; or the path itself if that will do."""
    if not _AWKWARD.search(path):
        return path
    folder, name = os.path.split(path)
    view = os.path.join(_home(), sha256(os.fsencode(folder)).hexdigest()[:16])
    try:
        if not _AWKWARD.search(name):
            _link(folder, view)
            return os.path.join(view, name)
        os.makedirs(view := view + "-files", exist_ok=True)
        stem = name.partition(".")[0]
        for other in os.listdir(folder):
            if other.startswith(stem):
                _link(os.path.join(folder, other), os.path.join(view, _plain(other)))
    except OSError:  # no such folder, or a system that allows no links
        return path
    return os.path.join(view, _plain(name))
