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

from napari_gcd.files.image_file import ImageFile, direction_or_none
from napari_gcd.files.stored import RawArray, check_size, max_unzipped_size
from napari_gcd.model.axes import Axis
from napari_gcd.model.checks import import_optional
from napari_gcd.model.settings import DEFAULTS

_HEADER_BYTES = 1024
_MAX_LABELS, _LABEL_LENGTH = 10, 80
"""The header's text labels, which are the only space for napari-gcd's record."""
_COPIED_FIELDS = ("nxstart", "nystart", "nzstart", "mx", "my", "mz", "cella", "cellb",
         "mapc", "mapr", "maps", "ispg", "origin")  # fmt: skip
"""The header fields that an output takes from a source of the same shape."""
_IMOD_OFFSET, _IMOD_STAMP = 152, 1146047817
"""IMOD puts this stamp at this byte offset in the header, and its flags after the stamp."""
_RECORD_PREFIX, _LABELS_KEY = '{"format":"napari-gcd"', "the MRC labels"
"""How the record starts, and the key in `ImageFile.metadata` for other programs' labels."""
_DEFLATED_PREFIX = f'{_RECORD_PREFIX},"deflated":"'
"""How a compressed record starts."""
_WRITABLE_DTYPES = ("int8", "uint8", "int16", "uint16", "float16", "float32")


def read(path: Path, series: int | None) -> ImageFile:
    mrcfile = import_optional("mrcfile", "mrc")
    with _open_file(path, header_only=True) as file:
        header, extended = file.header.copy(), file.extended_header
    shape = mrcfile.utils.data_shape_from_header(header)
    if min(shape) < 1:
        raise ValueError(f"Its header gives the shape {shape}. It is damaged: copy it again.")
    dtype = (
        np.uint8 if _has_unsigned_bytes(header) else mrcfile.utils.data_dtype_from_header(header)
    )
    if path.suffix.lower() == ".gz":
        check_size(math.prod(shape) * np.dtype(dtype).itemsize, max_unzipped_size(path))
        with _open_file(path, header_only=False) as file:
            if file.data is None:
                raise ValueError("It is truncated or damaged: copy it again.")
            data = file.data.astype(np.dtype(dtype).newbyteorder("="), copy=False)
    else:
        data = RawArray(path, _HEADER_BYTES + int(header.nsymbt), shape, dtype)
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
        # The format calls this a stack of images, but much software writes volumes this way too.
        axes[1] = axes[1]._replace(name="?")
    record = _record_from_labels(
        b"".join(header.label[: max(0, header.nlabl)]).decode("ascii", "replace")
    )
    if record and len(shape) == 3 and header.ispg == 0:
        axes[1] = Axis(record.get("geometry", {}).get("stack", "T"))
    if record and len(shape) == 4:
        axes[0] = Axis(record.get("geometry", {}).get("stack", "T"))
    if len(shape) == 3 and path.suffix.lower() == ".mrcs" and (record is None or header.ispg):
        axes[1] = Axis("T")  # .mrcs holds separate particles, whatever its space group says
    foreign_labels = itertools.takewhile(
        lambda label: not label.startswith(_RECORD_PREFIX.encode()),
        header.label[: max(0, header.nlabl)],
    )
    labels = [label.decode("ascii", "replace").strip() for label in foreign_labels]
    native = {"mrc": (header, extended, shape)}
    return ImageFile(
        data,
        tuple(axes[-len(shape) :]),
        _cell_directions(header),
        native=native,
        metadata={_LABELS_KEY: nonempty_labels}
        if (nonempty_labels := [*filter(None, labels)])
        else {},
    ).with_record(record)


def write(path: Path, image_file: ImageFile) -> None:
    mrcfile = import_optional("mrcfile", "mrc")
    header, extended, shape = image_file.native.get("mrc", (None, None, None))
    same_shape = shape == image_file.data.shape
    if not same_shape:
        image_file = image_file.colours_as_channels().with_axes("YX")
        image_file = image_file.transposed_to("CZYX" if "C" in image_file.names else "TZYX", "MRC")
    if image_file.data.dtype.name not in _WRITABLE_DTYPES or image_file.data.ndim < 2:
        raise ValueError(
            f"MRC cannot hold {image_file.data.dtype} on the axes {image_file.names}. "
            "Choose float32."
        )
    record = image_file.record()
    with mrcfile.new(path) as file:
        file.set_data(np.ascontiguousarray(image_file.data))
        if same_shape:
            for name in _COPIED_FIELDS:
                file.header[name] = header[name]
            if extended is not None and extended.nbytes:
                file.set_extended_header(extended)
                file.header.exttyp = header.exttyp
        else:
            space_axes = [image_file.axis(name).in_unit("angstrom") for name in "XYZ"]
            file.voxel_size = tuple(axis.step or 0 for axis in space_axes)
            file.header.origin = tuple(axis.origin for axis in space_axes)
        if image_file.data.ndim == 3 and image_file.names[0] in "TC":
            voxel_size = file.voxel_size.copy()
            file.set_image_stack()
            file.voxel_size = voxel_size
        elif image_file.data.ndim == 3 and file.header.ispg == 0:
            voxel_size = file.voxel_size.copy()
            file.set_volume()
            file.voxel_size = voxel_size
        if image_file.names[0] in "TC":
            record["geometry"] = record.get("geometry", {}) | {"stack": image_file.names[0]}
        labels = _record_to_labels(record)
        source_labels = image_file.metadata.get(_LABELS_KEY, [])[: _MAX_LABELS - len(labels)]
        labels = [label.encode("ascii", "replace").decode() for label in source_labels] + labels
        file.header.label[: len(labels)], file.header.nlabl = labels, len(labels)


def _open_file(path: Path, *, header_only: bool) -> Any:
    """Open an MRC file permissively, since old writers omit the word MAP and the byte order.

    `read` checks the sizes itself.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return import_optional("mrcfile", "mrc").open(
            path, header_only=header_only, permissive=True
        )


def _has_unsigned_bytes(header: Any) -> bool:
    """Say whether the pixels are unsigned bytes, judging by IMOD's flag or else by their range.

    The standard's bytes are signed, but those of older files are not.
    """
    if header.mode != 0:
        return False
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, _IMOD_OFFSET)
    return bool(not flags & 1 if stamp == _IMOD_STAMP else 0 <= header.dmin < header.dmax > 127)


def _record_from_labels(labels: str) -> dict[str, Any] | None:
    """Return napari-gcd's record from a file's joined labels, or None if they hold no record."""
    with contextlib.suppress(ValueError, zlib.error):
        if _DEFLATED_PREFIX in labels:
            deflated = labels[labels.index(_DEFLATED_PREFIX) + len(_DEFLATED_PREFIX) :].split('"')[
                0
            ]
            return json.loads(zlib.decompress(base64.b85decode(deflated)))
        return json.loads(labels[labels.index(_RECORD_PREFIX) :])
    return None


def _record_to_labels(record: dict[str, Any]) -> list[str]:
    """Return the record as labels of 800 characters in all, compressed if need be.

    Default settings and a scan's angles are always left out. If the record still does not fit,
    these may go too: the refinement, which the same image gives again, a PSF's kernel, and the
    figures of the noise.
    """
    if sections := record.get("reconstruction"):
        without_angles = {
            name: {k: v for k, v in section.items() if k != "angles"}
            for name, section in sections.items()
        }
        record = record | {"reconstruction": without_angles}
    settings = {k: v for k, v in record.get("settings", {}).items() if v != DEFAULTS[k]}
    not_stored, run = record.get("not_stored", {}), record.get("run", {})
    unrefined = record | {"settings": {k: v for k, v in settings.items() if k != "refinement"}}
    if "refinement" in settings and any(
        "given" in check["model"] for check in run.get("noise", ())
    ):
        unrefined["not_stored"] = not_stored | {"noise": "sample"}
    attempts = [record | {"settings": settings}, unrefined]
    if "kernel" in json.dumps(settings.get("psf")):
        without_kernel = {
            "settings": settings | {"psf": None},
            "not_stored": not_stored | {"psf": "kernel"},
        }
        attempts.append(record | without_kernel)
    noise_keys = "noise", "repaired", "saturated"
    attempts.append(attempts[-1] | {"run": {k: v for k, v in run.items() if k not in noise_keys}})
    for attempt in attempts:
        text = json.dumps(attempt, separators=(",", ":")).replace(" ", "\\u0020")
        if len(text) > _MAX_LABELS * _LABEL_LENGTH:
            text = (
                f'{_DEFLATED_PREFIX}{base64.b85encode(zlib.compress(text.encode(), 9)).decode()}"}}'
            )
        if len(text) <= _MAX_LABELS * _LABEL_LENGTH:
            return [
                text[start : start + _LABEL_LENGTH] for start in range(0, len(text), _LABEL_LENGTH)
            ]
    raise ValueError("The settings are too long for an MRC header. Choose another format.")


def _cell_directions(header: Any) -> np.ndarray | None:
    """Return the directions of a crystal's cell edges, with a along x and b in the xy plane."""
    angles = np.radians(np.array(header.cellb.tolist(), float))
    if not (angles > 0).all():
        return None
    (cos_alpha, cos_beta, cos_gamma), sin_gamma = np.cos(angles), np.sin(angles[2])
    c_y = (cos_alpha - cos_beta * cos_gamma) / sin_gamma
    edges = np.array(
        [
            [1, cos_gamma, cos_beta],
            [0, sin_gamma, c_y],
            [0, 0, np.sqrt(max(0, 1 - cos_beta**2 - c_y**2))],
        ]
    )
    return direction_or_none(edges[::-1, ::-1])
