"""A bound on the halo: how far a tile must overlap its neighbours for no seam to show.

A tile's border parts pairs of neighbours, which takes a force away from the pixels there. Under a
smooth potential, whose curvature is at most 1, the effect decays at least as fast as under a
quadratic one. Under total variation the force is at most lambda. To reach the tile's core it must
move all the pixels on the way, so it moves them by at most lambda / halo.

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

_SEAM_SIGMAS = 0.07
"""The most that tiling may change a pixel, in sigmas of the noise."""
_CHEAP_HALO = 48
"""A halo of up to this many pixels is not worth reading a sample to shorten."""
HOLE_HALO = 16
"""The pixels that are added to a halo, so that two tiles fill a hole of zero weight alike."""


def halo(job: Job) -> dict[int, float]:
    """Return the halo along each smoothed axis, for least-squares denoising."""
    settings, layout = job.settings, job.layout
    weight, has_holes = _low_weight_and_holes(settings, layout)
    kappa = 1.0 if settings.kappa is None else float(_sampled_values(settings.kappa, layout).max())
    coupling_by_axis = {
        axis: float(
            np.abs(layout.stencil.offsets[:, kernel_axis]) @ layout.stencil.inverse_distance
        )
        for kernel_axis, axis in enumerate(layout.kernel_axes)
        if axis in layout.nonsingleton_axes
    }
    widths = dict.fromkeys(layout.axes, 0.0)
    for channel in range(layout.channels):
        psi, tolerance = settings.curves(channel)[0], None
        for axis, coupling in coupling_by_axis.items():
            stiffness = 2 * settings.for_channel("beta", channel) * kappa**2 * coupling / weight
            if stiffness == 0:
                continue
            steep, width = settings.psi.steep, math.inf
            if settings.psi.smooth:
                width = 1 + (8 if steep else 5) / math.acosh(1 + 1 / (2 * stiffness) + 1e-15)
            if width > _CHEAP_HALO and not steep:
                tolerance = tolerance or seam_tolerance(job, channel)
                force = stiffness * (psi.delta if settings.psi.smooth else 1)
                width = min(width, 4 + force / tolerance)
            widths[axis] = max(widths[axis], width + HOLE_HALO * has_holes)
    return widths


def seam_tolerance(job: Job, channel: int) -> float:
    """Return the most that tiling may change a pixel of a channel, in the image's unit."""
    sample = ChannelSample(job, channel)
    return _SEAM_SIGMAS * (sample.unit * sample.sigma)


def _low_weight_and_holes(settings: Settings, layout: Layout) -> tuple[float, bool]:
    """Return the first percentile of the positive weights, and whether any weight is zero."""
    if settings.weights is None:
        return 1.0, False
    values = _sampled_values(settings.weights, layout)
    positive = values[values > 0]
    return (
        float(np.quantile(positive, 0.01)) if positive.size else 1.0
    ), positive.size < values.size


def _sampled_values(array: Array, layout: Layout) -> np.ndarray:
    """Return the values of the weights or kappa: all, or those in crops if they are many."""
    if isinstance(array, np.ndarray) and array.size <= 2**24:
        values = array.astype(np.float32).ravel()
    else:
        values = np.concatenate(
            [np.ravel(sampling.even_crops(array, layout, n)) for n in range(layout.channels)]
        )
    checks.non_negative("Each of weights and kappa", values)
    return values
