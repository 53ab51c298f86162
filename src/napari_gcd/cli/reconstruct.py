"""``napari-gcd reconstruct``: its flags, and the steps from a raw scan to a volume."""

import argparse
import dataclasses
import hashlib
import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from napari_gcd.batch.scan_job import ScanJob
from napari_gcd.cli import flags, inputs, running
from napari_gcd.cli.running import show_error
from napari_gcd.files import atomic, scans
from napari_gcd.model import checks
from napari_gcd.model.axes import Axis
from napari_gcd.model.geometry import ConeBeam, FanBeam, ParallelBeam, Scanner
from napari_gcd.model.settings import DEFAULTS, RECONSTRUCTION_OPTIONS, Settings
from napari_gcd.reconstruction import counts, helix
from napari_gcd.reconstruction.api import RECONSTRUCTION_DEFAULTS, settings_for
from napari_gcd.reconstruction.center import find_center
from napari_gcd.reconstruction.input_warnings import angles_warning
from napari_gcd.reconstruction.raw_scan import to_line_integrals
from napari_gcd.reconstruction.scan import Scan

_EPILOG = """examples:
  napari-gcd reconstruct scan.h5 -o volume.ome.zarr
  napari-gcd reconstruct scan.nxs -o trial.tif --rows 500:508 --rings
  napari-gcd reconstruct projections/ -o volume.tif --angles 0:180 --flats flats/ --darks darks/

exit codes: 0 done, 1 it failed, 2 wrong flags, 130 interrupted"""
_OPTION_HELPS = {
    "beta": "the strength of the penalty (default: what best predicts rays that are held out)",
    "delta": "differences well above it count as edges (default: a 200th of the image's peak)",
    "potential": "the penalty, as in denoise, but for lq-iso",
    "bounds": "limits on the result; either may be none",
    "max_iterations": "the most passes over the data",
    "tol": "stop this near the minimiser, in units of the backprojection's noise",
}
_OPTIONS_WITHOUT_FLAGS = "kappa", "initial", "spacing"


def add_parser(commands: Any) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        "reconstruct",
        help="reconstruct a CT scan",
        usage="%(prog)s SCAN -o OUTPUT [options]",
        description="Reconstruct a CT scan. Flats, darks and angles come from the file,\n"
        "and the axis and the strength from the data.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add(
        "scan",
        type=Path,
        metavar="SCAN",
        help="Data Exchange, NXtomo, or a stack or a folder of projections",
    )
    add("-o", "--output", type=Path, required=True, help="a file, whose name gives its format")
    add(
        "--overwrite", action="store_true", help="replace an output that exists, but never an input"
    )
    add("--series", type=int, help="which scan of a file that holds several, from 0")
    add(
        "--angles",
        help="a file that lists them, or a range of degrees: "
        "0:180 stops a step short of its end, and 0..180 on it",
    )
    add("--flats", type=Path, metavar="FILE", help="frames with nothing in the beam")
    add("--darks", type=Path, metavar="FILE", help="frames with the beam off")
    add(
        "--counts",
        action=argparse.BooleanOptionalAction,
        help="whether the projections are counts, and not line integrals (default: as they look)",
    )
    add("--center", type=float, metavar="COLUMN", help="where the axis is (default: it is found)")
    add("--rows", type=_rows, metavar="FIRST:END", help="only these rows of the detector")
    add("--rings", action="store_true", help="remove the stripes that become rings")
    add("--memory", type=flags.memory_size, help="the most memory to use, such as 4GB")
    add("-q", "--quiet", action="store_true", help="print only errors and warnings")
    add = parser.add_argument_group(
        "geometry, with lengths in one unit (default: a parallel beam)"
    ).add_argument
    add("--pixel-size", type=float, metavar="X", help="from one detector pixel to the next")
    add(
        "--source-distance",
        type=float,
        metavar="X",
        help="from the axis: this makes it a cone beam",
    )
    add("--detector-distance", type=float, metavar="X", help="from the axis")
    add(
        "--center-row",
        type=float,
        metavar="ROW",
        help="where a cone is level (default: the middle)",
    )
    add(
        "--pitch",
        type=float,
        metavar="X",
        help="a helical scan's travel in one turn; negative if the subject moves to later rows",
    )
    help_texts = {
        name: (flags.option_helps() | _OPTION_HELPS)[name]
        for name in RECONSTRUCTION_OPTIONS
        if name not in _OPTIONS_WITHOUT_FLAGS
    }
    flags.add_options(parser, help_texts, DEFAULTS | RECONSTRUCTION_DEFAULTS | {"beta": None})
    # argparse takes any word that starts with a minus for a flag, unless it is a plain number.
    # Widen that exception, so that a value such as `--angles -90:90` is accepted.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    return parser


def run(arguments: argparse.Namespace) -> int:
    try:
        Settings.of(flags.options_from(arguments))
        lengths = arguments.source_distance, arguments.detector_distance
        if lengths != (None, None) and None in (*lengths, arguments.pixel_size):
            raise ValueError(
                "A cone beam needs --source-distance, --detector-distance and --pixel-size."
            )
        for flag, value in (("--center-row", arguments.center_row), ("--pitch", arguments.pitch)):
            if value is not None and arguments.source_distance is None:
                raise ValueError(f"{flag} belongs to a cone beam. Give its distances too.")
        if arguments.pixel_size is not None:
            checks.number("--pixel-size", arguments.pixel_size, 0, above=True)
    except (ValueError, TypeError) as error:
        show_error(str(error))
        return running.USAGE_ERROR
    try:
        _print_status(arguments, _reconstruct(arguments))
    except Exception as error:  # each library has errors of its own for a damaged file
        show_error(f"{arguments.scan}: {running.explain_error(error)}")
        return running.FAILED
    return running.DONE


def _reconstruct(arguments: argparse.Namespace) -> str:
    """Reconstruct the scan into the output file, and return the line that reports it."""
    raw, output = _read_scan(arguments), arguments.output
    input_names = arguments.scan, arguments.flats, arguments.darks, arguments.angles
    sources = [*(Path(name) for name in input_names if name), *sorted(raw.companions)]
    if any(atomic.overlaps(output, source) for source in sources):
        raise FileExistsError(running.OUTPUT_IS_INPUT.format(output))
    if output.exists() and not arguments.overwrite:
        raise FileExistsError(f"{output} exists. Pass --overwrite to replace it.")
    y, weights, notice = to_line_integrals(raw, arguments.counts)
    if notice:
        show_error(f"warning: {arguments.scan}: {notice} Pass --flats, or else --no-counts.")
    if weights is None and arguments.counts is None:
        _print_status(
            arguments, "It is taken to hold line integrals. If not, pass --counts or --flats."
        )
    if not arguments.pitch and angles_warning(np.asarray(raw.angles)):
        remedies = " If they are degrees, pass --angles." * (not arguments.angles)
        remedies += " If it is helical, pass --pitch." * (arguments.source_distance is not None)
        show_error(f"warning: {arguments.scan}: Its angles make over two turns.{remedies}")
    rows = range(y.shape[1])[arguments.rows or slice(None)]
    if not rows:
        raise ValueError(f"--rows leaves none of its {y.shape[1]} rows. Give some of those.")
    row_index = slice(None), slice(rows.start, rows.stop)
    y, weights = y[row_index], None if weights is None else weights[row_index]
    y = counts.remove_rings(y) if arguments.rings else y
    geometry = _make_geometry(arguments, raw, rows)
    if arguments.center is None:
        geometry = dataclasses.replace(geometry, center=find_center(Scan.of(y, geometry, weights)))
    scan = Scan.of(y, geometry, weights)
    if arguments.pitch and (warning := scan.geometry_warning()):
        show_error(f"warning: {arguments.scan}: {warning}")
    scan = scan.with_padding()
    _print_status(
        arguments,
        f"{len(y)} views of {len(rows)} x {y.shape[2]}; the axis is at column {geometry.center:g}.",
    )
    # The attributes' names are hashed too, so renaming one stops older stores from resuming.
    flag_values = {
        name: str(value)
        for name, value in vars(arguments).items()
        if name not in ("command", "memory", "overwrite", "quiet", "output", "scan")
    }
    identity_json = json.dumps(
        [list(map(inputs.fingerprint, sources)), flag_values], sort_keys=True
    )
    output.parent.mkdir(parents=True, exist_ok=True)
    with running.progress_bar(arguments.scan.name, quiet=arguments.quiet) as progress:
        outcome = ScanJob(
            scan=scan,
            geometry=geometry,
            settings=settings_for(scan, flags.options_from(arguments)),
            pixel=raw.pixel if arguments.pixel_size is None else Axis("X", arguments.pixel_size),
            output=output,
            identity=hashlib.sha256(identity_json.encode()).hexdigest()[:16],
            overwrite=arguments.overwrite,
            budget=lambda: running.array_budget(arguments.memory),
            progress=progress,
        ).run()
    if outcome.convergence_warning:
        show_error(f"warning: {arguments.scan}: {outcome.convergence_warning}")
    settings = outcome.settings
    details = f"{settings.potential}, beta {settings.beta:g}" + (
        f", delta {settings.delta:g}" if settings.delta else ""
    )
    return f"wrote {output} ({details}, {outcome.iterations} passes). {outcome.notice}".strip()


def _read_scan(arguments: argparse.Namespace) -> scans.RawScan:
    """Read the raw scan, with any angles, flats and darks from the flags in place of its own."""
    raw, changes = scans.read(arguments.scan, arguments.series), dict[str, Any]()
    if arguments.angles:
        changes["angles"] = scans.parse_angles(arguments.angles, raw.frames.shape[0])
    elif raw.angles is None:
        raise ValueError(
            "It holds no angles. Pass --angles, as 0:180 or as a file that lists them."
        )
    for name, path in (("flat", arguments.flats), ("dark", arguments.darks)):
        try:
            changes |= {name: scans.read_flat_or_dark(path, raw, name)} if path else {}
        except running.EXPECTED_ERRORS as error:
            raise ValueError(f"--{name}s {path}: {error}") from None
    return dataclasses.replace(raw, **changes)


def _make_geometry(arguments: argparse.Namespace, raw: scans.RawScan, rows: range) -> Scanner:
    """Return the geometry that the flags describe, for the selected `rows` of the detector."""
    if arguments.source_distance is None:
        return ParallelBeam(raw.angles, arguments.center)
    lengths = arguments.source_distance, arguments.detector_distance, arguments.pixel_size
    if (row_count := raw.frames.shape[1]) == 1 and not arguments.pitch:
        return FanBeam(raw.angles, *lengths, arguments.center)
    center_row = (row_count - 1) / 2 if arguments.center_row is None else arguments.center_row
    if not -0.5 <= center_row <= row_count - 0.5:
        raise ValueError(f"--center-row is off the detector. Give a row from 0 to {row_count - 1}.")
    if abs(center_row - (rows.start + rows.stop - 1) / 2) > len(rows) / 2:
        raise ValueError(f"A cone's --rows must lie around its level row, {center_row:g}.")
    angles = helix.unwrap_angles(np.asarray(raw.angles)) if arguments.pitch else raw.angles
    return ConeBeam(
        angles, *lengths, arguments.center, center_row - rows.start, arguments.pitch or 0
    )


def _rows(text: str) -> slice:
    """Parse FIRST:END, where either number may be left out."""
    if not (match := re.fullmatch(r"(\d*):(\d*)", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is no range of rows. Give one such as 500:508.")
    return slice(*(int(end) if end else None for end in match.groups()))


def _print_status(arguments: argparse.Namespace, text: str) -> None:
    if not arguments.quiet:
        print(f"{arguments.scan}: {text}", flush=True)
