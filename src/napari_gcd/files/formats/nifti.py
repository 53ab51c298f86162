"""NIfTI, through nibabel. Its arrays are (x, y, z, t, c), and its world is (x, y, z)."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from napari_gcd.files.image_file import ImageFile, direction_or_none
from napari_gcd.files.stored import StoredArray, check_size, max_unzipped_size
from napari_gcd.model.axes import SPACE, Axis
from napari_gcd.model.checks import import_optional
from napari_gcd.model.regions import Region
from napari_gcd.model.units import unit_named

_AXIS_ORDER = "XYZTC"
_NIFTI1_HEADER_BYTES = 348
_LENGTH_UNITS = {"meter": "meter", "millimeter": "mm", "micrometer": "micron"}
_TIME_UNITS = {"second": "sec", "millisecond": "msec", "microsecond": "usec"}


def read(path: Path, series: int | None) -> ImageFile:
    image = import_optional("nibabel", "nifti").load(path.resolve(), mmap=False)
    header, proxy = image.header, image.dataobj
    if not hasattr(header, "get_xyzt_units"):
        raise ValueError("It is Analyze 7.5, which has no orientation. Convert it to NIfTI.")
    if len(image.shape) > len(_AXIS_ORDER) or proxy.dtype.kind not in "iuf":
        raise ValueError(
            f"Only real NIfTI of up to five axes is read, not {proxy.dtype} {image.shape}."
        )
    available_bytes = max_unzipped_size(Path(proxy.file_like))
    check_size(
        proxy.offset + math.prod(map(int, image.shape)) * proxy.dtype.itemsize, available_bytes
    )
    space_unit, time_unit = map(unit_named, header.get_xyzt_units())
    steps = np.linalg.norm(image.affine[:3, :3], axis=0)
    steps[steps == 0] = 1
    axes = [
        Axis(n, float(s), space_unit, float(o))
        for n, s, o in zip("XYZ", steps, image.affine[:3, 3], strict=True)
    ]
    axes += [Axis("T", float(header["pixdim"][4]) or None, time_unit), Axis("C")]
    is_scaled = (proxy.slope, proxy.inter) != (1, 0)
    native = {
        "nifti": image,
        "scaling": (proxy.dtype, proxy.slope, proxy.inter) if is_scaled else None,
    }
    direction = direction_or_none((image.affine[:3, :3] / steps)[::-1, ::-1])
    data = _ScaledArray(
        proxy, np.result_type(np.float32, proxy.dtype) if is_scaled else proxy.dtype
    )
    companions = {Path(holder.filename) for holder in image.file_map.values()} - {path.resolve()}
    image_file = ImageFile(
        data, tuple(axes[: data.ndim]), direction, native=native, companions=(*companions,)
    )
    records = [_parse_record(extension) for extension in header.extensions]
    return image_file.with_record(next(filter(None, records), None)).replace(direction=direction)


def write(path: Path, image_file: ImageFile) -> None:
    nibabel = import_optional("nibabel", "nifti")
    image_file = image_file.colours_as_channels()
    image_file = image_file.with_axes(
        _AXIS_ORDER[: max(map(_AXIS_ORDER.find, image_file.names)) + 1]
    )
    data = image_file.transposed_to(_AXIS_ORDER, "NIfTI").data
    data = data.astype(np.float32) if data.dtype == np.float16 else data
    if (source := image_file.native.get("nifti")) is not None and source.shape == data.shape:
        image_class = (
            nibabel.Nifti2Image
            if source.header.sizeof_hdr > _NIFTI1_HEADER_BYTES
            else nibabel.Nifti1Image
        )
        image = image_class(data, source.affine, source.header, dtype=data.dtype)
        image.header.extensions[:] = [e for e in image.header.extensions if not _parse_record(e)]
    else:
        unit = image_file.axis("X").unit
        if unit not in (None, *_LENGTH_UNITS):
            unit = "millimeter" if unit in ("centimeter", "inch") else "micrometer"
        space_axes = [image_file.axis(name).in_unit(unit) for name in SPACE]
        direction = np.eye(3) if image_file.direction is None else image_file.direction
        affine = np.eye(4)
        affine[:3, :3] = (
            direction * [axis.step or space_axes[-1].step or 1 for axis in space_axes]
        )[::-1, ::-1]
        affine[:3, 3] = [axis.origin for axis in space_axes[::-1]]
        image_class = nibabel.Nifti1Image if max(data.shape) < 2**15 else nibabel.Nifti2Image
        image = image_class(data, affine, dtype=data.dtype)
        time_axis = image_file.axis("T")
        time_axis = time_axis if time_axis.unit in _TIME_UNITS else time_axis.in_unit("second")
        image.header.set_xyzt_units(
            _LENGTH_UNITS.get(unit or ""), _TIME_UNITS.get(time_axis.unit or "")
        )
        image.header["pixdim"][4] = time_axis.step or 1
    if image_file.native.get("scaling") and data.dtype.kind in "iu":
        image.header.set_slope_inter(*image_file.native["scaling"][1:])
    text = json.dumps(image_file.record()).encode()
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", text))
    image.to_filename(path)


class _ScaledArray(StoredArray):
    """The values that the stored numbers stand for, after slope and intercept."""

    def __init__(self, proxy: Any, dtype: Any) -> None:
        super().__init__(proxy.shape, dtype)
        self._proxy = proxy

    def _read(self, index: Region) -> np.ndarray:
        return np.asarray(self._proxy[index], self.dtype)


def _parse_record(extension: Any) -> Any:
    """Return napari-gcd's record if a header extension is a comment (code 6) that holds one."""
    try:
        record = (
            json.loads(extension.get_content().rstrip(b"\0")) if extension.get_code() == 6 else None
        )
    except ValueError:
        return None
    return record if isinstance(record, dict) and record.get("format") == "napari-gcd" else None
