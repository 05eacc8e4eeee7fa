"""The scheduler's watch over the workers that join after a cluster was checked."""

from distributed import Scheduler, SchedulerPlugin

from coreg_dask.parallel.preflight import OTHER_PYTHONS, OURS, python_of


class PythonWatch(SchedulerPlugin):
    """Reports a joining worker with another Python. It may crash before a client can ask, so its greeting is read."""

    name = OTHER_PYTHONS  # all jobs share one plugin
    idempotent = True

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        if (versions := scheduler.workers[worker].versions) and (python := python_of(versions)) != OURS.python:
            scheduler.log_event(OTHER_PYTHONS, f"worker {worker} joined with Python {python}")
