"""Run one job again and again, killing it at the first point at which it has not been killed yet.

Usage: killed_client.py SCHEDULER OUT MAP SCENE... Prints a line of JSON for each attempt, with the points it reached.
The points are the start of each kind of result, the middle of each stage, and some moves of the publishing.
The attempts are forks, which spares each the imports.
"""

import json
import os
import signal
import sys
import threading
import time
import traceback
from dataclasses import replace
from functools import partial

import distributed  # noqa: F401
import s3fs  # noqa: F401

from coreg_dask import run
from coreg_dask.io.storage import store
from coreg_dask.parallel import scheduling
from coreg_dask.parallel.schedulers import require_claim

scheduler, out, sheets, *scenes = sys.argv[1:]


def held_back(function, killed_in):
    """On a worker: after a stage in which the client is about to die, wait for that, however late it hears of it."""
    from coreg_dask.parallel.passes import CURRENT_STEP  # this script travels by value, and that cannot

    context = CURRENT_STEP.get()

    def connect():
        scheduler, report = context.connect()

        def report_and_wait(stage, done, total):
            report(stage, done, total)
            while done == total and stage not in killed_in:
                require_claim(context.claim)
                time.sleep(0.2)

        return scheduler, report_and_wait

    CURRENT_STEP.set(replace(context, connect=connect))
    return function()


def attempt(killed_in, pipe):
    one_at_a_time = threading.Lock()  # steps start in threads, and the last point printed must be the fatal one

    def reached(point):
        with one_at_a_time:
            print(point, file=pipe, flush=True)
            if point not in killed_in:
                # The workers would finish the results in hand, whose later stages no attempt would then reach. A rerun
                # that came at once would stop them like this. While a date is added, they race with the next attempt.
                if len(scenes) == 2:
                    store.remove(f"{out}/.coreg-dask/lock")
                os.kill(os.getpid(), signal.SIGKILL)

    def progress(stage, done, total):
        if done == 1:  # the stage's other tasks are running
            reached(stage)

    def run_step(steps, step, function, run_step=scheduling._ClusterSteps.run):
        reached(f"result: {step.name}")
        return run_step(steps, step, partial(held_back, function, killed_in) if len(scenes) == 2 else function)

    def move(source, target, move=store.move):
        if target.endswith((".zmetadata", "report.json")):
            reached(f"publishing: {target.rpartition('/')[2]}")
        move(source, target)

    scheduling._ClusterSteps.run, store.move = run_step, move
    run(scenes, out, map=sheets, true_ortho=True, scheduler=scheduler, progress=progress)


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
        points = pipe.read().splitlines()
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    killed_in += points[-1:]
    print(json.dumps(points), flush=True)
    sys.stdin.readline()  # the caller looks at the folder meanwhile
sys.exit(status)
