"""Run one job again and again, killing it at the first point at which it has not been killed yet.

Usage: killed_client.py SCHEDULER OUT MAP SCENE... Prints a line of JSON for each attempt, with the points it reached.
The points are the start of each kind of result, the middle of each stage, and some moves of the publishing.
The attempts are forks, which spares each the imports.
"""

import json
import os
import signal
import sys
import time
import traceback
from functools import partial

import distributed  # noqa: F401
import s3fs  # noqa: F401

from coreg_dask import run
from coreg_dask.execution.on_cluster import ClusterRunner
from coreg_dask.execution.runners import require_claim
from coreg_dask.io.storage import store

scheduler, out, sheets, *scenes = sys.argv[1:]


def held_back(start, claim, killed_in):
    """On a worker: after a stage in which the client is about to die, wait for that, however late it hears of it."""
    work = start()
    resume = partial(work.send, None)
    while True:
        try:
            plans = resume()
        except StopIteration as end:
            return end.value
        try:
            answer = yield plans
            while any(plan.keys and plan.stage not in killed_in for plan in plans):
                require_claim(claim)
                time.sleep(0.2)
            resume = partial(work.send, answer)
        except Exception as error:
            resume = partial(work.throw, error)


def attempt(killed_in, pipe):
    def reached(point):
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

    def submit(runner, task, name, start, submit=ClusterRunner.submit):
        reached(f"result: {name}")
        if len(scenes) == 2:
            start = partial(held_back, start, runner._claim, killed_in)
        return submit(runner, task, name, start)

    def move(source, target, move=store.move):
        if target.endswith((".zmetadata", "report.json")):
            reached(f"publishing: {target.rpartition('/')[2]}")
        move(source, target)

    ClusterRunner.submit, store.move = submit, move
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
