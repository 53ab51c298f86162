"""A guard for spots and other rare structure, which a filter that is best on average gives up.

Heights: what a result lacks of the noisy image should be noise alone. That residual is blurred at
two scales, which match a spot and a small blob. Where it then stands out, it is added back.

Sums: a filter spreads part of a spot's light over its surroundings, too thinly to stand out. So
wherever the result has a clear peak or pit, the residual's sum around it is added back.
"""

import functools

import numpy as np

from napari_gcd.kernels.interface import Kernels
from napari_gcd.model.checks import Array
from napari_gcd.model.regions import expand, relative_to, whole
from napari_gcd.model.wiener import SpotTest, Triple, Variance
from napari_gcd.noise.power import Correlation

_FINE_TAPS = np.array([1, 4, 6, 4, 1]) / 16  # about a Gaussian of width 1
_COARSE_TAPS = np.array([1, 2, 3, 4, 3, 2, 1]) / 16  # after the fine blur, about one of width 2
_SPOT_START, _SPOT_FULL = 4.0, 6.0
"""In sigmas. The blurred residual starts to be added back at the first value, and is added in full
from the second. Noise passes the first at one pixel in 16,000, and then only just."""
_SHARPENING = 0.75  # makes up for most of the height that a spot loses to the fine blur
_SUM_WINDOW = np.array([0.4, 0.9, 1, 1, 1, 1, 1, 0.9, 0.4])
"""The window over which a spot is summed: three widths of a well-sampled spot, with a rim that lets
in little of the high frequencies' noise."""
_SUM_RADIUS = len(_SUM_WINDOW) // 2
_PEAK_START, _PEAK_FULL = 1.5, 3.0
"""A peak starts to count at the first value, and counts in full from the second, in sigmas of the
blurred noise. The result has lost most of that noise, so a lower peak stands out in it."""
_TILE_COUNT, _MAX_UNTILED_PIXELS = 5, 2**20
"""An image of more than `_MAX_UNTILED_PIXELS` is done in `_TILE_COUNT` tiles, to hold less
memory."""
_HEIGHT_REACH = len(_FINE_TAPS) // 2 + len(_COARSE_TAPS) // 2
_SUM_REACH = len(_FINE_TAPS) // 2 + 2 * _SUM_RADIUS + len(_COARSE_TAPS) // 2


class SpotRecovery:
    """Adds lost spots back to a result. In each method, `scale` multiplies the noise's variance."""

    def __init__(
        self, sides: Triple, correlation: Correlation, variance: Variance, kernels: Kernels
    ) -> None:
        self._kernels, self._smoothed = kernels, [side > 1 for side in sides]
        self._fine, self._coarse, self._window = (
            [taps if side > 1 else np.ones(1) for side in sides]
            for taps in (_FINE_TAPS, _COARSE_TAPS, _SUM_WINDOW)
        )
        self._fine_then_coarse = [
            np.convolve(a, b) for a, b in zip(self._fine, self._coarse, strict=True)
        ]
        fine_factor, coarse_factor = (
            correlation.filtered_power([t[None] for t in taps]).item() ** -0.5
            for taps in (self._fine, self._fine_then_coarse)
        )
        ramp_width = _SPOT_FULL - _SPOT_START
        self._height_test = SpotTest(
            variance,
            fine_factor / ramp_width,
            coarse_factor / ramp_width,
            _SPOT_START / ramp_width,
            _SHARPENING,
        )
        ramp_width = _PEAK_FULL - _PEAK_START
        self._peak_test = SpotTest(
            variance, fine_factor / ramp_width, 0.0, _PEAK_START / ramp_width, 0.0
        )
        # A mirror would double the noise at the border, and spots would be found in it.
        self._blur = functools.partial(kernels.separable, reflect=False)

    def recover(self, x: Array, y: Array, scale: Array | None, *, sums: bool) -> None:
        """Give `x`, in place, the heights of the spots in `y`, and with `sums` their sums too."""
        kernels, reach = self._kernels, _HEIGHT_REACH + _SUM_REACH * sums
        axis = int(x.shape[1] > x.shape[0])
        step = (
            x.shape[axis]
            if x.size <= _MAX_UNTILED_PIXELS
            else max(reach, -(-x.shape[axis] // _TILE_COUNT))
        )
        # A tile's core is written back only after the next tile has read its halo.
        pending = None
        for at in range(0, x.shape[axis], step):
            core = tuple(
                slice(at, min(at + step, span.stop)) if n == axis else span
                for n, span in enumerate(whole(x.shape))
            )
            outer = expand(core, {axis: reach}, x.shape)
            tile, residual = x[outer].copy(), y[outer].copy()
            tile_scale = None if scale is None else kernels.put(scale[outer], x.dtype)
            if pending is not None:
                x[pending[0]] = pending[1]
            kernels.combine(-1, tile, 1, residual)
            change = self._lost_heights(tile, residual, tile_scale)
            kernels.combine(1, change, 1, tile)
            if sums:
                kernels.combine(-1, change, 1, residual)
                del change
                self._add_sums(tile, residual, tile_scale)
            pending = core, tile[relative_to(core, outer)]
        x[core] = tile[relative_to(core, outer)]

    def _lost_heights(self, x: Array, residual: Array, scale: Array | None) -> Array:
        """Return what must be added to `x`: the blurred `residual`, where that stands out."""
        change = self._blur(residual, self._fine)
        self._kernels.add_back_residual(
            x, change, self._blur(change, self._coarse), scale, self._height_test
        )
        return change

    def _add_sums(self, x: Array, residual: Array, scale: Array | None) -> None:
        """Add to `x` the residual's sum around each peak, spread over the peak and blurred."""
        kernels, (z, y, row) = (
            self._kernels,
            (_SUM_RADIUS * (n >= 2 * _SUM_RADIUS) for n in x.shape),
        )
        radii = (z * self._smoothed[0], y * self._smoothed[1], row * self._smoothed[2])
        if not any(radii):
            return
        peaks = kernels.peaks(kernels.separable(x, self._fine, True), radii, scale, self._peak_test)
        if not bool(peaks.any()):
            return
        peak_area = self._blur(peaks, self._window)
        peaks /= kernels.xp.maximum(peak_area, 1, out=peak_area)
        del peak_area
        peaks *= self._blur(residual, self._window)
        kernels.combine(1, self._blur(peaks, self._coarse), 1, x)
