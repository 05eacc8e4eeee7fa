"""The one form that paths have inside the package: absolute text with forward slashes, on every system.

So `/data/a.tif`, `C:/data/a.tif`, `//server/share/a.tif`, `s3://bucket/a.tif` and `/data/sheets.zip/roads.shp`.
Only the functions here take paths apart or put them together.
"""

import os
import posixpath
import re
from urllib.parse import urlsplit

from coreg_dask.errors import InputError

Location = str | os.PathLike[str]
_system = os.path  # tests put Windows's rules in its place
_SUBDATASET = re.compile(r'(?:NETCDF|HDF5|ZARR):"?(.+?)"?:/*([^:"]+)', re.IGNORECASE)
_DRIVE = re.compile(r"[A-Za-z]:")


def is_url(path: str) -> bool:
    """Return whether a path starts with a scheme, which has two letters or more, unlike a drive."""
    return bool(re.match(r"[A-Za-z][A-Za-z0-9+.:-]+://", path))


def is_absolute(path: str) -> bool:
    return is_url(path) or _system.isabs(path)


def without_driver(name: str) -> str:
    """Turn GDAL's `NETCDF:"scene.nc":red` into our `scene.nc#red`."""
    match = _SUBDATASET.fullmatch(name)
    return f"{match[1]}#{match[2]}" if match else name


def from_system(local: str) -> str:
    """Return a local path from the system or a library in the package's form, with forward slashes."""
    if _system.sep == "/":
        return local
    # The prefix for long paths allows no forward slashes.
    return re.sub(r"^//\?/(UNC/)?", lambda found: "//" if found[1] else "", local.replace("\\", "/"))


def _without_file_scheme(text: str) -> str:
    rest = text.removeprefix("file://")
    if rest == text or _system.sep == "/" or _DRIVE.match(rest):
        return rest
    return rest[1:] if rest.startswith("/") and _DRIVE.match(rest[1:]) else f"//{rest.lstrip('/')}"


def resolve(path: Location) -> str:
    """Return a user's path in the package's form, so that it means the same on every worker."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A path cannot be of the type {type(path).__name__}; give a text or a Path.")
    text = _without_file_scheme(without_driver(os.fspath(path)))
    if "\0" in text:
        raise InputError(f"{text!r}: no path has a null character; correct it.")
    if not is_url(text):
        return from_system(_system.abspath(_system.expanduser(text)))
    try:
        url = urlsplit(text)
    except ValueError as error:
        raise InputError(f"The URL that starts with {text.partition('://')[0]}:// is malformed; correct it.") from error
    if "@" in url.netloc or url.query:
        raise InputError(
            f"{url.scheme}://{url.netloc.rpartition('@')[2]}{url.path}: the URL carries credentials, which would "
            "end up in logs and reports; remove them, and set them in the environment instead."
        )
    return text.rstrip("/")


def join(folder: str, *names: str) -> str:
    return posixpath.join(folder, *names)


def seen_from(folder: str, written: str) -> str:
    """Resolve a path that is written in a file in `folder`, and may be relative to that folder."""
    if is_url(written) or (_system.isabs(written) and is_url(folder)):
        return written
    if not is_url(folder):
        return from_system(_system.join(folder, written))
    scheme, _, rest = folder.partition("://")
    return f"{scheme}://{posixpath.normpath(join(rest, from_system(written)))}"


def parent(path: str) -> str:
    folder = posixpath.dirname(path)
    return f"{folder}/" if _DRIVE.fullmatch(folder) else folder  # a bare `C:` is that drive's current folder


def name(path: str) -> str:
    return posixpath.basename(path)


def stem(path: str) -> str:
    return posixpath.splitext(name(path))[0]


def suffix(path: str) -> str:
    return posixpath.splitext(path)[1].lower()
