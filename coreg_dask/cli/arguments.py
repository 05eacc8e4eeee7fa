"""The command line's grammar, made from the options that each command declares.

It uses argparse, since `--map a.zip b.zip` needs options with several values. Click lacks them, and cyclopts would add
six packages and 90 ms to every start.
"""

from __future__ import annotations

import argparse
import textwrap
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
    """A command's grammar. `out` is the placeholder of --out, and `example` is what follows the command's name."""

    summary: str
    inputs: tuple[Positional, ...]
    out: str | None
    example: str


_SCENES = Positional("scenes", "SCENE", takes_several=True)
_FOLDER = Positional("folder", "DIR")
COMMANDS = {
    "demo": Command(
        "make a small synthetic town, run the main job on it and print the true error", (), "DIR", "--out demo"
    ),
    "run": Command(
        "georegister, orthorectify and co-register raw scenes",
        (_SCENES,),
        "DIR",
        "march.tif october.tif --map sheets --out aligned",
    ),
    "georegister": Command(
        "correct RPCs against a map, an orthoimage or control points",
        (_SCENES,),
        "DIR",
        "march.tif --map sheets --out refined",
    ),
    "ortho": Command(
        "orthorectify one scene",
        (Positional("scene", "SCENE"),),
        "FILE",
        "march.tif --dem dem.tif --dem-datum egm96 --out ortho.tif",
    ),
    "coregister": Command(
        "align images to a reference",
        (Positional("reference", "REFERENCE"), Positional("sensed", "SENSED", takes_several=True)),
        "DIR",
        "before.tif after.tif --out pair",
    ),
    "bands": Command(
        "register each MS band to its PAN image",
        (Positional("pan", "PAN"), Positional("ms", "MS", takes_several=True)),
        "DIR",
        "pan.tif ms.tif --out bands",
    ),
    "align": Command(
        "align the dates of a cube in Zarr or netCDF",
        (Positional("cube", "CUBE"),),
        "CUBE",
        "cube.zarr --out aligned.zarr",
    ),
    "apply": Command(
        "carry a finished scene's correction to its other layers: bands, masks, classes and vector labels",
        (_FOLDER, Positional("name", "NAME"), Positional("files", "FILE", takes_several=True)),
        "DIR",
        "pair after classes.tif labels.gpkg --out moved",
    ),
    "dem": Command("make a DEM from a map's contours and spot heights", (), "FILE", "--map sheets --out dem.tif"),
    "assess": Command("measure how well the scenes of a finished job agree", (_FOLDER,), None, "aligned"),
    "info": Command("say how a file is understood", (Positional("path", "PATH"),), None, "march.tif"),
    "status": Command("say how far the job in a folder has come", (_FOLDER,), None, "aligned"),
}
ONLY_READING = ("info", "status")
# Each heading of --help holds from this field of Settings up to the next one that is named here.
_HEADINGS = {
    "map": "control",
    "rpc": "camera and heights",
    "nodata": "single images",
    "method": "co-registration",
    "crs": "output",
    "checkpoints": "assessment",
    "scheduler": "computing",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help.")


def _example_of(command: str) -> str:
    return f"\n\nexample:\n  coreg-dask {command} {COMMANDS[command].example}"


def _details(command: str, setting: str) -> dict[str, Any]:
    field = Settings.model_fields[setting]
    described = description_of(command, setting) + (f" (default: {field.default})" if field.default else "")
    details: dict[str, Any] = {"metavar": field.title}
    if field.annotation is bool:
        details = {"action": "store_true"}
    elif get_origin(field.annotation) is tuple:
        details |= {"nargs": "+", "action": "extend"}
    elif choices := choices_of(field.annotation):
        details |= {"choices": choices, "type": str.lower}
    return details | {"help": described}


def _add_grouped_options(parser: argparse.ArgumentParser, command: str) -> None:
    names = {setting: name for name, setting in option_fields(command).items()}
    if command == "dem":
        names["map"] = "map"
    for setting in Settings.model_fields:
        if setting in _HEADINGS:
            group = parser.add_argument_group(_HEADINGS[setting])  # --help leaves out an empty one
        if setting in names:
            group.add_argument(flag(names[setting]), **_details(command, setting))


def build_parser() -> argparse.ArgumentParser:
    """Return the parser. Nothing has a default in it, so that what was not typed can come from the job file."""
    style: dict[str, Any] = {"formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False}
    summary = "Line up satellite scenes with a map and with each other."
    parser = _Parser("coreg-dask", description=summary + _example_of("run"), **style)
    parser.add_argument("--version", action="version", version=f"coreg-dask {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, command in COMMANDS.items():
        sub = commands.add_parser(name, help=command.summary, argument_default=argparse.SUPPRESS, **style)
        sub.description = textwrap.fill(command.summary) + _example_of(name)
        out = [f"--out {command.out}"] if command.out else []
        inputs = [f"{placeholder} ..." if several else placeholder for _, placeholder, several in command.inputs]
        sub.usage = " ".join(["%(prog)s", *inputs, *out, "[options]"])
        for parameter, placeholder, several in command.inputs:
            sub.add_argument(parameter, metavar=placeholder, nargs="*" if several else "?", help=argparse.SUPPRESS)
        if name == "align":
            sub.add_argument("--reference", metavar="DATE|IMAGE", help="a date of the cube, or an image, to align to")
        if command.out:
            sub.add_argument("--out", metavar=command.out, help="where to write: a path or an s3:// URL")
        _add_grouped_options(sub, name)
        if name in ("assess", *ONLY_READING):
            sub.add_argument("--json", action="store_true", help="print JSON instead of text")
        if name not in ONLY_READING:
            config_help = "a TOML job file with any of these; the command line wins"
            sub.add_argument("--config", metavar="FILE", help=config_help)
            sub.add_argument("--quiet", action="store_true", help="show no progress")
    return parser
