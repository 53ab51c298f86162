"""The parameters of the second stage's kernels. `napari_gcd.refine` has the equations."""

from typing import Any, NamedTuple

import numpy as np

from napari_gcd.model.checks import Array

MAX_PATCH_SIDE = 64
"""The longest side of a patch, in pixels."""
MAX_PATCH_PIXELS = 4096
"""The most pixels in a patch, whose spectrum must fit in a GPU's shared memory."""
GAIN_SUM_OFFSET = 0.2
"""Added to a patch's sum of squared gains, so that its weight is finite even if all gains are 0."""

MIN_VARIANCE = 1e-12
"""The smallest variance, relative to the noise's. It keeps the gain from dividing by 0."""

Triple = tuple[int, int, int]


class Variance(NamedTuple):
    """The noise's variance by brightness. Kernels take each value as (value - offset) / unit."""

    offset: float
    unit: float
    base: float
    """The variance at and below the first knot."""
    ramps: Array
    """Pairs (knot, slope). The variance is `base` + sum(slope * max(brightness - knot, 0))."""

    @classmethod
    def of(cls, brightness: Any, sigma: Any, factor: float = 1.0) -> "Variance":
        """Return `factor` times the variance of the table (`brightness`, `sigma`).

        The values are shifted and scaled so that float32 is precise enough.
        """
        offset, unit = float(np.median(brightness)), float(np.max(sigma))
        knots = (np.array(brightness) - offset) / unit
        values = factor * (np.array(sigma) / unit) ** 2
        slopes = np.diff(np.diff(values) / np.diff(knots), prepend=0)
        ramps = np.stack([knots[:-1], slopes], axis=1).astype(np.float32).ravel()
        return cls(offset, unit, float(values[0]), ramps)


class WienerPass(NamedTuple):
    """One pass of the Wiener filter, as the kernels take it.

    Tables are float32. Those with an entry for each element of a patch are flat, in C order.
    """

    sides: Triple
    """The sides of a patch. Each is a power of two."""
    strides: Triple
    """The step from one patch to the next along each axis."""
    starts: Triple
    """The first patch's corner, at or before the border, beyond which the image is mirrored."""
    counts: Triple
    """The number of patches along each axis."""
    windows: Array
    """A row for each axis: its window, whose squares sum to 1, repeated to `MAX_PATCH_SIDE`."""
    order: Array
    """For each element of a patch, its position when the bits of each index are reversed."""
    twiddles: Array
    """The real and imaginary parts of exp(-2 pi i n / `MAX_PATCH_SIDE`), interleaved."""
    spectra: Array
    """For each frequency: the window's real and imaginary parts, over its sum, and the inverse
    of the noise's relative power."""
    variance: Variance
    window_sum: float
    gain: float
    epsilon: float


class SpotTest(NamedTuple):
    """The test of whether a smoothed residual s is a spot, where the noise has the sigma d.

    The fraction clip(|s| / d * factor - start, 0, 1) of s is added back. `fine` and `coarse` are
    the factors at the two scales of smoothing.
    """

    variance: Variance
    fine: float
    coarse: float
    start: float
    sharpening: float
    """The multiple of (fine residual - coarse residual) that is added to the fine residual."""
