"""A sample of a series: a few crops, each followed through one window along the joint axis."""

import math

import numpy as np
import scipy

from napari_gcd.model import checks
from napari_gcd.model.layout import Layout
from napari_gcd.model.regions import Region
from napari_gcd.noise import frames, user_noise
from napari_gcd.noise.estimation import build_noise
from napari_gcd.noise.model import Noise
from napari_gcd.noise.smoothing import box_mean
from napari_gcd.noise.tolerances import NEGLIGIBLE
from napari_gcd.tuning.channel import ChannelSample
from napari_gcd.tuning.sampling import read_regions

_MIN_TRIAL_PIXELS, _MAX_TRIAL_PIXELS, _TRIAL_FRACTION = 3 * 2**15, 3 * 2**16, 1 / 4
"""The candidates are tried on this fraction of the image, so that the choice takes no longer than
the rest. Within these limits, the sample weighs them to about 0.05 dB."""
_CROP_COUNT = 8
_MIN_CROP_PIXELS = {1: 2**8, 2: 48 * 64, 3: 16 * 32 * 32}
"""The fewest pixels in a frame of a crop, by the number of axes: a little more than a patch."""


def trial_pixels(layout: Layout) -> float:
    """Return the number of pixels on which the candidates are tried."""
    wanted = _TRIAL_FRACTION * math.prod(layout.shape)
    return min(max(wanted, _MIN_TRIAL_PIXELS), _MAX_TRIAL_PIXELS)


def read_crops(channels: list[ChannelSample]) -> list[np.ndarray]:
    """Return crops of a series, the busiest first. Each has the frames and then the smoothed axes.

    `channels` has one entry, or one for each frame. Values are in the image's unit, and are NaN
    where they are no data.
    """
    image, settings, layout, *_ = channels[0].job
    axis = layout.joint_axis or 0
    regions = _regions(channels[0])
    others = tuple(n for n in layout.batch_axes if n != axis)
    order = np.argsort(np.argsort([axis, *layout.axes]))

    def read(array: checks.Array) -> list[np.ndarray]:
        return [values.squeeze(others).transpose(order) for values in read_regions(array, regions)]

    crops = [np.array(values, np.float64, order="C") for values in read(image)]
    for array in (settings.weights, settings.kappa):
        for values, factors in zip(crops, () if array is None else read(array), strict=False):
            values[factors == 0] = np.nan
    for values in crops:
        values[~np.isfinite(values)] = np.nan
        for t, frame in enumerate(values):
            blanks = channels[t % len(channels)].survey.blanks
            if blanks.padding or blanks.no_data:
                frame[np.isin(frame, [*blanks.padding, *blanks.no_data])] = np.nan
            if not np.fmin.reduce(frame, None) < np.fmax.reduce(frame, None):
                frame[...] = np.nan  # an empty frame
    usable = [values for values in crops if np.isfinite(values).any()]
    return sorted(usable, key=lambda values: -np.nanstd(values))


def measure_noise(channel: ChannelSample, crops: list[np.ndarray]) -> None:
    """Give `channel` the noise that its frames show, if one frame hides some of it."""
    known = channel.job.settings.noise is not None or channel.noise.photon
    if known or not crops or len(crops[0]) < 2:
        return
    scaled = [((values - channel.offset) / channel.unit).astype(np.float32) for values in crops]
    noise, noise_alone = frames.compare(scaled, channel.noise)
    if noise_alone is not None:
        given = user_noise.estimate(
            channel.y, channel.survey.blanks, noise_alone + np.nanmean(channel.y)
        )
        if given.mismatch == 1:
            channel.use_noise(given)
    if noise is not None:
        brightness, variance = _extended_table(noise)
        valid = channel.noise.sigmas > 0
        filled = np.where(valid, channel.y, np.nanmean(channel.y))
        built = build_noise(filled, valid, brightness, variance, noise.spectrum, noise.oversampling)
        channel.use_noise(built._replace(stripes=noise.stripes))


def _extended_table(noise: Noise) -> tuple[np.ndarray, np.ndarray]:
    """Return the table of `noise`, continued in a line to 1, the sample's largest value."""
    brightness, variance = noise.brightness, noise.variance
    if len(brightness) < 2 or brightness[-1] > 1 - NEGLIGIBLE:
        return brightness, variance
    slope = max(np.polyfit(brightness, variance, 1)[0], 0)
    return np.r_[brightness, 1], np.r_[variance, variance[-1] + slope * (1 - brightness[-1])]


def _regions(channel: ChannelSample) -> list[Region]:
    """Return regions within those of the channel's sample, which reach through a window."""
    layout, window = channel.job.layout, channel.job.layout.window
    sides = [window if n == layout.joint_axis else 1 for n in range(len(layout.shape))]
    for n in layout.axes:
        sides[n] = layout.shape[n]
    max_pixels = max(
        _MIN_CROP_PIXELS[len(layout.axes)] * window, trial_pixels(layout) // _CROP_COUNT
    )
    while math.prod(sides) > max_pixels:
        longest = max(layout.axes, key=sides.__getitem__)
        sides[longest] -= max(1, sides[longest] // 16)
    fractions = scipy.stats.qmc.Halton(len(sides), seed=0).random(_CROP_COUNT)
    corners = []
    for n, fraction in enumerate(fractions):
        region = channel.regions[n * len(channel.regions) // _CROP_COUNT]
        middle = [s.start + f * (s.stop - s.start) for s, f in zip(region, fraction, strict=True)]
        if n == 0:
            for axis, at in zip(layout.axes, _brightest(channel), strict=True):
                middle[axis] = region[axis].start + at
        starts = np.floor(np.array(middle) - np.array(sides) // 2).astype(int)
        corners.append(tuple(starts.clip(0, np.subtract(layout.shape, sides)).tolist()))
    return [
        tuple(slice(at, at + side) for at, side in zip(corner, sides, strict=True))
        for corner in dict.fromkeys(corners)
    ]


def _brightest(channel: ChannelSample) -> tuple[np.intp, ...]:
    """Return the brightest place in the sample's first crop, which is its busiest."""
    first = channel.regions[0][channel.job.layout.axes[0]]
    pixels = np.nan_to_num(channel.y[: first.stop - first.start])
    return np.unravel_index(np.argmax(box_mean(pixels, [3] * pixels.ndim)), pixels.shape)
