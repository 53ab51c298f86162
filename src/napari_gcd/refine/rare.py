"""A guard for rare structure, which any filter that is best on average gives up.

What a result lacks of the noisy image should be noise alone. That residual is blurred at two
scales, which match a spot and a small blob. Where it then stands out, it is put back.
"""

import numpy as np

from napari_gcd.kernels.interface import Kernels
from napari_gcd.model.checks import Array
from napari_gcd.model.regions import grown, whole, within
from napari_gcd.model.wiener import Significance, Triple, Variance
from napari_gcd.refine.holes import blurred
from napari_gcd.refine.spectrum import filtered_power

_FINE = np.array([1, 4, 6, 4, 1]) / 16  # about a Gaussian of width 1
_COARSE = np.array([1, 2, 3, 4, 3, 2, 1]) / 16  # after the fine blur, about one of width 2
_DOUBTFUL, _CERTAIN = 4.0, 6.0
"""In deviations. Noise passes the first at one pixel in 16,000, and then only just."""
_SHARPENING = 0.75  # makes up for most of the height that a spot loses to the fine blur
_PIECES, _SMALL = 4, 2**20  # an image of more pixels is done in pieces, to hold less memory
REACH = len(_FINE) // 2 + len(_COARSE) // 2


def restore(
    x: Array,
    y: Array,
    scale: Array | None,
    sides: Triple,
    spectrum: np.ndarray,
    variance: Variance,
    kernels: Kernels,
) -> None:
    """Add to `x`, in place, the part of y - x that is not noise."""
    fine, coarse = (
        [taps if side > 1 else np.ones(1) for side in sides] for taps in (_FINE, _COARSE)
    )
    both = [np.convolve(a, b) for a, b in zip(fine, coarse, strict=True)]
    width = _CERTAIN - _DOUBTFUL
    factors = (
        filtered_power(spectrum, [t[None] for t in taps]).item() ** -0.5 / width
        for taps in (fine, both)
    )
    test = Significance(variance, next(factors), next(factors), _DOUBTFUL / width, _SHARPENING)

    axis = int(x.shape[1] > x.shape[0])
    step = x.shape[axis] if x.size <= _SMALL else max(REACH, -(-x.shape[axis] // _PIECES))
    waiting = None  # a piece changes only once its neighbour has read it
    for at in range(0, x.shape[axis], step):
        core = tuple(
            slice(at, min(at + step, cut.stop)) if n == axis else cut
            for n, cut in enumerate(whole(x.shape))
        )
        outer = grown(core, {axis: REACH}, x.shape)
        own, local = (a if a is None else kernels.put(a[outer], x.dtype) for a in (x, scale))
        # A mirror would double the noise at the border, and spots would be found in it.
        change = blurred(y[outer] - own, fine, kernels, reflect=False)
        kernels.restore(own, change, blurred(change, coarse, kernels, reflect=False), local, test)
        if waiting is not None:
            x[waiting[0]] += waiting[1]
        waiting = core, change[within(core, outer)]
    x[core] += change[within(core, outer)]
