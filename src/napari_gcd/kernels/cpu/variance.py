"""The noise's variance at a brightness, for use within kernels."""

from napari_gcd.kernels.jit import Variable, Vector, full_like, loop, maximum
from napari_gcd.model.wiener import MIN_VARIANCE, Variance


def variance_at(variance: Variance, brightness: Vector, scale: Vector) -> Vector:
    """Return `scale` times the noise's variance at `brightness`, and at least `MIN_VARIANCE`.

    `brightness` and the result are in the normalised units that `Variance` describes.
    """
    running_sum = Variable(full_like(brightness, variance.base))
    for n in loop(0, variance.ramps.size, 2):
        running_sum.value += variance.ramps[n + 1] * maximum(brightness - variance.ramps[n], 0)
    return maximum(running_sum.value * scale, MIN_VARIANCE)
