"""What each axis of an image is: its name, its unit, and its role in a job."""

import enum
from collections.abc import Sequence
from typing import NamedTuple

from napari_gcd.model.units import METRES, SECONDS

SPACE = "ZYX"
UNKNOWN = "?"
_NAMES_BY_KIND = {
    "space": ("x", "y", "z", "depth", "plane", "slice", "row", "col", "column", "height", "width"),
    "time": ("t", "time", "frame", "frames", "timepoint"),
    "channel": ("c", "ch", "channel", "channels", "s", "rgb", "color", "colour"),
}
_COLOUR_NAMES = ("s", "rgb", "color", "colour")  # the channels of one camera, and not dyes
_MAX_CHANNELS = 4  # as in RGBA: a longer axis without a name is taken for space


class Role(enum.Enum):
    """What a job does along an axis."""

    SMOOTHED = "smoothed"
    """Neighbours along the axis enter the penalty."""
    JOINT = "joint"
    """The axis's slices are solved separately, and a later stage sees them together."""
    APART = "apart"
    """The axis's slices have no bearing on each other."""


class Quantity(enum.Enum):
    LENGTH = "length"
    TIME = "time"


_UNIT_SIZES = {Quantity.LENGTH: METRES, Quantity.TIME: SECONDS}
_QUANTITY_BY_NAME = dict.fromkeys(SPACE, Quantity.LENGTH) | {"T": Quantity.TIME}


class Axis(NamedTuple):
    name: str
    """X, Y, Z, T, C, S (the colours of a pixel) or UNKNOWN."""
    step: float | None = None
    unit: str | None = None
    origin: float = 0.0
    role: Role = Role.APART

    @property
    def quantity(self) -> Quantity | None:
        """What the step measures, going by the unit, or by the name if there is no unit."""
        if self.unit is None:
            return _QUANTITY_BY_NAME.get(self.name)
        return next(
            (quantity for quantity, sizes in _UNIT_SIZES.items() if self.unit in sizes), None
        )

    def in_unit(self, unit: str | None) -> "Axis":
        """Return the same axis in another unit, if both units are known and of one quantity."""
        for sizes in _UNIT_SIZES.values():
            if self.unit in sizes and unit in sizes:
                factor = sizes[self.unit] / sizes[unit]
                step, origin = self.step and self.step * factor, self.origin * factor
                return self._replace(step=step, unit=unit, origin=origin)
        return self

    def renamed(self, name: str) -> "Axis":
        """Return the axis under another name, without its step if that is of another quantity."""
        quantity = _QUANTITY_BY_NAME.get(name)
        unspecified = self.name == UNKNOWN and self.unit is None
        if name == self.name or (
            quantity is not None and (unspecified or quantity is self.quantity)
        ):
            return self._replace(name=name)
        return Axis(name, role=self.role)


def spacing_of(axes: Sequence[Axis], unit: str | None) -> tuple[float, ...]:
    """Return the steps of `axes` in `unit`, or () unless each is a known step in space."""
    if all(axis.step and axis.name in SPACE for axis in axes):
        return tuple(axis.in_unit(unit).step or 0.0 for axis in axes)
    return ()


def kind_of(name: str) -> str | None:
    """Return "space", "time" or "channel" for an axis name, or None if the name tells nothing."""
    return next(
        (kind for kind, names in _NAMES_BY_KIND.items() if name.strip().lower() in names), None
    )


def default_joint_axis(shape: Sequence[int], names: Sequence[str]) -> int | None:
    """Return the axis that is joined unless the user says otherwise: time, or else RGB.

    Fluorescence channels are not, because one dye's structure must not show in another's channel.
    """
    long_axes = [(axis, name) for axis, name in enumerate(names) if shape[axis] > 1]
    times = [axis for axis, name in long_axes if kind_of(name) == "time"]
    colours = [axis for axis, name in long_axes if is_colour(name) and shape[axis] == 3]
    return next(iter(times + colours), None)


def is_colour(name: str) -> bool:
    return name.strip().lower() in _COLOUR_NAMES


def joining_notice(name: str, remedy: str) -> str:
    """Return the line which says that the axis `name` is joined, and how to undo that."""
    what = "colours" if is_colour(name) else "frames"
    return (
        f"The {what} along {name!r} are denoised together, so they are no longer independent. "
        f"To keep them apart, {remedy}."
    )


def fill_axis_letters(
    names: str, smoothed: Sequence[int], channel_axis: int | None, other_letters: str
) -> str:
    """Return `names` with an unused letter in place of each "?", as far as letters last.

    A smoothed axis gets X, Y or Z, the channel axis gets C or T, and any other axis gets one of
    `other_letters`.
    """
    letters = list(names)
    for axis in sorted(range(len(names)), key=lambda n: (n not in smoothed, -n)):
        if letters[axis] == "?":
            candidates = (
                "XYZ" if axis in smoothed else "CT" if axis == channel_axis else other_letters
            )
            letters[axis] = next((letter for letter in candidates if letter not in letters), "?")
    return "".join(letters)


def guess_axes(shape: Sequence[int], names: Sequence[str]) -> tuple[tuple[int, ...], int | None]:
    """Return the axes to smooth together, and the channel axis.

    A short axis without a telling name is taken for channels.
    """
    kinds = [kind_of(name) for name in names]
    spatial = [axis for axis, kind in enumerate(kinds) if kind == "space"]
    nameless = [axis for axis, kind in enumerate(kinds) if kind is None]
    long_axes = [axis for axis in nameless if shape[axis] > _MAX_CHANNELS]
    axes = (long_axes + spatial)[-3:]
    # Smooth at least two axes, if the image has that many.
    for fallback in (nameless, range(len(shape))):
        axes += [axis for axis in reversed(fallback) if axis not in axes][: max(0, 2 - len(axes))]
    channels = [axis for axis, kind in enumerate(kinds) if kind == "channel"]
    channels = [axis for axis in nameless if axis not in long_axes] + channels
    channels = [axis for axis in channels if axis not in axes and shape[axis] > 1]
    return tuple(sorted(axes)), channels[-1] if channels else None
