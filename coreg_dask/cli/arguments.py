"""The command line's grammar, made from the options that each command declares.

It uses argparse because `--map a.zip b.zip` needs options with several values, which Click lacks.
"""

from __future__ import annotations

import argparse
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn, get_origin

from coreg_dask.errors import InputError
from coreg_dask.options import choices_of, description_of, flag, option_fields
from coreg_dask.settings import Settings
from coreg_dask.version import __version__


class Positional(NamedTuple):
    parameter: str
    placeholder: str
    takes_several: bool = False


@dataclass(frozen=True)
class Command:
    """`out` is the placeholder of --out."""

    summary: str
    inputs: tuple[Positional, ...]
    out: str | None


COMMANDS = {
    "demo": Command("make a small synthetic town, run the main job on it and print the true error", (), "DIR"),
    "run": Command(
        "georegister, orthorectify and co-register raw scenes",
        (Positional("scenes", "SCENE", takes_several=True),),
        "DIR",
    ),
    "georegister": Command(
        "correct RPCs against a map, an orthoimage or control points",
        (Positional("scenes", "SCENE", takes_several=True),),
        "DIR",
    ),
    "ortho": Command("orthorectify one scene", (Positional("scene", "SCENE"),), "FILE"),
    "coregister": Command(
        "align images to a reference",
        (Positional("reference", "REFERENCE"), Positional("sensed", "SENSED", takes_several=True)),
        "DIR",
    ),
    "bands": Command(
        "register each MS band to its PAN image",
        (Positional("pan", "PAN"), Positional("ms", "MS", takes_several=True)),
        "DIR",
    ),
    "align": Command("align the dates of a cube in Zarr or netCDF", (Positional("cube", "CUBE"),), "CUBE"),
    "apply": Command(
        "carry a finished scene's correction to its other layers: bands, masks, classes and vector labels",
        (Positional("folder", "DIR"), Positional("name", "NAME"), Positional("files", "FILE", takes_several=True)),
        "DIR",
    ),
    "dem": Command("make a DEM from a map's contours and spot heights", (), "FILE"),
    "assess": Command("measure how well the dates of a finished job agree", (Positional("folder", "DIR"),), None),
    "info": Command("say how a file is understood", (Positional("path", "PATH"),), None),
    "status": Command("say how far the job in a folder has come", (Positional("folder", "DIR"),), None),
}
ONLY_READING = ("info", "status")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help.")


def _add_option(parser: argparse.ArgumentParser, command: str, name: str, setting: str) -> None:
    field = Settings.model_fields[setting]
    described = description_of(command, setting) + (f" (default: {field.default})" if field.default else "")
    details: dict[str, Any] = {"metavar": field.title}
    if field.annotation is bool:
        details = {"action": "store_true"}
    elif get_origin(field.annotation) is tuple:
        details |= {"nargs": "+", "action": "extend"}
    elif choices := choices_of(field.annotation):
        details |= {"choices": choices, "type": str.lower}
    parser.add_argument(flag(name), help=described, **details)


def build_parser() -> argparse.ArgumentParser:
    """Nothing has a default here, so that what was not typed can come from the job file."""
    parser = _Parser(
        "coreg-dask", description="Line up satellite scenes with a map and with each other.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"coreg-dask {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, command in COMMANDS.items():
        sub = commands.add_parser(
            name,
            help=command.summary,
            description=command.summary,
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        )
        for parameter, placeholder, several in command.inputs:
            sub.add_argument(parameter, metavar=placeholder, nargs="*" if several else "?")
        if name == "dem":
            _add_option(sub, name, "map", "map")
        if name == "align":
            sub.add_argument("--reference", metavar="DATE|IMAGE", help="a date of the cube, or an image, to align to")
        if command.out:
            sub.add_argument("--out", metavar=command.out, help="where to write: a path or an s3:// URL")
        for option, setting in option_fields(name).items():
            _add_option(sub, name, option, setting)
        if name in ("assess", *ONLY_READING):
            sub.add_argument("--json", action="store_true", help="print JSON instead of text")
        if name not in ONLY_READING:
            sub.add_argument(
                "--config", metavar="FILE", help="a TOML job file with any of these; the command line wins"
            )
            sub.add_argument("--quiet", action="store_true", help="show no progress")
    return parser
