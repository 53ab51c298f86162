"""TIFF in, ImageJ's and OME's among them, and OME-TIFF out."""

import contextlib
import json
import logging
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from napari_gcd.files.picture import SYMBOLS, UNKNOWN, Axis, Picture, optional, turn_of, unit_named
from napari_gcd.files.plain import is_lookup_table
from napari_gcd.files.stored import Raw, Stored, check_size
from napari_gcd.kernels.interruption import checkpoint
from napari_gcd.model.regions import Region

_BEST_COMPRESSION = 50_000
_ORIENTATION = 274
_TURNS = {
    2: (1, 0, 0, -1), 3: (-1, 0, 0, -1), 4: (-1, 0, 0, 1), 5: (0, 1, 1, 0),
    6: (0, 1, -1, 0), 7: (0, -1, -1, 0), 8: (0, -1, 1, 0),
}  # fmt: skip
"""The orientation tag's values, as matrices from (row, column) to (down, right)."""
_DAMAGE = ("invalid", "missing", "corrupt", "failed")


def read(path: Path, series: int | None) -> Picture:
    with _refusing_damage(), tifffile.TiffFile(path) as file:
        every = file.series
        if not every:
            raise ValueError("It holds no image. It is truncated or damaged: copy it again.")
        if (series is None and len(every) > 1) or not 0 <= (series or 0) < len(every):
            shapes = ", ".join(f"{n}: {s.axes} {s.shape}" for n, s in enumerate(every[:8]))
            raise ValueError(f"It holds {len(every)} series ({shapes}). Choose one with --series.")
        chosen = every[series or 0]
        page, names = chosen.keyframe, "".join(n if n in "XYZTCS" else UNKNOWN for n in chosen.axes)
        data = _pixels(path, file, chosen, series or 0)
        if page.photometric == tifffile.PHOTOMETRIC.PALETTE and page.colormap is not None:
            palette = page.colormap.T // (256 if page.colormap.max() > 255 else 1)
            if not (file.is_imagej or file.is_ome or is_lookup_table(palette)):
                data, names = _Painted(data, palette.astype(np.uint8)), names + "S"
        known, record = _ome(file, series or 0) if file.is_ome else (_resolution(file, page), None)
        orientation, direction = int(page.tags.valueof(_ORIENTATION, 1)), np.eye(3)
        direction[1:, 1:] = np.reshape(_TURNS.get(orientation, (1, 0, 0, 1)), (2, 2))
        alpha = "S" in names and any(kind > 0 for kind in page.extrasamples[-1:])
    axes = tuple(known.get(name, Axis(name)) for name in names)
    return Picture(data, axes, turn_of(direction), alpha, {"tiff": orientation}).with_record(record)


def count_series(path: Path) -> int:
    with tifffile.TiffFile(path) as file:
        return max(1, len(file.series))


def write(path: Path, picture: Picture) -> None:
    colours = picture.data.shape[picture.names.index("S")] if "S" in picture.names else 0
    picture = picture if colours in (3, 4) else picture.colours_as_channels()
    leading = dict.fromkeys([*(name for name in picture.names if name in "TCZ"), *"TCZ"])
    picture = picture.arranged("".join(leading) + "YXS", "OME-TIFF")
    data, names = picture.data, picture.names
    if "YX" not in names or data.dtype.name in ("int64", "uint64", "float16"):
        raise ValueError(
            f"OME-TIFF cannot hold {data.dtype} on the axes {names}. Choose float32, or OME-Zarr."
        )
    metadata: dict[str, Any] = {"axes": names, "Description": json.dumps(picture.record())}
    lead = names.index("Y")
    places = np.indices(data.shape[:lead]).reshape(lead, math.prod(data.shape[:lead]))
    positions: dict[str, Any] = {}
    for name in "XYZT":
        axis, key = picture.axis(name), "TimeIncrement" if name == "T" else f"PhysicalSize{name}"
        unit = SYMBOLS[axis.unit] if axis.unit else "s" if name == "T" else "pixel"
        if axis.step and (axis.unit or name != "T"):
            metadata |= {key: axis.step, f"{key}Unit": unit}
        if name != "T" and any(picture.axis(other).origin for other in "XYZ"):
            index = places[names.index(name)] if name in names[:lead] else np.zeros(places.shape[1])
            positions[f"Position{name}"] = (axis.origin + index * (axis.step or 1)).tolist()
            positions[f"Position{name}Unit"] = [unit] * places.shape[1]
    orientation = picture.native.get("tiff", 1)

    def planes() -> Iterator[np.ndarray]:
        for place in np.ndindex(data.shape[:lead]):
            checkpoint()
            yield data[place]

    tifffile.imwrite(
        path,
        planes(),
        shape=data.shape,
        dtype=data.dtype,
        ome=True,
        bigtiff=data.nbytes > 2**31,
        photometric="rgb" if "S" in names else "minisblack",
        metadata=metadata | ({"Plane": positions} if positions else {}),
        extratags=[(_ORIENTATION, "H", 1, orientation, False)] * (orientation != 1),
    )


def _pixels(path: Path, file: Any, series: Any, number: int) -> Stored:
    page, size = series.keyframe, path.stat().st_size
    claimed = math.prod(series.shape) * series.dtype.itemsize
    if series.dataoffset is not None and page.is_final and not series.is_multifile:
        return Raw(path, series.dataoffset, series.shape, series.dtype.newbyteorder(file.byteorder))
    if not series.is_multifile:
        check_size(claimed, size * (8 if page.compression == 1 else _BEST_COMPRESSION))
    for each in series.pages:
        if each is None:
            raise ValueError(
                "Some of its planes are missing. Copy it again, with its companion files."
            )
        ends = map(sum, zip(each.dataoffsets, each.databytecounts, strict=False))
        check_size(max(ends, default=0), each.parent.filehandle.size)
    if page.compression not in (1, 8, 32946, 32773) or page.predictor > 2:
        optional("imagecodecs", "codecs")
    return _Paged(path, number, series.shape, series.dtype, page.size)


class _Paged(Stored):
    """Pixels that must be decoded, a page at a time."""

    def __init__(
        self, path: Path, series: int, shape: tuple[int, ...], dtype: Any, page: int
    ) -> None:
        super().__init__(shape, dtype)
        self._path, self._series = path.resolve(), series
        self._lead = next(n for n in range(len(shape) + 1) if math.prod(shape[n:]) <= page)

    def _read(self, index: Region) -> np.ndarray:
        out, lead = self._empty(index), self._lead
        numbers = np.arange(math.prod(self.shape[:lead])).reshape(self.shape[:lead])[index[:lead]]
        with tifffile.TiffFile(self._path) as file:
            for place, number in np.ndenumerate(numbers):
                checkpoint()
                page = file.asarray(key=int(number), series=self._series)
                out[place] = page.reshape(self.shape[lead:])[index[lead:]]
        return out


class _Painted(Stored):
    """Indexed colour, as RGB."""

    def __init__(self, indices: Stored, palette: np.ndarray) -> None:
        super().__init__((*indices.shape, 3), palette.dtype)
        self._indices, self._palette = indices, palette

    def _read(self, index: Region) -> np.ndarray:
        return self._palette[:, index[-1]][self._indices[index[:-1]].astype(np.intp)]


def _ome(file: Any, series: int) -> tuple[dict[str, Axis], Any]:
    images = ElementTree.fromstring(file.ome_metadata).findall("{*}Image")
    pixels = images[series].find("{*}Pixels") if series < len(images) else None
    if pixels is None:
        return {}, None
    plane, axes = pixels.find("{*}Plane"), {}
    for name in "XYZT":
        key, default = ("TimeIncrement", "s") if name == "T" else (f"PhysicalSize{name}", "µm")
        step = abs(float(pixels.get(key, 0))) or None
        unit = unit_named(pixels.get(f"{key}Unit", default)) if step else None
        origin = 0.0
        if plane is not None:
            own = unit_named(plane.get(f"Position{name}Unit"))
            origin = (
                Axis(name, None, own, float(plane.get(f"Position{name}", 0))).in_unit(unit).origin
            )
        axes[name] = Axis(name, step, unit, origin)
    try:
        record = json.loads(images[series].findtext("{*}Description") or "")
    except ValueError:
        record = None
    return axes, record


def _resolution(file: Any, page: Any) -> dict[str, Axis]:
    imagej = file.imagej_metadata or {}
    unit = unit_named(
        imagej.get("unit") or {3: "cm", 4: "mm", 5: "um"}.get(int(page.resolutionunit))
    )
    axes = {}
    if "unit" in imagej or unit or page.resolution[0] != page.resolution[1]:  # else a printer's dpi
        for name, resolution in zip("XY", page.resolution, strict=True):
            own = unit_named(imagej.get(f"{name.lower()}unit")) or unit
            step = 1 / resolution if resolution > 0 else None
            axes[name] = Axis(
                name, step, own, -imagej.get(f"{name.lower()}origin", 0) * (step or 1)
            )
    if "spacing" in imagej or "unit" in imagej:  # ImageJ leaves out a spacing of 1
        step = abs(float(imagej.get("spacing", 1))) or None
        axes["Z"] = Axis(
            "Z",
            step,
            unit_named(imagej.get("zunit")) or unit,
            -imagej.get("zorigin", 0) * (step or 1),
        )
    if imagej.get("finterval"):
        axes["T"] = Axis("T", float(imagej["finterval"]), unit_named(imagej.get("tunit", "s")))
    return axes


@contextlib.contextmanager
def _refusing_damage() -> Iterator[None]:
    """tifffile only logs that planes are lost, and goes on with fewer or with zeros."""
    complaints = []

    def note(record: logging.LogRecord) -> bool:
        text = record.getMessage()
        if any(word in text.lower() for word in _DAMAGE) and "TiffTag" not in text:
            complaints.append(text)
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield
    finally:
        logger.removeFilter(note)
    if complaints:
        raise ValueError(f"It is truncated or damaged ({complaints[0]}). Copy it again.")
