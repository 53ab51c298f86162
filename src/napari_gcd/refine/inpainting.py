"""Pixels that the Wiener filter must not see: missing ones, padding, and marks for no data."""

import numpy as np

from napari_gcd.kernels.interface import Kernels
from napari_gcd.model.checks import Array
from napari_gcd.model.psf import gaussian_taps
from napari_gcd.model.wiener import Triple
from napari_gcd.noise.blanks import AREA

_WIDTHS = (0.7, 2.0, 6.0)  # of the Gaussians that fill a hole, from its rim inwards
_ENOUGH = 0.02  # the weight of known pixels under one Gaussian, below which the next takes over


def padded(y: Array, value: float, sides: Triple, kernels: Kernels) -> Array:
    """The mask of the areas in which every pixel of `y` has that value."""
    axes = [axis for axis, side in enumerate(sides) if side > 1][-2:]
    side = AREA[max(1, len(axes))]
    box = [np.ones(side if axis in axes else 1) for axis in range(3)]
    centres = kernels.separable((y != value).astype(np.float32), box, True) == 0
    return kernels.separable(centres.astype(np.float32), box, True) > 0


def filled(x: Array, known: Array, sides: Triple, level: float, kernels: Kernels) -> Array:
    """`x` continued smoothly beyond the `known` pixels, and far from them at `level`."""
    xp = kernels.xp
    values, weights = xp.where(known, x - level, 0), known.astype(x.dtype)
    fill = xp.zeros_like(x)
    for width in reversed(_WIDTHS):
        taps = [gaussian_taps(width if side > 1 else 0) for side in sides]
        weight = kernels.separable(weights, taps, True)
        fill *= xp.maximum(_ENOUGH - weight, 0)
        fill += kernels.separable(values, taps, True)
        fill /= xp.maximum(weight, _ENOUGH)
    fill += level
    xp.copyto(fill, x, where=known)
    return fill
