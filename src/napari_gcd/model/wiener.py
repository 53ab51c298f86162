"""The steps of the second stage, as the kernels take them. `refine` has their equations."""

from typing import Any, NamedTuple

import numpy as np

from napari_gcd.model.checks import Array

LONGEST_SIDE = 64
LARGEST_PATCH = 4096
"""In pixels. Its spectrum must fit in a GPU's shared memory."""
EMPTY_PATCH = 0.2
"""Added to a block's sum of squared gains, so that one which keeps nothing has a finite weight."""

MIN_VARIANCE = 1e-12
"""In units of the noise. It stands in for zero, which the gain would divide by."""

Triple = tuple[int, int, int]


class Variance(NamedTuple):
    """The noise's variance by brightness. Kernels take each value as (value - offset) / unit."""

    offset: float
    unit: float
    least: float
    ramps: Array
    """Pairs (knot, slope). The variance is least + sum slope max(brightness - knot, 0)."""

    @classmethod
    def of(cls, brightness: Any, sigma: Any, factor: float = 1.0) -> "Variance":
        """Return `factor` times the variance in a table, scaled so that float32 serves."""
        offset, unit = float(np.median(brightness)), float(np.max(sigma))
        knots = (np.array(brightness) - offset) / unit
        values = factor * (np.array(sigma) / unit) ** 2
        slopes = np.diff(np.diff(values) / np.diff(knots), prepend=0)
        ramps = np.stack([knots[:-1], slopes], axis=1).astype(np.float32).ravel()
        return cls(offset, unit, float(values[0]), ramps)


class WienerPass(NamedTuple):
    """Tables are float32. Those of a block's elements are flat, in NumPy's order."""

    sides: Triple
    """Of a block. Each is a power of two."""
    strides: Triple
    starts: Triple
    """Of the first block, at or before the border, beyond which the image is mirrored."""
    counts: Triple
    windows: Array
    """A row of LONGEST_SIDE for each axis: its window, with a sum of squares of 1, repeated."""
    order: Array
    """For each element of a block, its place when the bits of each index are reversed."""
    twiddles: Array
    """The real and imaginary parts of exp(-2 pi i n / LONGEST_SIDE), in turn."""
    spectra: Array
    """For each frequency: the window's real and imaginary parts, over its sum, and the inverse
    of the noise's relative power."""
    variance: Variance
    window_sum: float
    gain: float
    epsilon: float


class SpotTest(NamedTuple):
    """A smoothed residual s, where the noise has the deviation d, is put back to the share
    clip(|s| / d * factor - start, 0, 1). `fine` and `coarse` are the factors of its two scales."""

    variance: Variance
    fine: float
    coarse: float
    start: float
    sharpening: float
