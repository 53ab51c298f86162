"""How far a block must overlap its neighbours for the cut not to show.

Cutting a pair takes a force away from the pixel at the cut. Under a smooth potential, whose
curvature is at most 1, the effect decays at least as fast as under a quadratic one. Under total
variation the force is at most lambda, and to reach the block's core it must move all the pixels
on the way, so it moves them by at most lambda / overlap.
For a blur or a robust fit, see `halo_probe`.
"""

import math

import numpy as np

from napari_gcd.model import checks
from napari_gcd.model.checks import Array
from napari_gcd.model.job import Job
from napari_gcd.model.layout import Layout
from napari_gcd.model.settings import Settings
from napari_gcd.tuning import sampling
from napari_gcd.tuning.channel import ChannelSample

_SEAM = 0.07
"""The most that a cut may move a pixel, in standard deviations of the noise."""
_CHEAP = 48
"""An overlap up to this is not worth reading a sample to shorten."""
HOLE_HALO = 16  # pixels that are added so that holes of zero weight are filled alike in both tiles


def halo(job: Job) -> dict[int, float]:
    """Return the halo along each smoothed axis, for least-squares denoising."""
    settings, layout = job.settings, job.layout
    weight, holes = _weights(settings, layout)
    kappa = 1.0 if settings.kappa is None else float(_values(settings.kappa, layout).max())
    crossing = {
        axis: float(np.abs(layout.stencil.offsets[:, slot]) @ layout.stencil.inverse_distance)
        for slot, axis in enumerate(layout.kernel_axes)
        if axis in layout.nonsingleton_axes
    }
    widths = dict.fromkeys(layout.axes, 0.0)
    for channel in range(layout.channels):
        psi, seam = settings.curves(channel)[0], None
        for axis, inverse_distance in crossing.items():
            stiffness = (
                2 * settings.for_channel("beta", channel) * kappa**2 * inverse_distance / weight
            )
            if stiffness == 0:
                continue
            steep, width = settings.psi.steep, math.inf
            if settings.psi.smooth:
                width = 1 + (8 if steep else 5) / math.acosh(1 + 1 / (2 * stiffness) + 1e-15)
            if width > _CHEAP and not steep:
                seam = seam or seam_tolerance(job, channel)
                force = stiffness * (psi.delta if settings.psi.smooth else 1)
                width = min(width, 4 + force / seam)
            widths[axis] = max(widths[axis], width + HOLE_HALO * holes)
    return widths


def seam_tolerance(job: Job, channel: int) -> float:
    """Return the most that a cut may move a pixel of a channel, in the image's unit."""
    sample = ChannelSample(job, channel)
    return _SEAM * (sample.unit * sample.sigma)


def _weights(settings: Settings, layout: Layout) -> tuple[float, bool]:
    """A low weight that is not rare, and whether any weight is zero."""
    if settings.weights is None:
        return 1.0, False
    values = _values(settings.weights, layout)
    positive = values[values > 0]
    return (
        float(np.quantile(positive, 0.01)) if positive.size else 1.0
    ), positive.size < values.size


def _values(array: Array, layout: Layout) -> np.ndarray:
    if isinstance(array, np.ndarray) and array.size <= 2**24:
        values = array.astype(np.float32).ravel()
    else:
        values = np.concatenate(
            [np.ravel(sampling.crops_of(array, layout, n)) for n in range(layout.channels)]
        )
    checks.non_negative("Each of weights and kappa", values)
    return values
