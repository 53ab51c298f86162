"""What the frames of a window must not share: a pixel's excess noise, flicker, and brief spots.

Each function takes stacks of frames, in which `variance` is the noise's variance at each pixel.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from napari_gcd.model.checks import Array, on_host
from napari_gcd.model.psf import gaussian_taps
from napari_gcd.noise.tolerances import TINY, Z_SIGNIFICANT, Z_UNLIKELY
from napari_gcd.refine.space import Space

_SPOT_WIDTH = 1.0  # of the Gaussian that brings out a well-sampled spot, in pixels
_SPOT_RADIUS = 4  # at this distance, such a spot has fallen to the background
_SPOT_START, _SPOT_FULL = 7.0, 9.0
"""In sigmas of one blurred frame. A difference of two frames has 1.4 of them, so noise seldom
reaches the first value. A spot whose height is 4 sigmas of its own noise passes the second."""
_BATCH_PIXELS = 2**17  # the pixels that are searched for spots at once, which fit in the cache
_MASK_WIDTH = 2.0
"""The width of the Gaussian that spreads a spot's peak over all of the spot."""
_MASK_LEVEL = 0.4
"""The fraction of that Gaussian's height, for one pixel of peak, from which the mask is full."""
_HEIGHT_WIDTH = 0.9  # of the Gaussian on the light that is given back to a spot
_SURROUND_WIDTH = 3.0  # of the Gaussian that finds the background under a spot
_MIN_SURROUND = 1e-3  # the weight of a masked pixel in that background, for where all are masked
_FLICKER_SIDE = 33
"""The side of the box in which a frame's brightness is fitted. The fit then adds a thousandth of
the noise's variance to a 2D result."""
REACH = _FLICKER_SIDE // 2
"""The distance, in pixels, within which a pixel has a marked effect on what is set aside."""


class BriefSpots(NamedTuple):
    """The spots that one frame has and its neighbours lack. The arrays are stacks of one."""

    frame: int
    mask: Array
    """How far, from 0 to 1, each pixel belongs to such a spot."""
    background: Array
    """What the frame would hold under the mask without those spots."""
    own: Array
    """The frame's result under the mask, which owes nothing to other frames."""


def pixel_variances(y: Array, space: Space) -> tuple[Array, Array]:
    """Return each pixel's variance from frame to frame, and the mean of its neighbours'."""
    steps = y[1:] - y[:-1]
    steps *= steps
    own = space.mean(steps) / 2
    return own, _neighbours_mean(own, space)


def quieten_noisy_pixels(y: Array, space: Space) -> None:
    """Draw each pixel that varies far more than its neighbours towards them, in place.

    What is left of its noise is then as large as theirs. A blinking spot is not changed, because
    the optics spread it over those neighbours.
    """
    xp = space.kernels.xp
    own, around = pixel_variances(y, space)
    # A mean of n squared steps has a relative variance of 3 / n.
    limit = around * (1 + Z_UNLIKELY * math.sqrt(3 / (len(y) - 1)))
    excess = xp.clip(own / xp.maximum(limit, TINY) - 1, 0, 1)
    pull = excess * (1 - xp.sqrt(around / xp.maximum(own, TINY)))
    towards = _neighbours_mean(y, space)
    towards -= y
    towards *= pull
    y += towards


def flicker(y: Array, variance: Array, space: Space) -> Array:
    """Return what each frame has more of the scene's detail than the mean frame has.

    The factor on that detail is fitted around each pixel, and is shrunk where noise explains it.
    """
    box = space.taps(np.full(_FLICKER_SIDE, 1 / _FLICKER_SIDE))
    mean = space.mean(y)
    detail = space.blur(mean, _SPOT_WIDTH / 2) - space.correlate(mean, box)
    power = space.correlate(detail * detail, box) + TINY
    factor = y - mean
    factor *= detail
    factor = space.correlate(factor, box)
    factor /= power
    chance = space.correlate(space.mean(variance), box) * space.variance_after(box) / power
    squares = factor * factor
    factor *= squares
    squares += Z_SIGNIFICANT**2 * chance + TINY**2
    factor /= squares
    factor *= detail
    return factor


def brief_spots(y: Array, pilot: Array, variance: Array, space: Space) -> list[BriefSpots]:
    """Find the spots that stand out of one frame and not of those beside it."""
    taps = space.taps(gaussian_taps(_SPOT_WIDTH))
    sigma = math.sqrt(space.variance_after(taps))
    blurred, found = space.correlate(y, taps), []
    step = max(1, _BATCH_PIXELS // y[0].size)
    for first in range(0, len(y), step):
        batch = slice(first, min(first + step, len(y)))
        sudden = blurred[batch] - _running_median(blurred, batch, space.kernels.xp)
        peaks = space.peaks(
            sudden, variance[batch], _SPOT_RADIUS, _SPOT_START * sigma, _SPOT_FULL * sigma
        )
        for n in np.flatnonzero(on_host(peaks.reshape(len(peaks), -1).max(axis=1))).tolist():
            found.append(_spots_of(first + n, peaks[n : n + 1], y, pilot, space))
    return found


def _spots_of(t: int, peaks: Array, y: Array, pilot: Array, space: Space) -> BriefSpots:
    xp, frame = space.kernels.xp, slice(t, t + 1)
    mask = space.blur(peaks, _MASK_WIDTH)
    mask /= _MASK_LEVEL * float(gaussian_taps(_MASK_WIDTH).max()) ** sum(space.smoothed)
    xp.minimum(mask, 1, out=mask)
    # The background has the detail of the nearest frames, at the level of the spot's surroundings.
    background = _running_median(pilot, frame, xp)
    outside = 1 + _MIN_SURROUND - mask
    level = space.blur((y[frame] - background) * outside, _SURROUND_WIDTH)
    background += level / space.blur(outside, _SURROUND_WIDTH)
    # The pilot has lost part of each spot's height. Blurring what it lacks twice over, as in
    # Tukey's twicing, gives nearly all of that back with half of the noise.
    lost = space.blur(y[frame] - pilot[frame], _HEIGHT_WIDTH)
    lost += lost - space.blur(lost, _HEIGHT_WIDTH)
    return BriefSpots(t, mask, background, pilot[frame] + mask * mask * lost)


def _running_median(stack: Array, frames: slice, xp: Any) -> Array:
    """Return the median of each of `frames` and its two nearest. Of only two, take the lesser."""
    if len(stack) == 2:
        return xp.minimum(stack[frames], xp.minimum(stack[0], stack[1]))
    middles = np.arange(frames.start, frames.stop).clip(1, len(stack) - 2)
    before, here, after = (stack[middles[0] + n : middles[-1] + n + 1] for n in (-1, 0, 1))
    median = xp.maximum(before, here)
    xp.minimum(median, after, out=median)
    xp.maximum(median, xp.minimum(before, here), out=median)
    return median if len(median) == len(middles) else median[(middles - middles[0]).tolist()]


def _neighbours_mean(stack: Array, space: Space) -> Array:
    """Return the mean of the pixels around each one, in the plane of the last two axes."""
    taps = [np.ones(1), *space.taps(np.ones(3))[1:]]
    total = space.correlate(stack, taps)
    total -= stack
    total /= max(math.prod(map(len, taps)) - 1, 1)
    return total
