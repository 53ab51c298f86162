"""`ImageFile`, which every reader returns and every writer takes, and helpers for readers."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from napari_gcd.model.axes import UNKNOWN, Axis
from napari_gcd.model.checks import Array

CHANNEL_NAMES, CHANNEL_COLOURS, DISPLAY_WINDOWS = (
    "channel names",
    "channel colours",
    "display windows",
)
"""Keys of `ImageFile.metadata` that several formats use. Each value has an entry for every channel:
a name, a colour as RRGGBB, or a display window in OME-Zarr's form."""
OPTICS = "the microscope's optics"
"""A key of `ImageFile.metadata`: a list with what is known of each channel. See `files.optics`."""
INVERTED = "that low values are white"
"""A key of `ImageFile.metadata`, present if the grey scale runs from white to black."""
SLICE_AXIS = "slice axis"
"""A key of `ImageFile.native`: the Z axis of the stack that a single plane's file belongs to."""
FORMAT = "napari-gcd"
"""The value of "format" in the JSON documents that this package writes."""
_MAX_LISTED_SERIES = 8
"""The most series that an error message lists, so that it stays readable."""
_ORIENTATION_MATRICES = {
    2: (1, 0, 0, -1), 3: (-1, 0, 0, -1), 4: (-1, 0, 0, 1), 5: (0, 1, 1, 0),
    6: (0, 1, -1, 0), 7: (0, -1, -1, 0), 8: (0, -1, 1, 0),
}  # fmt: skip
"""TIFF's and EXIF's orientations, as matrices from (row, column) to (down, right)."""
ORIENTATION_TAG = 274
"""The number of the Orientation tag in TIFF and EXIF."""


@dataclasses.dataclass(frozen=True, eq=False)
class ImageFile:
    """An image's pixels, with the meaning of its axes and whatever else its file says of it."""

    data: Array
    """The pixels: anything that has a shape and a dtype, and gives a NumPy array when sliced.
    Most readers leave the pixels in the file until then."""
    axes: tuple[Axis, ...]
    direction: np.ndarray | None = None
    """A matrix whose column n is the direction of the axis SPACE[n] in world coordinates (z, y, x).
    None stands for the identity."""
    alpha: bool = False
    """Whether the last entry along S, the axis of a pixel's colours, is opacity."""
    native: dict[str, Any] = dataclasses.field(default_factory=dict)
    """Details that only the source's format can keep, such as its header, mostly by format name."""
    provenance: dict[str, Any] | None = None
    """The document that says how napari-gcd made the image, if it did."""
    metadata: dict[str, Any] = dataclasses.field(default_factory=dict)
    """Whatever else the file says of the image. Each key is the phrase by which a warning names
    the entry if an output cannot keep it."""
    companions: tuple[Path, ...] = ()
    """Other files that hold some of the pixels."""

    @property
    def names(self) -> str:
        """The letters of the axes, such as "ZYX"."""
        return "".join(axis.name for axis in self.axes)

    def axis(self, name: str) -> Axis:
        """Return the axis called `name`, or one without a step or a unit if the image lacks it."""
        return next((axis for axis in self.axes if axis.name == name), Axis(name))

    def replace(self, **changes: Any) -> "ImageFile":
        return dataclasses.replace(self, **changes)

    def with_axis_names(self, names: str) -> "ImageFile":
        """Return the image with its axes renamed to the letters in `names`."""
        return self.replace(axes=tuple(a.renamed(n) for a, n in zip(self.axes, names, strict=True)))

    def transposition_to(self, layout: str, format_name: str) -> list[int]:
        """Return the transposition that puts the axes in the order of `layout`, such as "TCZYX".

        Raise ValueError, naming `format_name`, if `layout` lacks one of the axes or two axes have
        one name.
        """
        if len(set(self.names)) < len(self.names) or not set(self.names) <= set(layout):
            raise ValueError(
                f"{format_name} cannot hold the axes {self.names}, only some of {layout}. "
                "Choose another format."
            )
        return [self.names.index(name) for name in layout if name in self.names]

    def transposed_to(self, layout: str, format_name: str) -> "ImageFile":
        """Return the image transposed so that its axes are in the order of `layout`."""
        order = self.transposition_to(layout, format_name)
        return self.replace(
            data=self.data.transpose(order), axes=tuple(self.axes[n] for n in order)
        )

    def with_axes(self, names: str) -> "ImageFile":
        """Return the image with a leading axis of length 1 for each of `names` that it lacks."""
        added = [Axis(name) for name in names if name not in self.names]
        return self.replace(data=self.data[(None,) * len(added)], axes=(*added, *self.axes))

    def colours_as_channels(self) -> "ImageFile":
        """Return the image with its colour axis S renamed to C, unless it already has a C."""
        return self if "C" in self.names else self.with_axis_names(self.names.replace("S", "C"))

    def record(self) -> dict[str, Any]:
        """Return the record, which is the JSON document that a writer embeds in a file.

        The record is the provenance, plus the direction, `alpha` and the optics under "geometry",
        since most formats have no field for those.
        """
        geometry: dict[str, Any] = {"alpha": True} if self.alpha else {}
        if self.direction is not None:
            geometry["direction"] = np.round(self.direction, 9).tolist()
        if OPTICS in self.metadata:
            geometry["optics"] = self.metadata[OPTICS]
        return (self.provenance or {}) | ({"geometry": geometry} if geometry else {})

    def with_record(self, record: Any) -> "ImageFile":
        """Return the image with the provenance and geometry of a record, if napari-gcd wrote it."""
        if not isinstance(record, dict) or record.get("format") != FORMAT:
            return self
        geometry = record.get("geometry", {})
        direction = np.array(geometry["direction"]) if "direction" in geometry else self.direction
        return self.replace(
            provenance=record,
            direction=direction,
            alpha=geometry.get("alpha", self.alpha),
            metadata=self.metadata | optics_metadata(geometry.get("optics", [])),
        )


def optics_metadata(channels: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the entry of `ImageFile.metadata` for the optics of `channels`, if any is known."""
    return {OPTICS: channels} if any(channels) else {}


def axis_letter(name: str) -> str:
    """Return a library's name for an axis if it is T, C, Z, Y, X or S, and otherwise `UNKNOWN`."""
    return name if name in tuple("TCZYXS") else UNKNOWN


def default_axes(ndim: int) -> tuple[Axis, ...]:
    """Return axes for an array whose file names none: X in 1D, YX in 2D, and otherwise unknown."""
    return tuple(map(Axis, {1: "X", 2: "YX"}.get(ndim, UNKNOWN * ndim)))


def is_image(node: Any) -> bool:
    """Say whether an entry of a container file is numeric, with at least two axes longer than 1."""
    shape = getattr(node, "shape", None) or ()
    return sum(size > 1 for size in shape) >= 2 and node.dtype.kind in "biuf"


class SeveralSeries(ValueError):
    """A file holds several images and none was chosen, or the chosen series does not exist."""

    count = 0
    """The number of series in the file."""


def choose_series(series: int | None, descriptions: list[str]) -> int:
    """Return the index of the series to read, given a description of each series in the file.

    Raise `SeveralSeries` if `series` is out of range, or is None when there is more than one.
    """
    count = len(descriptions)
    if not count:
        raise ValueError("It holds no image. If it is truncated or damaged, copy it again.")
    if (series is None and count > 1) or not 0 <= (series or 0) < count:
        listed = ", ".join(
            f"{n}: {description}" for n, description in enumerate(descriptions[:_MAX_LISTED_SERIES])
        )
        prefix = "" if series is None else f"It has no series {series}. "
        error = SeveralSeries(
            f"{prefix}It holds {count} series ({listed}). Choose one with --series."
        )
        error.count = count
        raise error
    return series or 0


def direction_from_orientation(orientation: int) -> np.ndarray | None:
    """Return the `ImageFile.direction` for a value of the TIFF or EXIF Orientation tag."""
    direction = np.eye(3)
    direction[1:, 1:] = np.reshape(_ORIENTATION_MATRICES.get(orientation, (1, 0, 0, 1)), (2, 2))
    return direction_or_none(direction)


def direction_or_none(direction: np.ndarray) -> np.ndarray | None:
    """Return a direction matrix as `ImageFile.direction` holds it: None if it is the identity."""
    return None if np.allclose(direction, np.eye(3), atol=1e-9) else direction


def convert_dtype(result: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return `result` as `dtype`, rounded and clipped, never wrapped.

    NaN becomes 0 in an integer type. A Boolean `dtype` gives uint8.
    """
    dtype = np.dtype(np.uint8 if dtype.kind == "b" else dtype).newbyteorder("=")
    if result.dtype == dtype:
        return result
    limits = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    # No float equals the largest 64-bit integer, so that limit would round up and then wrap.
    upper = (
        float(limits.max) if float(limits.max) <= limits.max else np.nextafter(float(limits.max), 0)
    )
    out = np.empty_like(result, dtype)
    for values, target in zip(np.atleast_2d(result), np.atleast_2d(out), strict=True):
        values = values.astype(np.float64)
        target[...] = np.clip(
            values if dtype.kind == "f" else np.rint(np.nan_to_num(values)), limits.min, upper
        )
    return out
