"""Run one job again and again, killing it in the first stage in which it has not been killed yet.

Usage: killed_client.py SCHEDULER OUT MAP SCENE... Prints a line of JSON for each attempt.
The attempts are forks, which spares each the imports.
"""

import json
import os
import signal
import sys
import traceback

import distributed  # noqa: F401
import matplotlib.figure  # noqa: F401
import s3fs  # noqa: F401
import xarray  # noqa: F401
import zarr  # noqa: F401

from coreg_dask import run
from coreg_dask.io.storage import store
from coreg_dask.products.folder import OutputFolder

scheduler, out, sheets, *scenes = sys.argv[1:]


def attempt(killed_in, pipe):
    def reached(stage):
        print(stage, file=pipe, flush=True)
        if stage not in killed_in:
            os.kill(os.getpid(), signal.SIGKILL)

    def progress(stage, done, total):
        if done == 1:  # the stage's other tasks are running
            reached(stage + " into the stack" * (stage in ("write", "assemble") and store.exists(f"{out}/stack.zarr")))

    def write(folder, name, text, write=OutputFolder.write):
        if name == "report.json":
            reached("report")
        write(folder, name, text)

    OutputFolder.write = write
    run(scenes, out, map=sheets, scheduler=scheduler, progress=progress)


killed_in, status = [], -signal.SIGKILL
while status == -signal.SIGKILL:
    reading, writing = os.pipe()
    if not (child := os.fork()):
        try:
            attempt(killed_in, os.fdopen(writing, "w"))
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    os.close(writing)
    with os.fdopen(reading) as pipe:
        stages = pipe.read().splitlines()
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    killed_in += stages[-1:]
    print(json.dumps(stages), flush=True)
    sys.stdin.readline()  # the caller looks at the folder meanwhile
sys.exit(status)
