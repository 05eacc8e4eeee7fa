"""The errors that users see. Each message names the file, the cause and the remedy."""

from collections.abc import Iterator
from contextlib import contextmanager


class CoregError(Exception):
    """Base of every expected failure; `exit_status` is what the command line returns."""

    exit_status = 2
    finished_folder: str | None = None  # where the other scenes were delivered all the same


class CoregWarning(UserWarning):
    """Something was assumed or filled in. Commands that write a report put it there instead."""


class InputError(CoregError):
    """An input, an option or the output location cannot be used."""


class CoverageError(InputError):
    """The map, the heights or the control points have nothing for one scene. Others may still work."""


class NoHeightsError(InputError):
    """Nothing gives the heights under a raw scene."""


class DamagedError(InputError):
    """A file is there, but cannot be read. If it is one scene's, the others may still work."""


class StoreError(InputError):
    """A bucket or a web server failed, which says nothing about the file. It is never taken for a missing one."""


class RegistrationError(CoregError):
    """The inputs are readable, but no trustworthy registration was found."""

    exit_status = 3


# These cost only the scene at fault. Any other error ends the job.
SCENE_FAULTS = (RegistrationError, CoverageError, DamagedError)


@contextmanager
def suppress_input_error() -> Iterator[None]:
    """Suppress the InputError of a file that may be missing or of another kind. A failing store is still raised."""
    try:
        yield
    except StoreError:
        raise
    except InputError:
        pass
