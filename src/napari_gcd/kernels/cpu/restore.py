"""Putting back what was removed although it stands out from the noise. See `refine.rare`."""

import numpy as np

from napari_gcd.kernels.cpu import threads
from napari_gcd.kernels.cpu.jit import (
    LANES,
    Buffer,
    Index,
    Pack,
    Variable,
    filled,
    kernel,
    loop,
    maximum,
    read,
    sqrt,
    write,
)
from napari_gcd.kernels.cpu.maths import clip
from napari_gcd.model.wiener import LEAST_VARIANCE, Significance, Variance


def restore(
    x: np.ndarray,
    fine: np.ndarray,
    coarse: np.ndarray,
    scale: np.ndarray | None,
    test: Significance,
) -> None:
    threads.split(_restore, x.size, 4 * x.size, fine, x, coarse, scale, test)


def variance_at(variance: Variance, brightness: Pack, scale: Pack) -> Pack:
    running = Variable(filled(brightness, variance.least))
    for n in loop(0, variance.ramps.size, 2):
        running.value += variance.ramps[n + 1] * maximum(brightness - variance.ramps[n], 0)
    return maximum(running.value * scale, LEAST_VARIANCE)


@kernel
def _restore(
    first: Index,
    last: Index,
    fine: Buffer,
    x: Buffer,
    coarse: Buffer,
    scale: Buffer | None,
    test: Significance,
) -> None:
    inverse_unit = 1 / test.variance.unit
    for at in loop(first, last, LANES):
        narrow, wide = read(fine, at, last), read(coarse, at, last)
        brightness = (read(x, at, last) + maximum(narrow, 0) - test.variance.offset) * inverse_unit
        local = 1 if scale is None else read(scale, at, last)
        inverse = inverse_unit / sqrt(variance_at(test.variance, brightness, local))
        near = clip(abs(narrow) * inverse * test.fine - test.start, 0, 1)
        far = clip(abs(wide) * inverse * test.coarse - test.start, 0, 1)
        sharpened = narrow + test.sharpening * (narrow - wide)
        write(fine, at, last, near * sharpened + (1 - near) * far * wide)
