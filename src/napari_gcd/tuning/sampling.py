"""A small, repeatable sample of an image of any size: tiles, joined into one mosaic."""

import math
from typing import NamedTuple

import numpy as np

from napari_gcd.kernels.interruption import checkpoint
from napari_gcd.model import checks
from napari_gcd.model.checks import Array
from napari_gcd.model.job import Job
from napari_gcd.model.layout import Layout
from napari_gcd.model.regions import Region, crop

_TILES = 12
_CANDIDATES = 36
_PIXELS = {1: 2**16, 2: 2**18, 3: 3 * 2**16}
"""The size of a sample, by the number of smoothed axes."""
_ROW = 64
"""The kernels take as long over a shorter row as over one of this many pixels."""
_STRIDES = (0.7548776662, 0.5698402910, 0.4142135624, 0.3027756377, 0.2360679775)
"""Unrelated irrational steps, which spread the tiles evenly along every axis."""


class Sample(NamedTuple):
    """Arrays on the smoothed axes. Along the first, a layer of NaN in `y` parts the tiles."""

    y: np.ndarray
    weights: np.ndarray | None
    kappa: np.ndarray | None


def sample(job: Job, channel: int) -> Sample:
    image, settings, layout = job
    places = _places(layout, channel)
    tiles = _read(image, places, layout)
    if len(tiles) > _TILES and sum(tile.size for tile in tiles) > 2 * _PIXELS[len(layout.axes)]:
        # Take tiles from the busiest to the flattest, so that a small subject is not missed.
        spreads = np.array([_spread(tile) for tile in tiles])
        order = np.argsort(-spreads, kind="stable")[: max(1, np.count_nonzero(spreads))]
        kept = order[:: -(-len(order) // _TILES)]
        tiles, places = [tiles[n] for n in kept], [places[n] for n in kept]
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
    return Sample(y, weights, kappa)


def tiles_of(array: Array, layout: Layout, channel: int) -> list[np.ndarray]:
    """Tiles from all over an array that broadcasts to the image."""
    return _read(array, _places(layout, channel), layout)


def _places(layout: Layout, channel: int) -> list[Region]:
    shape, budget = list(layout.shape), _PIXELS[len(layout.axes)]
    if layout.channel_axis is not None:
        shape[layout.channel_axis] = 1
    sides = [size if axis in layout.axes else 1 for axis, size in enumerate(shape)]
    count = math.prod(shape) // math.prod(sides)
    if math.prod(shape) <= 1.1 * budget and count <= _CANDIDATES:
        corners = list(np.ndindex(*(n - side + 1 for n, side in zip(shape, sides, strict=True))))
    else:
        _shrink(sides, budget / _TILES, layout.axes[-1])
        corners = [_corner(n, shape, sides) for n in range(_CANDIDATES)]
    places = []
    for corner in dict.fromkeys(corners):
        starts = [channel if axis == layout.channel_axis else at for axis, at in enumerate(corner)]
        places.append(tuple(slice(at, at + side) for at, side in zip(starts, sides, strict=True)))
    return places


def _shrink(sides: list[int], pixels: float, row: int) -> None:
    """Trim the longest of `sides` until a tile has so many pixels, but keep its rows long."""
    least = [_ROW if axis == row else 1 for axis in range(len(sides))]
    while math.prod(sides) > pixels:
        axis = max(range(len(sides)), key=lambda n: sides[n] * (sides[n] > least[n]))
        sides[axis] = max(least[axis], sides[axis] - max(1, sides[axis] // 8))


def _corner(n: int, shape: list[int], sides: list[int]) -> tuple[int, ...]:
    """A tile may hang over an edge and is then pushed in, so that edges get their share."""
    corner = []
    for k, (size, side) in enumerate(zip(shape[::-1], sides[::-1], strict=True)):
        middle = (0.5 + n * _STRIDES[k % 5] + k // 5 * n * n / 37) % 1 * size
        corner.append(int(np.clip(middle - side // 2, 0, size - side)))
    return tuple(corner[::-1])


def _read(array: Array, places: list[Region], layout: Layout) -> list[np.ndarray]:
    pieces = [crop(array, place) for place in places]
    if checks.is_dask(array):
        import dask

        pieces = dask.compute(*pieces)
    shape = tuple(cut.stop - cut.start for cut in places[0])
    checkpoint()
    return [
        np.broadcast_to(checks.on_host(piece), shape).squeeze(layout.others).astype(np.float64)
        for piece in pieces
    ]


def _spread(tile: np.ndarray) -> float:
    values = tile[np.isfinite(tile)]
    return float(np.mean(np.abs(values - values.mean()))) if values.size and np.ptp(values) else 0.0


def _joined(tiles: list[np.ndarray], gap: float) -> np.ndarray:
    between = np.full((1, *tiles[0].shape[1:]), gap)
    return np.concatenate([piece for tile in tiles for piece in (between, tile)][1:])
