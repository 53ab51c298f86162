"""An image with the meaning of its axes, as every reader gives it and every writer takes it."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from napari_gcd.model.axes import UNKNOWN, Axis
from napari_gcd.model.checks import Array

NAMES, COLOURS, WINDOWS = "channel names", "channel colours", "display windows"
"""Keys of `Picture.metadata` that several formats know. Each has an entry for every channel: its
name, its colour as RRGGBB, and its window as OME-Zarr has it."""
INVERTED = "that low values are white"
SLICE_AXIS = "slice axis"
"""In `Picture.native`: the Z of the stack that a single plane says it is part of."""
FORMAT = "napari-gcd"
_LISTED = 8
"""How many series a message names."""
_TURNS = {
    2: (1, 0, 0, -1), 3: (-1, 0, 0, -1), 4: (-1, 0, 0, 1), 5: (0, 1, 1, 0),
    6: (0, 1, -1, 0), 7: (0, -1, -1, 0), 8: (0, -1, 1, 0),
}  # fmt: skip
"""TIFF's and EXIF's orientations, as matrices from (row, column) to (down, right)."""
ORIENTATION_TAG = 274


@dataclasses.dataclass(frozen=True, eq=False)
class ImageFile:
    data: Array
    """It has a shape and a dtype, and slicing it gives NumPy. A reader's is not read until then."""
    axes: tuple[Axis, ...]
    direction: np.ndarray | None = None
    """Column n is the direction of the axis SPACE[n], in a world of (z, y, x). None is no turn."""
    alpha: bool = False
    """The last entry along S is opacity."""
    native: dict[str, Any] = dataclasses.field(default_factory=dict)
    """By format, what only a file of that format can keep."""
    provenance: dict[str, Any] | None = None
    metadata: dict[str, Any] = dataclasses.field(default_factory=dict)
    """What else the file says of the image, under the words to use if an output cannot keep it."""
    companions: tuple[Path, ...] = ()
    """Other files that hold some of the pixels."""

    @property
    def names(self) -> str:
        return "".join(axis.name for axis in self.axes)

    def axis(self, name: str) -> Axis:
        return next((axis for axis in self.axes if axis.name == name), Axis(name))

    def replace(self, **changes: Any) -> "ImageFile":
        return dataclasses.replace(self, **changes)

    def named(self, names: str) -> "ImageFile":
        return self.replace(axes=tuple(a.renamed(n) for a, n in zip(self.axes, names, strict=True)))

    def order_for(self, wanted: str, format_name: str) -> list[int]:
        """The transposition that puts the axes in the order `wanted`, which must hold them all."""
        if len(set(self.names)) < len(self.names) or not set(self.names) <= set(wanted):
            raise ValueError(
                f"{format_name} cannot hold the axes {self.names}, only some of {wanted}. "
                "Choose another format."
            )
        return [self.names.index(name) for name in wanted if name in self.names]

    def arranged(self, wanted: str, format_name: str) -> "ImageFile":
        order = self.order_for(wanted, format_name)
        return self.replace(
            data=self.data.transpose(order), axes=tuple(self.axes[n] for n in order)
        )

    def with_axes(self, names: str) -> "ImageFile":
        """With an axis of one entry for each of `names` that it lacks."""
        added = [Axis(name) for name in names if name not in self.names]
        return self.replace(data=self.data[(None,) * len(added)], axes=(*added, *self.axes))

    def colours_as_channels(self) -> "ImageFile":
        return self if "C" in self.names else self.named(self.names.replace("S", "C"))

    def record(self) -> dict[str, Any]:
        """The provenance, with what the formats other than NIfTI have no place for."""
        geometry: dict[str, Any] = {"alpha": True} if self.alpha else {}
        if self.direction is not None:
            geometry["direction"] = np.round(self.direction, 9).tolist()
        return (self.provenance or {}) | ({"geometry": geometry} if geometry else {})

    def with_record(self, record: Any) -> "ImageFile":
        if not isinstance(record, dict) or record.get("format") != FORMAT:  # another program's
            return self
        geometry = record.get("geometry", {})
        direction = np.array(geometry["direction"]) if "direction" in geometry else self.direction
        return self.replace(
            provenance=record, direction=direction, alpha=geometry.get("alpha", self.alpha)
        )


def letter(name: str) -> str:
    """Our name for what a library calls an axis."""
    return name if name in tuple("TCZYXS") else UNKNOWN


def unnamed(ndim: int) -> tuple[Axis, ...]:
    """The axes of an array that does not name them."""
    return tuple(map(Axis, {1: "X", 2: "YX"}.get(ndim, UNKNOWN * ndim)))


def is_image(node: Any) -> bool:
    """Whether something in a file of many things is an array of numbers with two long axes."""
    shape = getattr(node, "shape", None) or ()
    return sum(size > 1 for size in shape) >= 2 and node.dtype.kind in "biuf"


class SeveralSeries(ValueError):
    """A file holds several images, and none of them was chosen."""

    count = 0


def chosen_series(series: int | None, descriptions: list[str]) -> int:
    """The number of the image to read, of those described."""
    count = len(descriptions)
    if not count:
        raise ValueError("It holds no image. If it is truncated or damaged, copy it again.")
    if (series is None and count > 1) or not 0 <= (series or 0) < count:
        listed = ", ".join(f"{n}: {words}" for n, words in enumerate(descriptions[:_LISTED]))
        none = "" if series is None else f"It has no series {series}. "
        error = SeveralSeries(
            f"{none}It holds {count} series ({listed}). Choose one with --series."
        )
        error.count = count
        raise error
    return series or 0


def turn_by_tag(orientation: int) -> np.ndarray | None:
    direction = np.eye(3)
    direction[1:, 1:] = np.reshape(_TURNS.get(orientation, (1, 0, 0, 1)), (2, 2))
    return turn_of(direction)


def turn_of(direction: np.ndarray) -> np.ndarray | None:
    return None if np.allclose(direction, np.eye(3), atol=1e-9) else direction


def converted(result: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """`result` as `dtype`: rounded and clipped, never wrapped. NaN becomes 0 in a whole number."""
    dtype = np.dtype(np.uint8 if dtype.kind == "b" else dtype).newbyteorder("=")
    if result.dtype == dtype:
        return result
    limits = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    # The largest 64-bit integer is no float, and would round up and wrap.
    hi = (
        float(limits.max) if float(limits.max) <= limits.max else np.nextafter(float(limits.max), 0)
    )
    out = np.empty_like(result, dtype)
    for piece, target in zip(np.atleast_2d(result), np.atleast_2d(out), strict=True):
        piece = piece.astype(np.float64)
        target[...] = np.clip(
            piece if dtype.kind == "f" else np.rint(np.nan_to_num(piece)), limits.min, hi
        )
    return out
