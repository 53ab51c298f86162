"""Putting back what was removed although it stands out from the noise. See `refine.rare`."""

import numpy as np

from napari_gcd.kernels.cpu import threads
from napari_gcd.kernels.cpu.compiler import inline, kernel
from napari_gcd.kernels.cpu.maths import clip
from napari_gcd.kernels.cpu.rows import frozen
from napari_gcd.kernels.cpu.simd import LANES, Pack, filled, maximum, read, sqrt, write
from napari_gcd.model.wiener import LEAST_VARIANCE, Significance, Variance


def restore(
    x: np.ndarray,
    fine: np.ndarray,
    coarse: np.ndarray,
    scale: np.ndarray | None,
    test: Significance,
) -> None:
    flat = (frozen(array, x.dtype) for array in (x, coarse, scale))
    threads.split(_restore, x.size, 4 * x.size, fine.reshape(-1), *flat, test)


@inline
def variance_at(variance: Variance, brightness: Pack, scale: Pack) -> Pack:
    total = 0 * brightness + variance.least
    for n in range(0, variance.ramps.size, 2):
        total += variance.ramps[n + 1] * maximum(brightness - variance.ramps[n], 0)
    return maximum(total * scale, LEAST_VARIANCE)


@kernel
def _restore(
    first: int,
    last: int,
    fine: np.ndarray,
    x: np.ndarray,
    coarse: np.ndarray,
    scale: np.ndarray,
    test: Significance,
) -> None:
    inverse_unit = 1 / test.variance.unit
    for at in range(first, last, LANES):
        narrow, wide = read(fine, at, last), read(coarse, at, last)
        brightness = (read(x, at, last) + maximum(narrow, 0) - test.variance.offset) * inverse_unit
        local = read(scale, at, last) if scale.size else filled(x, 1)
        inverse = inverse_unit / sqrt(variance_at(test.variance, brightness, local))
        near = clip(abs(narrow) * inverse * test.fine - test.start, 0, 1)
        far = clip(abs(wide) * inverse * test.coarse - test.start, 0, 1)
        sharpened = narrow + test.sharpening * (narrow - wide)
        write(fine, at, last, near * sharpened + (1 - near) * far * wide)
