"""The scheduler's watch over the workers that join after a cluster was checked."""

from distributed import Scheduler, SchedulerPlugin

from coreg_dask.parallel.preflight import OTHER_PYTHONS, OURS, python_of


class PythonWatch(SchedulerPlugin):
    """Such a worker may crash on its first task, before a client can ask it anything. So this goes by its greeting."""

    # all jobs share one
    name = OTHER_PYTHONS
    idempotent = True

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        if (versions := scheduler.workers[worker].versions) and (python := python_of(versions)) != OURS.python:
            scheduler.log_event(OTHER_PYTHONS, f"worker {worker} joined with Python {python}")
