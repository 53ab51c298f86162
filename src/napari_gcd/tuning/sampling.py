"""A small, repeatable sample of an image of any size: tiles, joined into one mosaic."""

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
from napari_gcd.model.regions import Region, crop
from napari_gcd.model.settings import Settings
from napari_gcd.noise import saturation
from napari_gcd.noise.tolerances import MIN_SAMPLES

_TILES = {1: 8, 2: 8, 3: 6}
PIXELS = {1: 2**16, 2: 2**18, 3: 9 * 2**15}
"""The number of tiles, and the size of a sample, by the number of smoothed axes."""
_BUSIEST = 2  # tiles that go to the subject, however small it is
_SURVEYED = 2**27  # pixels. Reading more of them would take longer than the whole choice
_SURVEY = 2**20  # pixels that a survey keeps: some in every tile
_MOST_TILES = 256  # of many tiny slices, so many tell enough
_ROW = 64
"""The kernels take as long over a shorter row as over one of this many pixels."""


class Sample(NamedTuple):
    """Arrays on the smoothed axes. Along the first, a layer of NaN in `y` parts the tiles."""

    y: np.ndarray
    weights: np.ndarray | None
    kappa: np.ndarray | None
    gaps: np.ndarray
    """The mask of those layers."""


def sample(job: Job, channel: int) -> Sample:
    image, settings, layout = job.image, job.settings, job.layout
    places = sampled_regions(job, channel)
    tiles = _read(image, places, layout)
    y = _joined(tiles, math.nan)
    y[~np.isfinite(y)] = math.nan
    weights, kappa = (
        None if array is None else _joined(_read(array, places, layout), 0.0)
        for array in (settings.weights, settings.kappa)
    )
    for name, array in (("weights", weights), ("kappa", kappa)):
        if array is not None:
            checks.non_negative(name, array)
    if weights is not None:
        y[weights == 0] = math.nan
    return Sample(y, weights, kappa, np.arange(1, len(y) + 1) % (len(tiles[0]) + 1) == 0)


def noise_alone(job: Job, channel: int) -> np.ndarray:
    """Return a sample of the option `noise` for one channel, on the smoothed axes.

    Its other axes count as repeats. A single plane stands for the last two axes of a volume.
    """
    noise, layout = checks.real_array("noise", job.settings.noise), job.layout
    extra, axes, channel_axis = noise.ndim - len(layout.shape), None, None
    if extra >= 0:
        axes, channel_axis = [extra + axis for axis in layout.axes], layout.channel_axis
        if channel_axis is not None:
            fits = noise.shape[extra + channel_axis] == layout.channels
            channel_axis = extra + channel_axis if fits else None
    else:
        noise = noise[(None,) * max(0, len(layout.axes) - noise.ndim)]
        axes = list(range(noise.ndim)[-len(layout.axes) :])
    own = Job.of(noise, Settings(axes=axes, channel_axis=channel_axis))
    return sample(own, 0 if channel_axis is None else channel).y


def saturation_of(job: Job, channel: int, known: np.ndarray, no_data: list[float]) -> float | None:
    """Return the value at which a channel saturates, given the `known` values of its sample.

    The rest of the channel is searched for larger values, unless it is too large to survey.
    """
    layout, dtype = job.layout, job.image.dtype
    values, counts = np.unique(known, return_counts=True)
    found, pixels = saturation.find(values, counts), math.prod(layout.shape)
    if found is not None or pixels <= PIXELS[len(layout.axes)] * layout.channels:
        return found
    if pixels > _SURVEYED:
        return float(np.iinfo(dtype).max) if dtype.kind in "iu" else None
    least, largest = values[-1 - MIN_SAMPLES :][0], [np.empty(0)]
    # Dask cuts its own pieces.
    for slab in [()] if checks.is_dask(job.image) else slabs(layout.shape):
        index = [*slab, *[slice(None)] * (len(layout.shape) - len(slab))]
        if (axis := layout.channel_axis) is not None:
            if channel not in range(layout.channels)[index[axis]]:
                continue
            index[axis] = slice(channel, channel + 1)
        piece = job.image[tuple(index)]
        above = checks.on_host(piece[piece >= least])
        largest.append(above[np.isfinite(above) & ~np.isin(above, no_data)])
    return saturation.find(*np.unique(np.concatenate(largest), return_counts=True))


def sampled_regions(job: Job, channel: int) -> list[Region]:
    """Where the sample's tiles are. Unless they cover the channel, the busiest comes first."""
    layout, sides = job.layout, _tile_sides(job.layout)
    most, budget = PIXELS[len(layout.axes)], _TILES[len(layout.axes)]
    if math.prod(layout.shape) // layout.channels <= 1.1 * most:
        return _places(layout, channel)
    places: list[Region] = []
    spreads = np.zeros(0)
    if math.prod(layout.shape) > _SURVEYED:
        places = _places(layout, channel)
        spreads = np.array([_spread(tile) for tile in _read(job.image, places, layout)])
    if not spreads.any():
        places, spreads = _survey(job, sides, channel)
    # The busiest tiles, and then some of every kind down to the flattest that is not constant.
    order = np.argsort(-spreads, kind="stable")[: max(1, np.count_nonzero(spreads))]
    budget = min(max(budget, most // math.prod(sides)), _MOST_TILES)
    others = order[_BUSIEST:]
    ranks = (np.arange(budget - _BUSIEST) + 0.5) / (budget - _BUSIEST) * len(others)
    picked = [*order[:_BUSIEST], *others[np.unique(ranks.astype(int))[: len(others)]]]
    return [places[n] for n in picked]


def crops_of(array: Array, layout: Layout, channel: int) -> list[np.ndarray]:
    """Tiles from all over an array that broadcasts to the image."""
    return _read(array, _places(layout, channel), layout)


def _places(layout: Layout, channel: int) -> list[Region]:
    """Return every part of a small channel, or else tiles that are spread evenly over it."""
    shape = [1 if axis == layout.channel_axis else n for axis, n in enumerate(layout.shape)]
    sides = [size if axis in layout.axes else 1 for axis, size in enumerate(shape)]
    count = math.prod(shape) // math.prod(sides)
    if math.prod(shape) <= 1.1 * PIXELS[len(layout.axes)] and count <= _MOST_TILES:
        corners = list(np.ndindex(*(n - side + 1 for n, side in zip(shape, sides, strict=True))))
    else:
        sides = _tile_sides(layout)
        # A tile may hang over an edge and is then pushed in, so that edges get their share.
        middles = scipy.stats.qmc.Halton(len(shape), seed=0).random(MIN_SAMPLES) * shape
        pushed = np.clip(middles - np.divide(sides, 2), 0, np.subtract(shape, sides))
        corners = list(map(tuple, pushed.round().astype(int).tolist()))
    places = []
    for corner in dict.fromkeys(corners):
        starts = [channel if axis == layout.channel_axis else at for axis, at in enumerate(corner)]
        places.append(tuple(slice(at, at + side) for at, side in zip(starts, sides, strict=True)))
    return places


def _survey(job: Job, sides: list[int], channel: int) -> tuple[list[Region], np.ndarray]:
    """Return a grid of tiles over a channel, and the spread of each in a subset of its pixels."""
    image, layout = job.image, job.layout
    sizes = [1 if axis == layout.channel_axis else size for axis, size in enumerate(layout.shape)]
    first = [channel if axis == layout.channel_axis else 0 for axis in range(len(sizes))]
    steps = [1] * len(sizes)
    while (
        math.prod(counts := [-(-n // step) for n, step in zip(sizes, steps, strict=True)]) > _SURVEY
    ):
        axis = int(np.argmax(counts))
        steps[axis] += 1 + steps[axis] // 8
    index = [slice(at, at + n, step) for at, n, step in zip(first, sizes, steps, strict=True)]
    long = int(np.argmax(np.array(sizes) > 1))
    stride = steps[long] * max(1, SLAB_PIXELS * sizes[long] // (math.prod(sizes) * steps[long]))
    pieces = []
    for at in range(0, sizes[long], sizes[long] if checks.is_dask(image) else stride):
        end = sizes[long] if checks.is_dask(image) else min(at + stride, sizes[long])
        index[long] = slice(at, end, steps[long])
        pieces.append(checks.on_host(image[tuple(index)]).astype(np.float64))
        checkpoint()
    values = np.concatenate(pieces, long)

    # Each tile that holds a surveyed pixel, along each axis: its start, and its first such pixel.
    grids = [
        np.unique(np.arange(count) * step // side * side, return_index=True)
        for count, step, side in zip(counts, steps, sides, strict=True)
    ]
    known = np.isfinite(values)
    highest, lowest = np.where(known, values, -np.inf), np.where(known, values, np.inf)
    for axis, (_, firsts) in enumerate(grids):
        highest = np.maximum.reduceat(highest, firsts, axis)
        lowest = np.minimum.reduceat(lowest, firsts, axis)
    cuts = [
        [
            slice(at + min(start, size - side), at + min(start + side, size))
            for start in starts.tolist()
        ]
        for (starts, _), at, size, side in zip(grids, first, sizes, sides, strict=True)
    ]
    return list(itertools.product(*cuts)), np.where(highest > lowest, highest - lowest, 0).ravel()


def _tile_sides(layout: Layout) -> list[int]:
    """Trim a part's longest side until it is as small as a tile must be, but keep its rows long."""
    sides = [size if axis in layout.axes else 1 for axis, size in enumerate(layout.shape)]
    least = [_ROW if axis == layout.axes[-1] else 1 for axis in range(len(sides))]
    while math.prod(sides) > PIXELS[len(layout.axes)] / _TILES[len(layout.axes)]:
        axis = max(range(len(sides)), key=lambda n: sides[n] * (sides[n] > least[n]))
        sides[axis] = max(least[axis], sides[axis] - max(1, sides[axis] // 8))
    return sides


def _read(array: Array, places: list[Region], layout: Layout) -> list[np.ndarray]:
    pieces = [crop(array, place) for place in places]
    if checks.is_dask(array):
        import dask

        pieces = dask.compute(*pieces)
    shape = tuple(cut.stop - cut.start for cut in places[0])
    checkpoint()
    return [
        np.broadcast_to(checks.on_host(piece), shape).squeeze(layout.batch_axes).astype(np.float64)
        for piece in pieces
    ]


def _spread(tile: np.ndarray) -> float:
    """The range of the values, which even a single spot widens."""
    values = tile[np.isfinite(tile)]
    return float(np.ptp(values)) if values.size else 0.0


def _joined(tiles: list[np.ndarray], gap: float) -> np.ndarray:
    between = np.full((1, *tiles[0].shape[1:]), gap)
    return np.concatenate([piece for tile in tiles for piece in (between, tile)][1:])
