"""The errors that users see. Each message names the file, the cause and the remedy."""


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


class DamagedError(InputError):
    """A file is there, but cannot be read. If it is one scene's, the others may still work."""


class RegistrationError(CoregError):
    """The inputs are readable, but no trustworthy registration was found."""

    exit_status = 3
