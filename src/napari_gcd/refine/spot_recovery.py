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
from napari_gcd.model.regions import grown, whole, within
from napari_gcd.model.wiener import SpotTest, Triple, Variance
from napari_gcd.noise.power import Correlation

_FINE = np.array([1, 4, 6, 4, 1]) / 16  # about a Gaussian of width 1
_COARSE = np.array([1, 2, 3, 4, 3, 2, 1]) / 16  # after the fine blur, about one of width 2
_DOUBTFUL, _CERTAIN = 4.0, 6.0
"""In sigmas. Noise passes the first at one pixel in 16,000, and then only just."""
_SHARPENING = 0.75  # makes up for most of the height that a spot loses to the fine blur
_WINDOW = np.array([0.4, 0.9, 1, 1, 1, 1, 1, 0.9, 0.4])
"""Over which a spot is summed: three widths of a well-sampled spot, with a rim that lets little of
the high frequencies' noise in."""
_RADIUS = len(_WINDOW) // 2
_BUMP, _PEAK = 1.5, 3.0
"""In sigmas of the blurred noise. The result has lost most of that, so less stands out in it."""
_PIECES, _SMALL = 5, 2**20  # an image of more pixels is done in pieces, to hold less memory
_HEIGHT_REACH = len(_FINE) // 2 + len(_COARSE) // 2
_SUM_REACH = len(_FINE) // 2 + 2 * _RADIUS + len(_COARSE) // 2


class SpotRecovery:
    """A `scale` multiplies the noise's variance at each pixel."""

    def __init__(
        self, sides: Triple, correlation: Correlation, variance: Variance, kernels: Kernels
    ) -> None:
        self._kernels, self._smoothed = kernels, [side > 1 for side in sides]
        self._fine, self._coarse, self._window = (
            [taps if side > 1 else np.ones(1) for side in sides]
            for taps in (_FINE, _COARSE, _WINDOW)
        )
        self._both = [np.convolve(a, b) for a, b in zip(self._fine, self._coarse, strict=True)]
        fine, coarse = (
            correlation.filtered_power([t[None] for t in taps]).item() ** -0.5
            for taps in (self._fine, self._both)
        )
        width = _CERTAIN - _DOUBTFUL
        self._test = SpotTest(
            variance, fine / width, coarse / width, _DOUBTFUL / width, _SHARPENING
        )
        width = _PEAK - _BUMP
        self._peak_test = SpotTest(variance, fine / width, 0.0, _BUMP / width, 0.0)
        # A mirror would double the noise at the border, and spots would be found in it.
        self._blurred = functools.partial(kernels.separable, reflect=False)

    def recover(self, x: Array, y: Array, scale: Array | None, *, sums: bool) -> None:
        """Give `x`, in place, the heights of the spots in `y`, and if asked their `sums`."""
        kernels, reach = self._kernels, _HEIGHT_REACH + _SUM_REACH * sums
        axis = int(x.shape[1] > x.shape[0])
        step = x.shape[axis] if x.size <= _SMALL else max(reach, -(-x.shape[axis] // _PIECES))
        waiting = None  # a piece changes only once its neighbour has read it
        for at in range(0, x.shape[axis], step):
            core = tuple(
                slice(at, min(at + step, cut.stop)) if n == axis else cut
                for n, cut in enumerate(whole(x.shape))
            )
            outer = grown(core, {axis: reach}, x.shape)
            own, residual = x[outer].copy(), y[outer].copy()
            local = None if scale is None else kernels.put(scale[outer], x.dtype)
            if waiting is not None:
                x[waiting[0]] = waiting[1]
            kernels.combine(-1, own, 1, residual)
            change = self._heights(own, residual, local)
            kernels.combine(1, change, 1, own)
            if sums:
                kernels.combine(-1, change, 1, residual)
                del change
                self._add_sums(own, residual, local)
            waiting = core, own[within(core, outer)]
        x[core] = own[within(core, outer)]

    def _heights(self, x: Array, residual: Array, scale: Array | None) -> Array:
        change = self._blurred(residual, self._fine)
        self._kernels.add_back_residual(
            x, change, self._blurred(change, self._coarse), scale, self._test
        )
        return change

    def _add_sums(self, x: Array, residual: Array, scale: Array | None) -> None:
        """Share the residual's sum around each peak among the pixels of its core, and blur it."""
        kernels, (z, y, row) = self._kernels, (_RADIUS * (n >= 2 * _RADIUS) for n in x.shape)
        radii = (z * self._smoothed[0], y * self._smoothed[1], row * self._smoothed[2])
        if not any(radii):
            return
        core = kernels.peaks(kernels.separable(x, self._fine, True), radii, scale, self._peak_test)
        if not bool(core.any()):
            return
        size = self._blurred(core, self._window)
        core /= kernels.xp.maximum(size, 1, out=size)
        del size
        core *= self._blurred(residual, self._window)
        kernels.combine(1, self._blurred(core, self._coarse), 1, x)
