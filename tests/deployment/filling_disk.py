"""Run one job again and again, filling its disk at a later point each time, and then let it finish.

Usage: filling_disk.py DISK COPY REFERENCE SENSED, where DISK is a small disk that nothing else uses.
Prints a line of JSON for each failure, and copies the finished output to COPY.
"""

import json
import shutil
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path

import coreg_dask

disk, copy, *pair = map(Path, sys.argv[1:])
out, ballast = disk / "out", disk / "ballast"


def fill(point, stage, done=0, total=0):
    if point == stage:
        with suppress(OSError), ballast.open("ab") as file:
            file.write(bytes(shutil.disk_usage(disk).free))


for point in ("start", "pyramid", "fit the field", "write", "assemble"):
    fill(point, "start")
    try:
        coreg_dask.coregister(*pair, out, format="both", workers=1, progress=partial(fill, point))
    except coreg_dask.InputError as error:
        print(json.dumps([point, str(error), (out / "report.json").exists()]))
    ballast.unlink()
coreg_dask.coregister(*pair, out, format="both")
shutil.copytree(out, copy)
