"""One pass of the Wiener filter on overlapping patches of the image.

Each patch of the noisy image, and of a pilot that knows where the structure is, loses the pilot's
mean, is tapered by a sine window, and goes to the Fourier basis, as Y and P. With v the noise's
variance at that frequency and at the pilot's brightness,

    Q = |P|^2 / v,    S = |Y|^2 / v, smoothed over neighbouring frequencies,
    E = gain (Q + epsilon) S^2,    g = E / (E + 1),    X = g Y.

Wiener's own gain has E = Q. S lets the data correct the pilot: it is 1 on noise, and large on
texture that the pilot has flattened. The patches go back under the same window, and are averaged
with the weights (v sum g^2)^(-1/2), so that those which kept least noise count most.
"""

import functools
import math
from collections.abc import Iterator

import numpy as np

from napari_gcd.model.passes import Wiener
from napari_gcd.model.wiener import MAX_PATCH_SIDE, Triple, Variance, WienerPass
from napari_gcd.noise.power import Correlation

_TWIDDLES = np.exp(-2j * np.pi * np.arange(MAX_PATCH_SIDE) / MAX_PATCH_SIDE).astype("c8").view("f4")
_OVERLAPS = {1: 4, 2: 4, 3: 2}
"""How many patches cover a pixel along an axis, by the number of axes. In 3D more cost too much."""
_MAX_ROW_STRIDE = 8
"""The largest stride along a row. The CPU's kernel filters patches this far apart at once."""
GAINS = (0.05, 0.025), (0.35, 0.005), (0.15, 0.005)
"""The gain and the epsilon of each pass. The first pilot is trusted least.
`benchmarks/constants.py` fits them, for the least mean log error on 2D images and volumes."""


def passes(
    shape: Triple,
    corner: Triple,
    wieners: list[Wiener],
    correlation: Correlation,
    variance: Variance,
) -> Iterator[WienerPass]:
    """Yield the kernels' tables for each of `wieners`, whose patches have three axes.

    The image has this `shape`, and starts at `corner` within a larger image. The patches lie on one
    grid in that larger image, so that tiles agree.
    """
    ndim = max(1, sum(side > 1 for side in wieners[0].patch))
    for wiener in wieners:
        sides = wiener.patch[0], wiener.patch[1], wiener.patch[2]
        z, y, x = _strides(sides, _OVERLAPS[ndim])
        starts = np.subtract((z, y, x), sides) - np.mod(corner, (z, y, x))
        counts = -((starts - shape) // (z, y, x))
        windows = [_window(side) for side in sides]
        window_spectrum = functools.reduce(
            np.multiply.outer, [np.fft.fft(w) / w.sum() for w in windows]
        )
        power = np.ones(sides)
        if not correlation.white:
            power = correlation.filtered_power([np.fft.fft(np.diag(w), axis=0) for w in windows])
        yield WienerPass(
            sides,
            (z, y, x),
            tuple(starts.tolist()),
            tuple(counts.tolist()),
            np.array([np.resize(window, MAX_PATCH_SIDE) for window in windows], np.float32),
            np.arange(power.size).reshape(sides)[np.ix_(*map(_reversed_bits, sides))].ravel(),
            _TWIDDLES,
            np.stack([window_spectrum.real, window_spectrum.imag, 1 / power], axis=-1)
            .astype(np.float32)
            .ravel(),
            variance,
            math.prod(float(window.sum()) for window in windows),
            wiener.gain,
            wiener.epsilon,
        )


def _strides(sides: Triple, overlap: int) -> list[int]:
    along = max(1, sides[2] // overlap)
    across = overlap if along <= _MAX_ROW_STRIDE else 2  # makes up for the overlap along the rows
    return [*(max(1, side // across) for side in sides[:2]), min(along, _MAX_ROW_STRIDE)]


def _window(side: int) -> np.ndarray:
    """Return a sine window with a sum of squares of 1."""
    taps = np.sin(np.pi * (np.arange(side) + 0.5) / side)
    return taps / np.linalg.norm(taps)


def _reversed_bits(side: int) -> np.ndarray:
    """Return the bit-reversal permutation of an FFT whose length is `side`."""
    return np.arange(side).reshape((2,) * (side.bit_length() - 1)).T.ravel()
