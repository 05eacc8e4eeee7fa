"""The errors that users see. Each message names the file, the cause and the remedy."""


class CoregError(Exception):
    """Base of every expected failure; `exit_status` is what the command line returns."""

    exit_status = 2


class InputError(CoregError):
    """An input, an option or the output location cannot be used."""


class RegistrationError(CoregError):
    """The inputs are readable, but no trustworthy registration was found."""

    exit_status = 3
