"""A small, repeatable sample of an image of any size: crops, joined into one mosaic."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy

from napari_gcd.model import checks
from napari_gcd.model.checks import Array
from napari_gcd.model.interruption import SLAB_PIXELS, checkpoint, slabs
from napari_gcd.model.job import Job
from napari_gcd.model.layout import Layout
from napari_gcd.model.regions import Region, crop, shape_of
from napari_gcd.model.settings import Settings
from napari_gcd.noise import saturation
from napari_gcd.noise.tolerances import MIN_SAMPLES

_CROP_COUNTS = {1: 8, 2: 8, 3: 6}
SAMPLE_PIXELS = {1: 2**16, 2: 2**18, 3: 9 * 2**15}
"""The number of crops, and the number of pixels in a sample, by the number of smoothed axes."""
_BUSIEST_CROPS = 2
"""The busiest crops are always taken, so that the sample holds the subject, however small it is."""
_MAX_SURVEYED_PIXELS = 2**27
"""A larger image is not surveyed, because reading it would take longer than the whole choice."""
_MAX_SUBSAMPLE_PIXELS = 2**20
"""The most pixels that a survey keeps: enough for some in every crop."""
_MAX_CROPS = 256  # of a stack of many tiny slices, this many tell enough
_MIN_ROW_LENGTH = 64
"""The kernels take as long over a shorter row as over one of this many pixels."""


class Sample(NamedTuple):
    """Arrays on the smoothed axes. Along the first axis, a layer of NaN in `y` parts the crops."""

    y: np.ndarray
    weights: np.ndarray | None
    kappa: np.ndarray | None
    gaps: np.ndarray
    """The mask, along the first axis, of the layers between the crops."""
    regions: list[Region]
    """Where the crops lie in the image."""


def read_sample(job: Job, channel: int) -> Sample:
    image, settings, layout = job.image, job.settings, job.layout
    regions = crop_regions(job, channel)
    crops = _read_crops(image, regions, layout)
    y = _join_crops(crops, math.nan)
    y[~np.isfinite(y)] = math.nan
    weights, kappa = (
        None if array is None else _join_crops(_read_crops(array, regions, layout), 0.0)
        for array in (settings.weights, settings.kappa)
    )
    for name, array in (("weights", weights), ("kappa", kappa)):
        if array is not None:
            checks.non_negative(name, array)
    if weights is not None:
        y[weights == 0] = math.nan
    gaps = np.arange(1, len(y) + 1) % (len(crops[0]) + 1) == 0
    return Sample(y, weights, kappa, gaps, regions)


def noise_alone(job: Job, channel: int) -> np.ndarray:
    """Return a sample of the option `noise` for one channel, on the smoothed axes.

    Its other axes count as repeats. A single plane stands for the last two axes of a volume.
    """
    noise, layout = checks.real_array("noise", job.settings.noise), job.layout
    extra_axes, axes, channel_axis = noise.ndim - len(layout.shape), None, None
    if extra_axes >= 0:
        axes, channel_axis = [extra_axes + axis for axis in layout.axes], layout.channel_axis
        if channel_axis is not None:
            fits = noise.shape[extra_axes + channel_axis] == layout.channels
            channel_axis = extra_axes + channel_axis if fits else None
    else:
        noise = noise[(None,) * max(0, len(layout.axes) - noise.ndim)]
        axes = list(range(noise.ndim)[-len(layout.axes) :])
    noise_job = Job.of(noise, Settings(axes=axes, channel_axis=channel_axis))
    return read_sample(noise_job, 0 if channel_axis is None else channel).y


def find_saturation(
    job: Job, channel: int, sample_values: np.ndarray, no_data: list[float]
) -> float | None:
    """Return the value at which a channel saturates, or None, given its `sample_values`.

    The rest of the channel is searched for larger values, unless it is too large to survey.
    """
    layout, dtype = job.layout, job.image.dtype
    values, counts = np.unique(sample_values, return_counts=True)
    saturated_at, pixels = saturation.find(values, counts), math.prod(layout.shape)
    if saturated_at is not None or pixels <= SAMPLE_PIXELS[len(layout.axes)] * layout.channels:
        return saturated_at
    if pixels > _MAX_SURVEYED_PIXELS:
        return float(np.iinfo(dtype).max) if dtype.kind in "iu" else None
    threshold, largest = values[-1 - MIN_SAMPLES :][0], [np.empty(0)]
    # A Dask array is read in its own chunks, so it needs no slabs.
    for slab in [()] if checks.is_dask(job.image) else slabs(layout.shape):
        index = [*slab, *[slice(None)] * (len(layout.shape) - len(slab))]
        if (axis := layout.channel_axis) is not None:
            if channel not in range(layout.channels)[index[axis]]:
                continue
            index[axis] = slice(channel, channel + 1)
        slab_values = job.image[tuple(index)]
        above = checks.on_host(slab_values[slab_values >= threshold])
        largest.append(above[np.isfinite(above) & ~np.isin(above, no_data)])
    return saturation.find(*np.unique(np.concatenate(largest), return_counts=True))


def crop_regions(job: Job, channel: int) -> list[Region]:
    """Return the regions of the sample's crops.

    Unless they cover the channel, the busiest comes first.
    """
    layout, sides = job.layout, _crop_sides(job.layout)
    max_pixels, crop_count = SAMPLE_PIXELS[len(layout.axes)], _CROP_COUNTS[len(layout.axes)]
    if math.prod(layout.shape) // layout.channels <= 1.1 * max_pixels:
        return _even_regions(layout, channel)
    regions: list[Region] = []
    ranges = np.zeros(0)
    if math.prod(layout.shape) > _MAX_SURVEYED_PIXELS:
        regions = _even_regions(layout, channel)
        ranges = np.array(
            [_value_range(values) for values in _read_crops(job.image, regions, layout)]
        )
    if not ranges.any():
        regions, ranges = _survey(job, sides, channel)
    # Take the busiest crops, and then some of every kind down to the flattest that is not constant.
    order = np.argsort(-ranges, kind="stable")[: max(1, np.count_nonzero(ranges))]
    crop_count = min(max(crop_count, max_pixels // math.prod(sides)), _MAX_CROPS)
    others = order[_BUSIEST_CROPS:]
    ranks = (
        (np.arange(crop_count - _BUSIEST_CROPS) + 0.5) / (crop_count - _BUSIEST_CROPS) * len(others)
    )
    picked = [*order[:_BUSIEST_CROPS], *others[np.unique(ranks.astype(int))[: len(others)]]]
    return [regions[n] for n in picked]


def even_crops(array: Array, layout: Layout, channel: int) -> list[np.ndarray]:
    """Return crops from all over an array that broadcasts to the image."""
    return _read_crops(array, _even_regions(layout, channel), layout)


def _even_regions(layout: Layout, channel: int) -> list[Region]:
    """Return the region of every part of a small channel, or else of evenly spread crops."""
    shape = [1 if axis == layout.channel_axis else n for axis, n in enumerate(layout.shape)]
    sides = [size if axis in layout.axes else 1 for axis, size in enumerate(shape)]
    count = math.prod(shape) // math.prod(sides)
    if math.prod(shape) <= 1.1 * SAMPLE_PIXELS[len(layout.axes)] and count <= _MAX_CROPS:
        corners = list(np.ndindex(*(n - side + 1 for n, side in zip(shape, sides, strict=True))))
    else:
        sides = _crop_sides(layout)
        # A crop may hang over a border and is then pushed in, so that borders are sampled enough.
        middles = scipy.stats.qmc.Halton(len(shape), seed=0).random(MIN_SAMPLES) * shape
        pushed = np.clip(middles - np.divide(sides, 2), 0, np.subtract(shape, sides))
        corners = list(map(tuple, pushed.round().astype(int).tolist()))
    regions = []
    for corner in dict.fromkeys(corners):
        starts = [channel if axis == layout.channel_axis else at for axis, at in enumerate(corner)]
        regions.append(tuple(slice(at, at + side) for at, side in zip(starts, sides, strict=True)))
    return regions


def _survey(job: Job, sides: list[int], channel: int) -> tuple[list[Region], np.ndarray]:
    """Return a grid of crops over a channel, and the range of a subsample of each crop's values."""
    image, layout = job.image, job.layout
    sizes = [1 if axis == layout.channel_axis else size for axis, size in enumerate(layout.shape)]
    first = [channel if axis == layout.channel_axis else 0 for axis in range(len(sizes))]
    steps = [1] * len(sizes)
    while (
        math.prod(counts := [-(-n // step) for n, step in zip(sizes, steps, strict=True)])
        > _MAX_SUBSAMPLE_PIXELS
    ):
        axis = int(np.argmax(counts))
        steps[axis] += 1 + steps[axis] // 8
    index = [slice(at, at + n, step) for at, n, step in zip(first, sizes, steps, strict=True)]
    slab_axis = int(np.argmax(np.array(sizes) > 1))
    stride = steps[slab_axis] * max(
        1, SLAB_PIXELS * sizes[slab_axis] // (math.prod(sizes) * steps[slab_axis])
    )
    subsamples = []
    for at in range(0, sizes[slab_axis], sizes[slab_axis] if checks.is_dask(image) else stride):
        end = sizes[slab_axis] if checks.is_dask(image) else min(at + stride, sizes[slab_axis])
        index[slab_axis] = slice(at, end, steps[slab_axis])
        subsamples.append(checks.on_host(image[tuple(index)]).astype(np.float64))
        checkpoint()
    values = np.concatenate(subsamples, slab_axis)

    # Along each axis, for each crop that holds a surveyed pixel: the crop's start, and the index of
    # its first surveyed pixel.
    grids = [
        np.unique(np.arange(count) * step // side * side, return_index=True)
        for count, step, side in zip(counts, steps, sides, strict=True)
    ]
    valid = np.isfinite(values)
    highest, lowest = np.where(valid, values, -np.inf), np.where(valid, values, np.inf)
    for axis, (_, firsts) in enumerate(grids):
        highest = np.maximum.reduceat(highest, firsts, axis)
        lowest = np.minimum.reduceat(lowest, firsts, axis)
    slices = [
        [
            slice(at + min(start, size - side), at + min(start + side, size))
            for start in starts.tolist()
        ]
        for (starts, _), at, size, side in zip(grids, first, sizes, sides, strict=True)
    ]
    return list(itertools.product(*slices)), np.where(highest > lowest, highest - lowest, 0).ravel()


def _crop_sides(layout: Layout) -> list[int]:
    """Return the sides of a crop: a part's, with the longest trimmed until it is small enough.

    Rows are kept long.
    """
    sides = [size if axis in layout.axes else 1 for axis, size in enumerate(layout.shape)]
    min_sides = [_MIN_ROW_LENGTH if axis == layout.axes[-1] else 1 for axis in range(len(sides))]
    while math.prod(sides) > SAMPLE_PIXELS[len(layout.axes)] / _CROP_COUNTS[len(layout.axes)]:
        axis = max(range(len(sides)), key=lambda n: sides[n] * (sides[n] > min_sides[n]))
        sides[axis] = max(min_sides[axis], sides[axis] - max(1, sides[axis] // 8))
    return sides


def read_regions(array: Array, regions: list[Region]) -> list[np.ndarray]:
    """Return the `regions`, which have one shape, of an `array` that broadcasts to the image.

    The crops are on the host, and may be views that cannot be written to.
    """
    crops = [crop(array, region) for region in regions]
    if checks.is_dask(array):
        import dask

        crops = dask.compute(*crops)
    checkpoint()
    return [np.broadcast_to(checks.on_host(values), shape_of(regions[0])) for values in crops]


def _read_crops(array: Array, regions: list[Region], layout: Layout) -> list[np.ndarray]:
    """Return the `regions` of `array` as float64 on the host, without the batch axes."""
    crops = read_regions(array, regions)
    return [values.squeeze(layout.batch_axes).astype(np.float64) for values in crops]


def _value_range(pixels: np.ndarray) -> float:
    """Return the range of the finite values, which even a single spot widens."""
    values = pixels[np.isfinite(pixels)]
    return float(np.ptp(values)) if values.size else 0.0


def _join_crops(crops: list[np.ndarray], gap: float) -> np.ndarray:
    """Join the `crops` along the first axis, with a layer of the value `gap` between them."""
    between = np.full((1, *crops[0].shape[1:]), gap)
    return np.concatenate([layers for pixels in crops for layers in (between, pixels)][1:])
