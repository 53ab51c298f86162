"""Pixels that the Wiener filter must not see: missing ones, padding, and no-data sentinels."""

import numpy as np

from napari_gcd.kernels.interface import Kernels
from napari_gcd.model.checks import Array
from napari_gcd.model.psf import gaussian_taps
from napari_gcd.model.wiener import Triple
from napari_gcd.noise.blanks import MIN_AREA_SIDE

_FILL_WIDTHS = (0.7, 2.0, 6.0)
"""The widths of the Gaussians that fill a hole, from its rim inwards."""
_MIN_VALID_WEIGHT = 0.02
"""If the valid pixels under a Gaussian weigh less than this, the next wider Gaussian takes over."""


def padding_mask(y: Array, value: float, sides: Triple, kernels: Kernels) -> Array:
    """Return the mask of the areas in which every pixel of `y` equals `value`."""
    axes = [axis for axis, side in enumerate(sides) if side > 1][-2:]
    side = MIN_AREA_SIDE[max(1, len(axes))]
    box = [np.ones(side if axis in axes else 1) for axis in range(3)]
    centres = kernels.separable((y != value).astype(np.float32), box, True) == 0
    return kernels.separable(centres.astype(np.float32), box, True) > 0


def inpaint(x: Array, valid: Array, sides: Triple, level: float, kernels: Kernels) -> Array:
    """Return `x` continued smoothly beyond the `valid` pixels, and at `level` far from them."""
    xp = kernels.xp
    values, weights = xp.where(valid, x - level, 0), valid.astype(x.dtype)
    fill = xp.zeros_like(x)
    for width in reversed(_FILL_WIDTHS):
        taps = [gaussian_taps(width if side > 1 else 0) for side in sides]
        weight = kernels.separable(weights, taps, True)
        fill *= xp.maximum(_MIN_VALID_WEIGHT - weight, 0)
        fill += kernels.separable(values, taps, True)
        fill /= xp.maximum(weight, _MIN_VALID_WEIGHT)
    fill += level
    xp.copyto(fill, x, where=valid)
    return fill
