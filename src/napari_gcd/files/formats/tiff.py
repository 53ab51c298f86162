"""Reading TIFF, including ImageJ's and OME's, and writing OME-TIFF."""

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

from napari_gcd.files import optics
from napari_gcd.files.formats import tiff_metadata
from napari_gcd.files.formats.plain import is_lookup_table
from napari_gcd.files.image_file import (
    CHANNEL_COLOURS,
    CHANNEL_NAMES,
    INVERTED,
    OPTICS,
    ORIENTATION_TAG,
    SLICE_AXIS,
    ImageFile,
    axis_letter,
    choose_series,
    direction_from_orientation,
)
from napari_gcd.files.stored import PlaneArray, RawArray, StoredArray, check_size
from napari_gcd.model.axes import UNKNOWN, Axis
from napari_gcd.model.checks import import_optional
from napari_gcd.model.interruption import checkpoint
from napari_gcd.model.regions import Region
from napari_gcd.model.units import SYMBOLS

_MAX_COMPRESSION_RATIO = 50_000
"""A header that claims more bytes of pixels than this for each byte of its file is damaged."""
_DAMAGE_WORDS = ("invalid", "missing", "corrupt", "failed")
"""Words by which a message in tifffile's log is taken to report a damaged file."""


def read(path: Path, series: int | None) -> ImageFile:
    with _refusing_damage(), _open_file(path) as file:
        # An LSM file's second series holds thumbnails.
        all_series = file.series[:1] if file.is_lsm else file.series
        stack_pages = series is None and _is_written_page_by_page(file)
        if series is None:
            series = 0 if stack_pages else _series_starting_in(file)
        series = choose_series(series, [f"{entry.axes} {entry.shape}" for entry in all_series])
        tiff_series = all_series[series]
        page, names = tiff_series.keyframe, "".join(map(axis_letter, tiff_series.axes))
        data = _open_pixels(path, file, tiff_series, series)
        if stack_pages:
            data, names = (
                _DecodedPages(path, None, (len(all_series), *data.shape), data.dtype, page.size),
                UNKNOWN + names,
            )
        if page.photometric == tifffile.PHOTOMETRIC.PALETTE and page.colormap is not None:
            palette = page.colormap.T // (256 if page.colormap.max() > 255 else 1)
            if not (file.is_imagej or file.is_ome or is_lookup_table(palette)):
                data, names = _PaletteColours(data, palette.astype(np.uint8)), names + "S"
        if file.is_ome:
            from napari_gcd.files.formats import omexml

            calibrated_axes, record, metadata = omexml.read(file.ome_metadata, series)
        elif file.is_lsm:
            (calibrated_axes, metadata), record = tiff_metadata.read_lsm(file), None
        else:
            calibrated_axes, record = tiff_metadata.read_axes(file, page), None
            data, metadata = tiff_metadata.apply_imagej_metadata(file, data)
        if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE:
            metadata[INVERTED] = True
        orientation = int(page.tags.valueof(ORIENTATION_TAG, 1))
        # tifffile labels the last of any four planes as opacity, whatever they hold.
        alpha_is_guessed = file.is_shaped and page.planarconfig == tifffile.PLANARCONFIG.SEPARATE
        alpha = (
            "S" in names
            and any(kind > 0 for kind in page.extrasamples[-1:])
            and not alpha_is_guessed
        )
        files = (
            {Path(series_page.parent.filehandle.path) for series_page in tiff_series.pages}
            if tiff_series.is_multifile
            else set()
        )
    return ImageFile(
        data,
        tuple(calibrated_axes.get(name, Axis(name)) for name in names),
        direction_from_orientation(orientation),
        alpha,
        {"tiff": orientation, SLICE_AXIS: calibrated_axes.get("Z", Axis("Z"))},
        metadata=metadata,
        companions=tuple(sorted(other for other in files if not other.samefile(path))),
    ).with_record(record)


def _open_file(path: Path) -> Any:
    """Open a TIFF. If its OME-XML only points to another file's, use the XML of that file."""
    # Micro-Manager's own index would make one series of all positions, each in its own file.
    file = tifffile.TiffFile(path, is_mmstack=False)
    if "BinaryOnly" not in (text := file.ome_metadata or ""):
        return file
    binary_only = ElementTree.fromstring(text).find("{*}BinaryOnly")
    name = "" if binary_only is None else Path(binary_only.get("MetadataFile", "")).name
    if not (source := path.parent / name).is_file():
        return file
    file.close()
    is_text = source.suffix.lower() in (".ome", ".xml")
    text = source.read_text("utf-8-sig") if is_text else tifffile.tiffcomment(source)
    return tifffile.TiffFile(path, is_mmstack=False, omexml=text)


def _series_starting_in(file: Any) -> int | None:
    """Return the one series of a multi-file OME-TIFF that begins in `file`, or else None."""
    if not file.is_ome or len(file.series) < 2:
        return None
    numbers = [
        n for n, series in enumerate(file.series) if getattr(series[0], "parent", None) is file
    ]
    return numbers[0] if len(numbers) == 1 else None


def _is_written_page_by_page(file: Any) -> bool:
    """Say whether every series is one page of the same shape and dtype, as after appending."""
    all_series = file.series
    alike = len({(series.shape, series.dtype) for series in all_series}) == 1
    return alike and not file.is_ome and len(all_series) == len(file.pages) > 1


def write(path: Path, image_file: ImageFile) -> None:
    colour_count = (
        image_file.data.shape[image_file.names.index("S")] if "S" in image_file.names else 0
    )
    image_file = image_file if colour_count in (3, 4) else image_file.colours_as_channels()
    image_file = image_file.with_axes("YX")  # a scan in X and Z is a stack of single rows
    order = dict.fromkeys([*(name for name in image_file.names if name in "TCZ"), *"TCZ"])
    image_file = image_file.transposed_to("".join(order) + "YXS", "OME-TIFF")
    data, names = image_file.data, image_file.names
    if data.dtype.name in ("int64", "uint64", "float16"):
        raise ValueError(
            f"OME-TIFF cannot hold {data.dtype} on the axes {names}. Choose float32, or OME-Zarr."
        )
    metadata: dict[str, Any] = {"axes": names, "Description": json.dumps(image_file.record())}
    leading_ndim = names.index("Y")
    plane_indices = np.indices(data.shape[:leading_ndim]).reshape(
        leading_ndim, math.prod(data.shape[:leading_ndim])
    )
    positions: dict[str, Any] = {}
    for name in "XYZT":
        axis, key = image_file.axis(name), "TimeIncrement" if name == "T" else f"PhysicalSize{name}"
        unit = SYMBOLS[axis.unit] if axis.unit else "s" if name == "T" else "pixel"
        if axis.step and (axis.unit or name != "T"):
            metadata |= {key: axis.step, f"{key}Unit": unit}
        if name != "T" and any(image_file.axis(other).origin for other in "XYZ"):
            index = (
                plane_indices[names.index(name)]
                if name in names[:leading_ndim]
                else np.zeros(plane_indices.shape[1])
            )
            positions[f"Position{name}"] = (axis.origin + index * (axis.step or 1)).tolist()
            positions[f"Position{name}Unit"] = [unit] * plane_indices.shape[1]
    orientation = image_file.native.get("tiff", 1)
    grey = "miniswhite" if INVERTED in image_file.metadata else "minisblack"
    if "S" not in names:
        count, source_metadata = (
            data.shape[names.index("C")] if "C" in names else 1,
            image_file.metadata,
        )
        columns = {
            "Name": source_metadata.get(CHANNEL_NAMES, ()),
            "Color": [*map(_ome_colour, source_metadata.get(CHANNEL_COLOURS, ()))],
        }
        metadata["Channel"] = {
            key: column for key, column in columns.items() if len(column) == count
        }

    def planes() -> Iterator[np.ndarray]:
        for plane_index in np.ndindex(data.shape[:leading_ndim]):
            checkpoint()
            yield data[plane_index]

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
    if channels := image_file.metadata.get(OPTICS):  # tifffile has no place for an objective
        tifffile.tiffcomment(path, optics.into_ome(tifffile.tiffcomment(path) or "", channels))


def _ome_colour(colour: str) -> int:
    """Return an RRGGBB colour as OME-XML's signed RGBA integer."""
    return int.from_bytes(bytes.fromhex(f"{colour}FF"), "big", signed=True)


def _open_pixels(path: Path, file: Any, series: Any, number: int) -> StoredArray:
    """Return a lazy array of a series, after checking that its files can hold its pixels."""
    page, file_size = series.keyframe, path.stat().st_size
    claimed = math.prod(series.shape) * series.dtype.itemsize
    if series.dataoffset is not None and page.is_final and not series.is_multifile:
        return RawArray(
            path, series.dataoffset, series.shape, series.dtype.newbyteorder(file.byteorder)
        )
    if not series.is_multifile:
        check_size(claimed, file_size * (8 if page.compression == 1 else _MAX_COMPRESSION_RATIO))
    for series_page in series.pages:
        if series_page is None:
            raise ValueError(
                "Some of its planes are missing. Copy it again, with its companion files."
            )
        ends = map(sum, zip(series_page.dataoffsets, series_page.databytecounts, strict=False))
        check_size(max(ends, default=0), series_page.parent.filehandle.size)
    # Without imagecodecs, only uncompressed, Deflate (two codes) and PackBits pages are read.
    if page.compression not in (1, 8, 32946, 32773) or page.predictor > 2:
        import_optional("imagecodecs", "codecs")
    return _DecodedPages(path, number, series.shape, series.dtype, page.size)


class _DecodedPages(PlaneArray):
    """Pixels that are decoded a page at a time: one series, or every page if `series` is None."""

    def __init__(
        self, path: Path, series: int | None, shape: tuple[int, ...], dtype: Any, page_size: int
    ) -> None:
        leading_ndim = next(n for n in range(len(shape) + 1) if math.prod(shape[n:]) <= page_size)
        super().__init__(path, shape, dtype, leading_ndim)
        self._series = series

    def _read_planes(self, plane_indices: list[tuple[int, ...]]) -> Iterator[np.ndarray]:
        page_numbers = np.arange(math.prod(self.shape[: self._leading_ndim])).reshape(
            self.shape[: self._leading_ndim]
        )
        with _open_file(self._path) as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*closed file")  # tifffile reopens companion files
            for plane_index in plane_indices:
                yield file.asarray(key=int(page_numbers[plane_index]), series=self._series)


class _PaletteColours(StoredArray):
    """An image of palette indices, expanded to RGB."""

    def __init__(self, indices: StoredArray, palette: np.ndarray) -> None:
        super().__init__((*indices.shape, 3), palette.dtype)
        self._indices, self._palette = indices, palette

    def _read(self, index: Region) -> np.ndarray:
        return self._palette[:, index[-1]][self._indices[index[:-1]].astype(np.intp)]


@contextlib.contextmanager
def _refusing_damage() -> Iterator[None]:
    """Raise ValueError on leaving the context if tifffile logged damage within it.

    tifffile only logs that planes are lost, and goes on with fewer planes or with zeros.
    """
    complaints = []

    def collect_complaint(record: logging.LogRecord) -> bool:
        text = record.getMessage()
        if any(word in text.lower() for word in _DAMAGE_WORDS) and "TiffTag" not in text:
            complaints.append(text)
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect_complaint)
    try:
        yield
    finally:
        logger.removeFilter(collect_complaint)
    if complaints:
        raise ValueError(f"It is truncated or damaged ({complaints[0]}). Copy it again.")
