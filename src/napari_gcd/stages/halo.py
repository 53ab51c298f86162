"""How far a block must overlap its neighbours for the cut not to show.

Cutting a pair takes a force away from the pixel at the cut. Under a smooth potential, whose
curvature is at most 1, the effect decays at least as fast as under a quadratic one. Under total
variation the force is at most lambda, and to reach the block's core it must move all the pixels
on the way, so it moves them by at most lambda / overlap. The second stage sees as far as its
blocks are long, and little at their tapered ends. With a blur or a robust fit, see `rehearsal`.
"""

import math

import numpy as np

from napari_gcd.model import checks, psf
from napari_gcd.model.checks import Array
from napari_gcd.model.job import Job
from napari_gcd.model.layout import Layout
from napari_gcd.model.settings import Settings
from napari_gcd.refine.stage import WIDEST
from napari_gcd.stages import halo_probe
from napari_gcd.tuning import sampling
from napari_gcd.tuning.channel import ChannelSample

_SEAM = 0.07
"""The most that a cut may move a pixel, in standard deviations of the noise."""
_CHEAP = 48
"""An overlap up to this is not worth reading a sample to shorten."""
_HOLES = 16
_BLUR_REACH = 2 * WIDEST
"""In widths of the second stage's Gaussian. Beyond this it has 2% of its weight, at its widest."""
_MARGIN = 2
"""An overlap is this many times the rehearsed reach, as another cut may be worse."""


def halo(job: Job) -> dict[int, int]:
    """The overlap along each smoothed axis, for settings with every value chosen."""
    settings, layout = job.settings, job.layout
    if hasattr(settings.psf, "tocsr"):
        raise ValueError(
            "A sparse psf belongs to the whole image, and cannot be cut into blocks. "
            "Pass a kernel, crop the image, or allow more memory."
        )
    widths = _bounded(job) if settings.is_l2_denoising else _rehearsed(job)
    for chosen in settings.refinement if settings.refines else ():
        blurs = np.multiply(chosen.blur, _BLUR_REACH * bool(chosen.shares[1]))
        for axis, blur, first, second in zip(layout.axes, blurs, *chosen.blocks[:2], strict=True):
            if first > 1:
                widths[axis] = max(widths[axis] + second / 2, first + second, blur)
    return {axis: min(math.ceil(width), layout.shape[axis]) for axis, width in widths.items()}


def _bounded(job: Job) -> dict[int, float]:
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
        psi, sigma = settings.curves(channel)[0], None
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
                sigma = sigma or (found := ChannelSample(job, channel)).unit * found.sigma
                force = stiffness * (psi.delta if settings.psi.smooth else 1)
                width = min(width, 4 + force / (_SEAM * sigma))
            widths[axis] = max(widths[axis], width + _HOLES * holes)
    return widths


def _rehearsed(job: Job) -> dict[int, float]:
    layout, widths = job.layout, dict.fromkeys(job.layout.axes, 0.0)
    blur = [] if job.settings.psf is None else psf.factors(job.settings.psf, layout.given_axes)
    for channel in range(layout.channels):
        seam = _SEAM * (found := ChannelSample(job, channel)).unit * found.sigma
        for n, axis in enumerate(layout.axes):
            if axis in layout.nonsingleton_axes:
                taps = sum(factor.shape[n] // 2 for factor in blur)
                width = _HOLES + taps + _MARGIN * halo_probe.reach(job, channel, axis, seam)
                widths[axis] = max(widths[axis], width)
    return widths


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
