"""Filters across space for a stack of frames, which treat each frame by itself."""

import copy
import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from napari_gcd.kernels.interface import Kernels
from napari_gcd.model.checks import Array
from napari_gcd.model.noise_model import NoiseModel, Stripes
from napari_gcd.model.passes import Wiener
from napari_gcd.model.psf import gaussian_taps
from napari_gcd.model.wiener import SpotTest, Variance, WienerPass
from napari_gcd.noise.power import Correlation
from napari_gcd.refine import wiener
from napari_gcd.refine.kernel_axes import AxisMap, correlation_on, to_kernel_triple
from napari_gcd.refine.spot_recovery import SpotRecovery

_UNIT_VARIANCE = Variance.of([0.0], [1.0])
"""The kernels get each pixel's variance as a scale on this."""


class Space:
    """The smoothed axes of a series. A stack has the shape (frames, *`frame_shape`).

    `axis_map` has the smoothed axis for each of a frame's three axes, with any None first.
    `corner` is where a frame starts within a larger one, by smoothed axis.
    """

    def __init__(
        self, axis_map: AxisMap, corner: Sequence[int], noise: NoiseModel, kernels: Kernels
    ) -> None:
        self.kernels, self._axis_map = kernels, axis_map
        self._corner = to_kernel_triple(corner, axis_map, 0)
        self._correlation = correlation_on(noise, axis_map)
        self._specs: dict[tuple[object, ...], list[WienerPass]] = {}
        self.smoothed = [n is not None for n in axis_map]
        """Whether each of a frame's three axes is smoothed."""

    def for_mean_of(self, count: int) -> "Space":
        """Return the space for the mean of `count` frames, in which stripes may not average out."""
        space, (spectrum, stripes) = copy.copy(self), self._correlation
        stronger = tuple(Stripes(along, count * variance) for along, variance in stripes)
        if stronger:
            space._correlation, space._specs = Correlation(spectrum, stronger), {}
        return space

    def mix(self, matrix: np.ndarray, stack: Array) -> Array:
        """Return the stack whose frame k is the sum over t of matrix[k, t] stack[t]."""
        out = self.kernels.xp.zeros((len(matrix), *stack.shape[1:]), stack.dtype)
        self.kernels.mix_frames(matrix, stack, out)
        return out

    def mean(self, stack: Array) -> Array:
        """Return the mean of the frames, as a stack of one."""
        return self.mix(np.full((1, len(stack)), 1 / len(stack)), stack)

    def taps(self, taps: np.ndarray) -> list[np.ndarray]:
        """Return `taps` for each smoothed axis of a frame, and the identity for the others."""
        return [taps if smoothed else np.ones(1) for smoothed in self.smoothed]

    def correlate(self, stack: Array, taps: list[np.ndarray]) -> Array:
        return self._each_frame(lambda x: self.kernels.separable(x, taps, True), stack)

    def blur(self, stack: Array, width: float) -> Array:
        return self.correlate(stack, self.taps(gaussian_taps(width)))

    def variance_after(self, taps: list[np.ndarray]) -> float:
        """Return the factor by which a filter with these `taps` changes the noise's variance."""
        return self._correlation.filtered_power([t[None] for t in taps]).item()

    def peaks(self, stack: Array, variance: Array, radius: int, start: float, full: float) -> Array:
        """Return how clearly, from 0 to 1, each pixel differs from those `radius` away from it.

        The score rises from `start` to `full` sigmas, for noise of the given `variance`.
        """
        z, y, x = (radius * (n >= 2 * radius) for n in stack.shape[1:])
        if not (z or y or x):
            return self.kernels.xp.zeros_like(stack)
        test = SpotTest(_UNIT_VARIANCE, 1 / (full - start), 0.0, start / (full - start), 0.0)
        return self._each_frame(
            lambda frames, scale: self.kernels.peaks(frames, (z, y, x), scale, test),
            stack,
            variance,
        )

    def wiener(self, y: Array, pilot: Array, variance: Array, passes: Sequence[Wiener]) -> Array:
        """Return the weighted sum of the `passes`. What their weights lack of 1 goes to `y`."""

        def run(y: Array, pilot: Array, variance: Array) -> Array:
            total = y * (1 - sum(step.weight for step in passes))
            for step, spec in zip(passes, self._specs_for(y, passes), strict=True):
                pilot = self.kernels.wiener_filter(y, pilot, variance, spec)
                self.kernels.combine(step.weight, pilot, 1, total)
            return total

        return self._each_frame(run, y, pilot, variance)

    def recover_spots(self, x: Array, y: Array, variance: Array) -> None:
        """Give `x`, in place, the heights and the sums of the spots in `y`."""
        z, row, column = (1 + smoothed for smoothed in self.smoothed)
        recovery = SpotRecovery((z, row, column), self._correlation, _UNIT_VARIANCE, self.kernels)
        for volumes in zip(*map(self._volumes, (x, y, variance)), strict=True):
            recovery.recover(*volumes, sums=True)

    def _specs_for(self, y: Array, passes: Sequence[Wiener]) -> list[WienerPass]:
        if passes and (key := (y.shape, *passes)) not in self._specs:
            on_kernel_axes = [
                dataclasses.replace(step, patch=to_kernel_triple(step.patch, self._axis_map, 1))
                for step in passes
            ]
            self._specs[key] = list(
                wiener.passes(
                    y.shape, self._corner, on_kernel_axes, self._correlation, _UNIT_VARIANCE
                )
            )
        return self._specs[key] if passes else []

    def _volumes(self, stack: Array) -> Array:
        """Return a view of `stack` as the kernels' 3D arrays: each volume, or all planes in one."""
        return stack if self.smoothed[0] else stack.reshape(1, len(stack), *stack.shape[2:])

    def _each_frame(self, function: Callable[..., Array], *stacks: Array) -> Array:
        """Return the stack that `function` makes of the `_volumes` of the `stacks`."""
        volumes = [self._volumes(stack) for stack in stacks]
        if len(volumes[0]) == 1:
            return function(*(volume[0] for volume in volumes)).reshape(stacks[0].shape)
        out = self.kernels.xp.empty_like(stacks[0])
        for t, arguments in enumerate(zip(*volumes, strict=True)):
            out[t] = function(*arguments)
        return out
