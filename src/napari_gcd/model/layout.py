"""How an image of any dimension is cut into the independent 3D parts that kernels work on."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from napari_gcd.model import checks
from napari_gcd.model.axes import UNKNOWN, Axis, Role
from napari_gcd.model.checks import Array
from napari_gcd.model.joint import MAX_WINDOW, WINDOW
from napari_gcd.model.neighbourhoods import NEIGHBOR_COUNTS, stencil
from napari_gcd.model.refinement import check_fit
from napari_gcd.model.regions import Region, crop
from napari_gcd.model.settings import PER_CHANNEL, PER_PIXEL, Settings

# If there are more slices than _MAX_UNSTACKED_SLICES, small ones are stacked into parts of about
# _STACK_PIXELS pixels.
_MAX_UNSTACKED_SLICES = 256
_STACK_PIXELS = 2**16
# An axis shorter than this is too short for the kernels' first or last axis.
_MIN_LONG_AXIS = 16


class Part(NamedTuple):
    """An independent 3D sub-problem: a slice of the image, or a stack of small slices."""

    region: Region
    channel: int
    shape: tuple[int, int, int]


class Layout:
    """The axes of an image under some settings, checked against each other.

    The kernels' axes are (z, y, x). A 2D part is (rows, 1, columns), so that the first axis is
    always the one to share among threads. Axes of length one are left out.
    """

    def __init__(self, shape: tuple[int, ...], settings: Settings) -> None:
        self.shape = shape = tuple(shape)
        if not shape:
            raise ValueError("image is a single number. Pass an array with at least one axis.")
        self.channel_axis, self.joint_axis = (
            None if (axis := getattr(settings, name)) is None else self._normalise_axis(name, axis)
            for name in ("channel_axis", "joint_axis")
        )
        self.channels = 1 if self.channel_axis is None else shape[self.channel_axis]
        self.user_axes = self._smoothed_axes(settings.axes)
        """The smoothed axes in the user's order, which `spacing` and Gaussian widths follow."""
        self.dimensions = self._dimensions(settings.spacing)
        """Each axis of the image, with its role. The option `spacing` has no unit."""
        self.axes = self._axes_with_role(Role.SMOOTHED)
        self.batch_axes = self._axes_with_role(Role.APART)
        steps = {axis: self.dimensions[axis].step or 1.0 for axis in self.axes}
        self.relative_spacing = {axis: step / min(steps.values()) for axis, step in steps.items()}
        self.nonsingleton_axes = tuple(axis for axis in self.axes if shape[axis] > 1)
        self.diagonals = self._has_diagonals(settings)
        """Whether diagonal pixels count as neighbours."""
        self._check_arrays(settings)

        self._stack_axis, self.slices_per_part = (
            self._choose_stacking() if settings.psf is None else (None, 1)
        )
        outer = () if self._stack_axis is None else (self._stack_axis,)
        inner = self.axes if settings.psf is not None else self._order_smoothed_axes()
        self._order = (*(axis for axis in self.batch_axes if axis not in outer), *outer, *inner)
        self.parts_contiguous = self._order == tuple(range(len(shape)))
        """Whether the parts of a C-contiguous image are C-contiguous."""
        image_axes = (*outer, *(axis for axis in inner if axis in self.nonsingleton_axes))
        positions = [(), (2,), (0, 2), (0, 1, 2)][len(image_axes)]
        self.kernel_axes = tuple(
            dict(zip(positions, image_axes, strict=True)).get(position) for position in range(3)
        )
        """The image's axis that each of the kernels' axes stands for, if any."""
        self.stencil = stencil(
            tuple(
                self.relative_spacing[axis] if axis in self.nonsingleton_axes else None
                for axis in self.kernel_axes
            ),
            self.diagonals,
            settings.distance_weighting,
        )

    @property
    def window(self) -> int:
        """The number of frames along the joint axis that a new choice filters together."""
        frames = 1 if self.joint_axis is None else self.shape[self.joint_axis]
        return frames if frames <= MAX_WINDOW else WINDOW

    def parts(self) -> Iterator[Part]:
        """Yield the parts. None is larger than the first."""
        spans = [[slice(0, size)] for size in self.shape]
        for axis in self.batch_axes:
            size, step = self.shape[axis], self.slices_per_part if axis == self._stack_axis else 1
            spans[axis] = [slice(start, min(start + step, size)) for start in range(0, size, step)]
        for region in itertools.product(*spans):
            z, y, x = (
                1 if a is None else region[a].stop - region[a].start for a in self.kernel_axes
            )
            channel = 0 if self.channel_axis is None else region[self.channel_axis].start
            yield Part(region, channel, (z, y, x))

    def to_kernel_axes(self, array: Array, part: Part) -> Array:
        """Return the entries of `array` that belong to `part`, on the kernels' three axes.

        `array` broadcasts to the image. An axis along which it is broadcast keeps length one.
        """
        cropped = crop(array, part.region)
        shape = tuple(1 if axis is None else cropped.shape[axis] for axis in self.kernel_axes)
        return cropped.transpose(self._order).reshape(shape)

    def to_image_axes(self, array: Array, part: Part) -> Array:
        """Undo `to_kernel_axes`: return a view of `array` that fits ``image[part.region]``."""
        shape = tuple(part.region[axis].stop - part.region[axis].start for axis in self._order)
        return array.reshape(shape).transpose([self._order.index(a) for a in range(len(shape))])

    def _normalise_axis(self, name: str, axis: int) -> int:
        """Check `axis`, which comes from the option `name`, and return it counted from 0."""
        ndim = len(self.shape)
        if not -ndim <= axis < ndim:
            raise ValueError(f"{name} names axis {axis}, but the image has axes 0 to {ndim - 1}.")
        return axis % ndim

    def _smoothed_axes(self, requested: Sequence[int] | None) -> tuple[int, ...]:
        if requested is None:
            unsmoothed = self.channel_axis, self.joint_axis
            axes = tuple(a for a in range(len(self.shape)) if a not in unsmoothed)
            if len(axes) > 3:
                raise ValueError(
                    f"The image has shape {self.shape}, and at most three axes can be smoothed "
                    f"together. Name them, as in axes={axes[-3:]}, or pass channel_axis, or "
                    "joint_axis for time."
                )
        else:
            axes = tuple(self._normalise_axis("axes", axis) for axis in requested)
        if not 1 <= len(axes) <= 3 or len(set(axes)) < len(axes):
            raise ValueError(f"axes must name one to three different axes, not {axes}.")
        for name in ("joint_axis", "channel_axis"):
            if (axis := getattr(self, name)) in axes:
                raise ValueError(f"{name} {axis} is among axes. Take it out of one.")
        return axes

    def _dimensions(self, spacing: Sequence[float] | None) -> tuple[Axis, ...]:
        spacing = (1.0,) * len(self.user_axes) if spacing is None else spacing
        if len(spacing) != len(self.user_axes):
            raise ValueError(
                f"spacing has {len(spacing)} entries. Give one for each of the "
                f"{len(self.user_axes)} smoothed axes."
            )
        dimensions = [Axis(UNKNOWN)] * len(self.shape)
        for axis, step in zip(self.user_axes, spacing, strict=True):
            dimensions[axis] = Axis(UNKNOWN, step, role=Role.SMOOTHED)
        return tuple(dimensions)

    def _axes_with_role(self, role: Role) -> tuple[int, ...]:
        return tuple(n for n, axis in enumerate(self.dimensions) if axis.role is role)

    def _has_diagonals(self, settings: Settings) -> bool:
        nearest, full = NEIGHBOR_COUNTS[len(self.axes)]
        if settings.neighbors is None:
            return False
        if settings.neighbors not in (
            nearest,
            full,
            *NEIGHBOR_COUNTS.get(len(self.nonsingleton_axes), ()),
        ):
            allowed = " or ".join(map(str, sorted({nearest, full})))
            raise ValueError(
                f"neighbors must be {allowed} when {len(self.axes)} axes are smoothed, not "
                f"{settings.neighbors}. Use axes or channel_axis to smooth fewer."
            )
        diagonals = settings.neighbors in (8, 26)
        if diagonals and settings.psi.isotropic:
            raise ValueError(
                f"potential {settings.potential!r} has no diagonal neighbors to choose. "
                "Leave neighbors out, or use potential 'tv'."
            )
        return diagonals

    def _check_arrays(self, settings: Settings) -> None:
        """Check that the per-pixel and per-channel options fit the image."""
        for name in PER_PIXEL:
            if getattr(settings, name) is not None:
                checks.check_broadcasts(name, getattr(settings, name), self.shape)
        for name in (*PER_CHANNEL, "psf"):
            value = getattr(settings, name)
            if isinstance(value, tuple) and len(value) != self.channels:
                raise ValueError(
                    f"{name} has {len(value)} entries, and the image {self.channels} channel(s). "
                    "Give one number, or one for each index along channel_axis."
                )
        if settings.refines and settings.refinement is not None:
            check_fit(settings.refinement, self.channels, len(self.axes))
        for psf in settings.psfs:
            psf.check(tuple(self.shape[axis] for axis in self.axes))

    def _order_smoothed_axes(self) -> tuple[int, ...]:
        """Return the smoothed axes in the kernels' order.

        In a large part, a thin axis moves to second last, so that rows are long and planes are
        many.
        """
        thin = min(self.nonsingleton_axes, key=self.shape.__getitem__, default=None)
        large = math.prod(self.shape[axis] for axis in self.axes) >= _STACK_PIXELS
        if thin is None or self.shape[thin] >= _MIN_LONG_AXIS or not large:
            return self.axes
        *first, last = [axis for axis in self.nonsingleton_axes if axis != thin]
        return (
            *(axis for axis in self.axes if axis not in self.nonsingleton_axes),
            *first,
            thin,
            last,
        )

    def _choose_stacking(self) -> tuple[int | None, int]:
        """Return the axis along which slices are stacked, if any, and how many go into a part.

        With a joint axis, a part holds frames of only one series.
        """
        stackable = [
            axis
            for axis in self.batch_axes
            if axis != self.channel_axis and self.joint_axis in (None, axis)
        ]
        count = _STACK_PIXELS // math.prod(self.shape[axis] for axis in self.axes)
        slices = math.prod(self.shape[axis] for axis in stackable)
        if (
            slices <= (_MAX_UNSTACKED_SLICES if self.joint_axis is None else 1)
            or count < 2
            or len(self.nonsingleton_axes) == 3
        ):
            return None, 1
        return max(stackable, key=self.shape.__getitem__), count


def crop_settings(settings: Settings, index: Region) -> Settings:
    """Return `settings` with its per-pixel and per-channel options cut to ``image[index]``."""
    arrays: dict[str, Any] = {name: getattr(settings, name) for name in PER_PIXEL}
    changes = {name: crop(array, index) for name, array in arrays.items() if array is not None}
    if settings.channel_axis is not None:
        for name in (*PER_CHANNEL, "psf", "refinement"):
            if isinstance(values := getattr(settings, name), tuple):
                changes[name] = values[index[settings.channel_axis]]
        if (cut := changes.get("refinement")) and cut[0].joint is None:
            changes["refinement"] = cut[0]._replace(joint=settings.refinement[0].joint), *cut[1:]
    return settings.replace(**changes)
