"""TIFF in, ImageJ's and OME's among them, and OME-TIFF out."""

import contextlib
import json
import logging
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from napari_gcd.files.formats import tiff_metadata
from napari_gcd.files.formats.plain import is_lookup_table
from napari_gcd.files.image_file import (
    COLOURS,
    INVERTED,
    NAMES,
    ORIENTATION_TAG,
    SLICE_AXIS,
    ImageFile,
    chosen_series,
    letter,
    turn_by_tag,
)
from napari_gcd.files.stored import Planes, Raw, Stored, check_size
from napari_gcd.model.axes import UNKNOWN, Axis
from napari_gcd.model.checks import optional
from napari_gcd.model.interruption import checkpoint
from napari_gcd.model.regions import Region
from napari_gcd.model.units import SYMBOLS

_BEST_COMPRESSION = 50_000
_DAMAGE = ("invalid", "missing", "corrupt", "failed")


def read(path: Path, series: int | None) -> ImageFile:
    with _refusing_damage(), _opened(path) as file:
        every = file.series[:1] if file.is_lsm else file.series  # the other is of thumbnails
        stacked = series is None and _is_written_page_by_page(file)
        if series is None:
            series = 0 if stacked else _own_series(file)
        series = chosen_series(series, [f"{each.axes} {each.shape}" for each in every])
        chosen = every[series]
        page, names = chosen.keyframe, "".join(map(letter, chosen.axes))
        data = _pixels(path, file, chosen, series)
        if stacked:
            data, names = (
                _Paged(path, None, (len(every), *data.shape), data.dtype, page.size),
                UNKNOWN + names,
            )
        if page.photometric == tifffile.PHOTOMETRIC.PALETTE and page.colormap is not None:
            palette = page.colormap.T // (256 if page.colormap.max() > 255 else 1)
            if not (file.is_imagej or file.is_ome or is_lookup_table(palette)):
                data, names = _Painted(data, palette.astype(np.uint8)), names + "S"
        if file.is_ome:
            from napari_gcd.files.formats import omexml

            known, record, metadata = omexml.read(file.ome_metadata, series)
        elif file.is_lsm:
            (known, metadata), record = tiff_metadata.of_lsm(file), None
        else:
            known, record = tiff_metadata.resolution(file, page), None
            data, metadata = tiff_metadata.of_imagej(file, data)
        if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE:
            metadata[INVERTED] = True
        orientation = int(page.tags.valueof(ORIENTATION_TAG, 1))
        # tifffile marks the last of any four planes as opacity, whatever they hold.
        guessed = file.is_shaped and page.planarconfig == tifffile.PLANARCONFIG.SEPARATE
        alpha = "S" in names and any(kind > 0 for kind in page.extrasamples[-1:]) and not guessed
        files = (
            {Path(each.parent.filehandle.path) for each in chosen.pages}
            if chosen.is_multifile
            else set()
        )
    return ImageFile(
        data,
        tuple(known.get(name, Axis(name)) for name in names),
        turn_by_tag(orientation),
        alpha,
        {"tiff": orientation, SLICE_AXIS: known.get("Z", Axis("Z"))},
        metadata=metadata,
        companions=tuple(sorted(each for each in files if not each.samefile(path))),
    ).with_record(record)


def _opened(path: Path) -> Any:
    """The file, with the OME-XML of its whole set if it only points to that."""
    # Micro-Manager's own index would make one series of all positions, each in its own file.
    file = tifffile.TiffFile(path, is_mmstack=False)
    if "BinaryOnly" not in (text := file.ome_metadata or ""):
        return file
    pointer = ElementTree.fromstring(text).find("{*}BinaryOnly")
    name = "" if pointer is None else Path(pointer.get("MetadataFile", "")).name
    if not (source := path.parent / name).is_file():
        return file
    file.close()
    is_text = source.suffix.lower() in (".ome", ".xml")
    text = source.read_text("utf-8-sig") if is_text else tifffile.tiffcomment(source)
    return tifffile.TiffFile(path, is_mmstack=False, omexml=text)


def _own_series(file: Any) -> int | None:
    """Of a set of files with a series each, the one that begins in this file."""
    if not file.is_ome or len(file.series) < 2:
        return None
    own = [n for n, each in enumerate(file.series) if getattr(each[0], "parent", None) is file]
    return own[0] if len(own) == 1 else None


def _is_written_page_by_page(file: Any) -> bool:
    """Whether every series is one page of the same kind, as appending to a file leaves them."""
    every = file.series
    alike = len({(series.shape, series.dtype) for series in every}) == 1
    return alike and not file.is_ome and len(every) == len(file.pages) > 1


def write(path: Path, image_file: ImageFile) -> None:
    colours = image_file.data.shape[image_file.names.index("S")] if "S" in image_file.names else 0
    image_file = image_file if colours in (3, 4) else image_file.colours_as_channels()
    image_file = image_file.with_axes("YX")  # a scan in X and Z is a stack of single rows
    order = dict.fromkeys([*(name for name in image_file.names if name in "TCZ"), *"TCZ"])
    image_file = image_file.arranged("".join(order) + "YXS", "OME-TIFF")
    data, names = image_file.data, image_file.names
    if data.dtype.name in ("int64", "uint64", "float16"):
        raise ValueError(
            f"OME-TIFF cannot hold {data.dtype} on the axes {names}. Choose float32, or OME-Zarr."
        )
    metadata: dict[str, Any] = {"axes": names, "Description": json.dumps(image_file.record())}
    leading = names.index("Y")
    places = np.indices(data.shape[:leading]).reshape(leading, math.prod(data.shape[:leading]))
    positions: dict[str, Any] = {}
    for name in "XYZT":
        axis, key = image_file.axis(name), "TimeIncrement" if name == "T" else f"PhysicalSize{name}"
        unit = SYMBOLS[axis.unit] if axis.unit else "s" if name == "T" else "pixel"
        if axis.step and (axis.unit or name != "T"):
            metadata |= {key: axis.step, f"{key}Unit": unit}
        if name != "T" and any(image_file.axis(other).origin for other in "XYZ"):
            index = (
                places[names.index(name)] if name in names[:leading] else np.zeros(places.shape[1])
            )
            positions[f"Position{name}"] = (axis.origin + index * (axis.step or 1)).tolist()
            positions[f"Position{name}Unit"] = [unit] * places.shape[1]
    orientation = image_file.native.get("tiff", 1)
    grey = "miniswhite" if INVERTED in image_file.metadata else "minisblack"
    if "S" not in names:
        count, given = data.shape[names.index("C")] if "C" in names else 1, image_file.metadata
        columns = {
            "Name": given.get(NAMES, ()),
            "Color": [*map(_ome_colour, given.get(COLOURS, ()))],
        }
        metadata["Channel"] = {
            key: column for key, column in columns.items() if len(column) == count
        }

    def planes() -> Iterator[np.ndarray]:
        for place in np.ndindex(data.shape[:leading]):
            checkpoint()
            yield data[place]

    tifffile.imwrite(
        path,
        planes(),
        shape=data.shape,
        dtype=data.dtype,
        ome=True,
        bigtiff=data.nbytes > 2**31,
        photometric="rgb" if "S" in names else grey,
        metadata=metadata | ({"Plane": positions} if positions else {}),
        extratags=[(ORIENTATION_TAG, "H", 1, orientation, False)] * (orientation != 1),
    )


def _ome_colour(colour: str) -> int:
    """RRGGBB as OME-XML's signed RGBA."""
    return int.from_bytes(bytes.fromhex(f"{colour}FF"), "big", signed=True)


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


class _Paged(Planes):
    """Pixels that must be decoded, a page at a time: those of one series, or of all the file."""

    def __init__(
        self, path: Path, series: int | None, shape: tuple[int, ...], dtype: Any, page: int
    ) -> None:
        leading = next(n for n in range(len(shape) + 1) if math.prod(shape[n:]) <= page)
        super().__init__(path, shape, dtype, leading)
        self._series = series

    def _planes(self, places: list[tuple[int, ...]]) -> Iterator[np.ndarray]:
        numbers = np.arange(math.prod(self.shape[: self._leading])).reshape(
            self.shape[: self._leading]
        )
        with _opened(self._path) as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*closed file")  # companions, which it reopens
            for place in places:
                yield file.asarray(key=int(numbers[place]), series=self._series)


class _Painted(Stored):
    """Indexed colour, as RGB."""

    def __init__(self, indices: Stored, palette: np.ndarray) -> None:
        super().__init__((*indices.shape, 3), palette.dtype)
        self._indices, self._palette = indices, palette

    def _read(self, index: Region) -> np.ndarray:
        return self._palette[:, index[-1]][self._indices[index[:-1]].astype(np.intp)]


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
