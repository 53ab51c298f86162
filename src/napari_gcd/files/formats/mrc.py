"""MRC and CCP4 maps, through mrcfile. Their unit is the angstrom."""

import base64
import contextlib
import itertools
import json
import math
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from napari_gcd.files.image_file import ImageFile, turn_of
from napari_gcd.files.stored import Raw, check_size, room_in
from napari_gcd.model.axes import Axis
from napari_gcd.model.checks import optional
from napari_gcd.model.settings import DEFAULTS

_HEADER = 1024
_LABELS, _LABEL = 10, 80
_KEPT = ("nxstart", "nystart", "nzstart", "mx", "my", "mz", "cella", "cellb",
         "mapc", "mapr", "maps", "ispg", "origin")  # fmt: skip
_IMOD_OFFSET, _IMOD_STAMP = 152, 1146047817
_OURS, _DESCRIBED = '{"format":"napari-gcd"', "the MRC labels"
_PACKED = f'{_OURS},"deflated":"'
_TYPES = ("int8", "uint8", "int16", "uint16", "float16", "float32")


def read(path: Path, series: int | None) -> ImageFile:
    mrcfile = optional("mrcfile", "mrc")
    with _opened(path, header_only=True) as file:
        header, extended = file.header.copy(), file.extended_header
    shape = mrcfile.utils.data_shape_from_header(header)
    if min(shape) < 1:
        raise ValueError(f"Its header gives the shape {shape}. It is damaged: copy it again.")
    dtype = (
        np.uint8 if _has_unsigned_bytes(header) else mrcfile.utils.data_dtype_from_header(header)
    )
    if path.suffix.lower() == ".gz":
        check_size(math.prod(shape) * np.dtype(dtype).itemsize, room_in(path))
        with _opened(path, header_only=False) as file:
            if file.data is None:
                raise ValueError("It is truncated or damaged: copy it again.")
            data = file.data.astype(np.dtype(dtype).newbyteorder("="), copy=False)
    else:
        data = Raw(path, _HEADER + int(header.nsymbt), shape, dtype)
    order = [int(header[name]) for name in ("maps", "mapr", "mapc")]
    order = order if sorted(order) == [1, 2, 3] else [3, 2, 1]
    axes = [Axis("T")]
    for number, start in zip(order, (header.nzstart, header.nystart, header.nxstart), strict=True):
        name = "xyz"[number - 1]
        step = (
            abs(float(header.cella[name] / header[f"m{name}"])) if header[f"m{name}"] > 0 else 0.0
        )
        origin = float(header.origin[name]) or int(start) * step
        axes.append(Axis(name.upper(), step or None, "angstrom" if step else None, origin))
    if len(shape) == 3 and header.ispg == 0:
        # The format calls this a stack of images, but much software leaves it so for volumes.
        axes[1] = axes[1]._replace(name="?")
    record = _record(b"".join(header.label[: max(0, header.nlabl)]).decode("ascii", "replace"))
    if record and len(shape) == 3 and header.ispg == 0:
        axes[1] = Axis(record.get("geometry", {}).get("stack", "T"))
    if record and len(shape) == 4:
        axes[0] = Axis(record.get("geometry", {}).get("stack", "T"))
    if len(shape) == 3 and path.suffix.lower() == ".mrcs" and (record is None or header.ispg):
        axes[1] = Axis("T")  # particles, whatever space group their writer left
    others = itertools.takewhile(
        lambda label: not label.startswith(_OURS.encode()), header.label[: max(0, header.nlabl)]
    )
    labels = [label.decode("ascii", "replace").strip() for label in others]
    native = {"mrc": (header, extended, shape)}
    return ImageFile(
        data,
        tuple(axes[-len(shape) :]),
        _cell(header),
        native=native,
        metadata={_DESCRIBED: kept} if (kept := [*filter(None, labels)]) else {},
    ).with_record(record)


def write(path: Path, image_file: ImageFile) -> None:
    mrcfile = optional("mrcfile", "mrc")
    header, extended, shape = image_file.native.get("mrc", (None, None, None))
    same = shape == image_file.data.shape
    if not same:
        image_file = image_file.colours_as_channels().with_axes("YX")
        image_file = image_file.arranged("CZYX" if "C" in image_file.names else "TZYX", "MRC")
    if image_file.data.dtype.name not in _TYPES or image_file.data.ndim < 2:
        raise ValueError(
            f"MRC cannot hold {image_file.data.dtype} on the axes {image_file.names}. Choose float32."
        )
    record = image_file.record()
    with mrcfile.new(path) as file:
        file.set_data(np.ascontiguousarray(image_file.data))
        if same:
            for name in _KEPT:
                file.header[name] = header[name]
            if extended is not None and extended.nbytes:
                file.set_extended_header(extended)
                file.header.exttyp = header.exttyp
        else:
            space = [image_file.axis(name).in_unit("angstrom") for name in "XYZ"]
            file.voxel_size = tuple(axis.step or 0 for axis in space)
            file.header.origin = tuple(axis.origin for axis in space)
        if image_file.data.ndim == 3 and image_file.names[0] in "TC":
            size = file.voxel_size.copy()
            file.set_image_stack()
            file.voxel_size = size
        elif image_file.data.ndim == 3 and file.header.ispg == 0:
            size = file.voxel_size.copy()
            file.set_volume()
            file.voxel_size = size
        if image_file.names[0] in "TC":
            record["geometry"] = record.get("geometry", {}) | {"stack": image_file.names[0]}
        labels = _labels(record)
        theirs = image_file.metadata.get(_DESCRIBED, [])[: _LABELS - len(labels)]
        labels = [label.encode("ascii", "replace").decode() for label in theirs] + labels
        file.header.label[: len(labels)], file.header.nlabl = labels, len(labels)


def _opened(path: Path, *, header_only: bool) -> Any:
    """Old writers leave out the word MAP and the byte order. The sizes are checked all the same."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return optional("mrcfile", "mrc").open(path, header_only=header_only, permissive=True)


def _has_unsigned_bytes(header: Any) -> bool:
    """The standard's bytes are signed. Older ones are not, as IMOD's flag or the range shows."""
    if header.mode != 0:
        return False
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, _IMOD_OFFSET)
    return bool(not flags & 1 if stamp == _IMOD_STAMP else 0 <= header.dmin < header.dmax > 127)


def _record(labels: str) -> dict[str, Any] | None:
    """Return the record in a file's labels, if they hold one."""
    with contextlib.suppress(ValueError, zlib.error):
        if _PACKED in labels:
            packed = labels[labels.index(_PACKED) + len(_PACKED) :].split('"')[0]
            return json.loads(zlib.decompress(base64.b85decode(packed)))
        return json.loads(labels[labels.index(_OURS) :])
    return None


def _labels(record: dict[str, Any]) -> list[str]:
    """Return the record in 800 characters: without defaults, and if need be compressed.

    What still does not fit is left out: a kernel, the refinement, which the same image gives again,
    and the figures of the noise. So are a scan's angles.
    """
    if parts := record.get("reconstruction"):
        short = {
            name: {k: v for k, v in part.items() if k != "angles"} for name, part in parts.items()
        }
        record = record | {"reconstruction": short}
    settings = {k: v for k, v in record.get("settings", {}).items() if v != DEFAULTS[k]}
    lacking, run = record.get("not_stored", {}), record.get("run", {})
    unrefined = record | {"settings": {k: v for k, v in settings.items() if k != "refinement"}}
    if "refinement" in settings and any("given" in each["model"] for each in run.get("noise", ())):
        unrefined["not_stored"] = lacking | {"noise": "sample"}
    attempts = [record | {"settings": settings}, unrefined]
    if isinstance(settings.get("psf"), dict):
        without = {"settings": settings | {"psf": None}, "not_stored": lacking | {"psf": "kernel"}}
        attempts.append(record | without)
    figures = "noise", "repaired", "saturated"
    attempts.append(attempts[-1] | {"run": {k: v for k, v in run.items() if k not in figures}})
    for attempt in attempts:
        text = json.dumps(attempt, separators=(",", ":")).replace(" ", "\\u0020")
        if len(text) > _LABELS * _LABEL:
            text = f'{_PACKED}{base64.b85encode(zlib.compress(text.encode(), 9)).decode()}"}}'
        if len(text) <= _LABELS * _LABEL:
            return [text[at : at + _LABEL] for at in range(0, len(text), _LABEL)]
    raise ValueError("The settings are too long for an MRC header. Choose another format.")


def _cell(header: Any) -> np.ndarray | None:
    """The directions of a crystal's cell edges, with a along x and b in the xy plane."""
    angles = np.radians(np.array(header.cellb.tolist(), float))
    if not (angles > 0).all():
        return None
    (ca, cb, cg), sg = np.cos(angles), np.sin(angles[2])
    cy = (ca - cb * cg) / sg
    edges = np.array([[1, cg, cb], [0, sg, cy], [0, 0, np.sqrt(max(0, 1 - cb**2 - cy**2))]])
    return turn_of(edges[::-1, ::-1])
