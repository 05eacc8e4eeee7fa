"""Every vendor whose deliveries are understood. A new one is a file beside this and a line here."""

from __future__ import annotations

from collections.abc import Callable

from coreg_dask.io.storage import archives
from coreg_dask.sensors import airbus, kompsat, maxar
from coreg_dask.sensors.delivery import Delivery

# Each is given a path, and if that is a folder or a zip, the files in it. It gives None for what is not its vendor's.
VENDORS: tuple[Callable[[str, list[str] | None], Delivery | None], ...] = (kompsat.find, airbus.find, maxar.find)


def find_delivery(path: str) -> Delivery | None:
    """The delivery that a folder or zip holds, or that a file belongs to."""
    files = archives.list_files(path) if archives.is_container(path) else None
    return next((delivery for find in VENDORS if (delivery := find(path, files))), None)
