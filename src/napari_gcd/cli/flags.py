"""The flags of ``napari-gcd denoise``, and the options that they stand for."""

import argparse
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from napari_gcd.cli import psf_options
from napari_gcd.files import formats
from napari_gcd.model.settings import ARRAYS, DEFAULTS, PER_CHANNEL, Settings

_EPILOG = """examples:
  napari-gcd denoise stack.tif -o clean.ome.tif
  napari-gcd denoise raw/*.tif -o clean/ --settings tuned.json --dtype source
  napari-gcd denoise spectrum.lsm -o clean.ome.tif --joint C
  napari-gcd denoise cells.nd2 -o sharp.ome.tif --psf auto
  napari-gcd denoise huge.ome.zarr -o clean.ome.zarr --memory 8GB

exit codes: 0 all done, 1 a file failed, 2 wrong flags or settings, 130 interrupted"""


def add_denoise_parser(commands: Any) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        "denoise",
        help="denoise files",
        usage="%(prog)s INPUT... -o OUTPUT [options]",
        description="Denoise image files. Axes and spacing come from each file,\n"
        "and the strength from its noise.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    format_labels = ", ".join(kind.label for kind in formats.READABLE_FORMATS.values())
    add(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help=f"files, or folders of them: {format_labels.removeprefix('OME-')}",
    )
    add("-o", "--output", required=True, help="a file, whose name gives its format, or a folder")
    add(
        "--format",
        choices=formats.WRITABLE_FORMATS,
        help="for a folder (default: the input's, or tiff)",
    )
    add(
        "--dtype",
        choices=("float32", "source"),
        default="float32",
        help="source rounds and clips (default: float32)",
    )
    add("--overwrite", action="store_true", help="replace outputs that exist, but never an input")
    add("--series", type=int, help="which image of a file that holds several, from 0")
    add("--stack", action="store_true", help="read each folder's numbered slices as one volume")
    add(
        "--layout",
        type=str.upper,
        help="the file's axes as letters of TCZYXS, such as ZYX, where it does not say or is wrong",
    )
    add(
        "--memory",
        type=memory_size,
        help="the most memory to use, such as 4GB; on a cluster, for each task",
    )
    add("--scheduler", metavar="ADDRESS", help="run the blocks on this dask.distributed cluster")
    add(
        "--settings",
        metavar="FILE",
        type=Path,
        help="a settings file, or an earlier output; flags override it",
    )
    add("-q", "--quiet", action="store_true", help="print only errors and warnings")

    add_options(parser, option_helps(), DEFAULTS)
    psf_options.add_flags(parser)
    return parser


def add_options(
    parser: argparse.ArgumentParser, help_texts: dict[str, str], defaults: dict[str, Any]
) -> None:
    """Add a flag for each option in `help_texts`. `defaults` are only shown in the help.

    A flag that the user does not pass is absent from the parsed arguments.
    """
    group = parser.add_argument_group("options, as in Python (separate several numbers by commas)")
    for name, help_text in help_texts.items():
        default = defaults[name]
        default_text = "" if default is None else f" (default: {default})"
        keywords: dict[str, Any] = {"help": help_text + default_text, "default": argparse.SUPPRESS}
        spellings = ["--joint"] * (name == "joint_axis") + [f"--{name.replace('_', '-')}"]
        group.add_argument(*spellings, dest=name, **keywords | _argparse_keywords(name))


def options_from(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the options that the user's flags set. Axes may be letters, and arrays are paths."""
    options = {name: value for name, value in vars(arguments).items() if name in DEFAULTS}
    if "spacing" in options:
        options["spacing"] = sum(options["spacing"], ())
    if "refinement" in options:
        options["refinement"] = None
    if "axes" in options:
        text = ",".join(options["axes"])
        options["axes"] = (
            text.replace(",", "").upper()
            if re.search("[a-zA-Z]", text)
            else _number_list_parser(int)(text)
        )
    return options


def option_helps() -> dict[str, str]:
    """Return the help for each option, from the docstring of `Settings`.

    Options that work differently on the command line get a text of their own.
    """
    entries = re.findall(r"^(\w+) : .*\n((?:    .*\n?)+)", inspect.getdoc(Settings) or "", re.M)
    texts = {name: " ".join(text.replace("`", "").split()) for name, text in entries}
    return texts | {
        "neighbors": "4 or 8 in 2D, 6 or 26 in 3D (default: the fewer)",
        "axes": "the axes smoothed together, as numbers or as letters such as YX "
        "(default: the file's X, Y and Z)",
        "joint_axis": "the axis whose frames are denoised together: a letter such as T or C, a "
        "number, or none (default: time, or else RGB, unless --beta or --axes is given)",
        "spacing": "the pixel size along each smoothed axis (default: the file's)",
        "refinement": "measure the noise in each file, in place of what --settings records",
        "noise": "an image that holds noise alone, such as a crop of empty background or dark "
        "frames, to go by in place of the noise that is found in each file",
        "bounds": "limits on the result; either may be none",
        "psf": "the blur to undo: auto for the file's optics, a file of beads or of a PSF, or a "
        "Gaussian's widths in pixels",
    }


def _argparse_keywords(name: str) -> dict[str, Any]:
    """Return the keywords of `add_argument` that say how to parse the option `name`."""
    default = DEFAULTS[name]
    if isinstance(default, bool) or name == "refine":
        return {"action": argparse.BooleanOptionalAction}
    if name in ARRAYS:
        return {"type": Path, "metavar": "FILE"}
    if name in PER_CHANNEL:
        return {"type": per_channel, "metavar": "X"}
    special_cases: dict[str, dict[str, Any]] = {
        "axes": {"nargs": "+"},
        "spacing": {"nargs": "+", "type": _number_list_parser(float), "metavar": "X"},
        "bounds": {"nargs": 2, "type": bound, "metavar": ("LO", "HI")},
        "joint_axis": {"type": _joint_axis, "metavar": "AXIS"},
        "psf": {"type": _psf},
        "refinement": {"choices": ["auto"]},
    }
    value_type = int if default is None else type(default)
    return special_cases.get(name) or {
        "type": value_type,
        "metavar": {int: "N", float: "X", str: "NAME"}[value_type],
    }


def _number_list_parser(number_type: type) -> Callable[[str], tuple[Any, ...]]:
    """Return a function that parses numbers which are separated by commas."""

    def numbers(text: str) -> tuple[Any, ...]:
        return tuple(number_type(word) for word in text.split(",") if word.strip())

    return numbers


# The names `per_channel` and `bound` appear in argparse's errors, as in "invalid bound value".
def per_channel(text: str) -> Any:
    """Parse "auto", one number, or a number for each channel."""
    return (
        None
        if text.lower() == "auto"
        else _number_list_parser(float)(text)
        if "," in text
        else float(text)
    )


def bound(text: str) -> float | None:
    return None if text.lower() == "none" else float(text)


def _joint_axis(text: str) -> str | int | None:
    """Parse an axis's letter, its number, or "none"."""
    if text.lower() == "none":
        return None
    if re.fullmatch(r"-?\d+", text):
        return int(text)
    if text.upper() not in tuple("TCZYXS"):
        raise argparse.ArgumentTypeError(f"{text!r} is no axis. Give T, C, a number or none.")
    return text.upper()


def _psf(text: str) -> Any:
    """Parse "auto", a Gaussian's widths, or else the path of an image of beads."""
    if text.lower() == psf_options.AUTO:
        return psf_options.AUTO
    try:
        return _number_list_parser(float)(text)
    except ValueError:
        return Path(text)


def memory_size(text: str) -> float:
    """Parse a size such as 500MB or 4GiB into bytes."""
    match = re.fullmatch(r"(?i)\s*(\d+\.?\d*)\s*([kmgt])(i?)b?\s*", text)
    if not match or not float(match[1]):
        raise argparse.ArgumentTypeError(f"{text!r} is no size. Give one such as 500MB or 4GB.")
    return float(match[1]) * (1024 if match[3] else 1000) ** (1 + "kmgt".index(match[2].lower()))
