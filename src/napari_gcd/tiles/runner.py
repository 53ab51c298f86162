"""Solving tiles straight into an array, one after another in this process or on a Dask cluster."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from napari_gcd.model import checks
from napari_gcd.model.checks import Array
from napari_gcd.model.evidence import PixelCounts
from napari_gcd.model.interruption import checkpoint
from napari_gcd.model.layout import crop_settings
from napari_gcd.model.outcome import Outcome
from napari_gcd.model.regions import Region
from napari_gcd.model.settings import PER_PIXEL, Settings
from napari_gcd.tiles.solving import solve_tile
from napari_gcd.tiles.tiling import Tile

Sink = Callable[[Region, Array], Any]
"""A function that stores the result for a region of the image. On a cluster, workers call it."""


class Report(NamedTuple):
    """A summary of one tile's `Outcome`, with the tile's number.

    A resumable store saves it as a JSON list, so the order of the fields must not change.
    """

    number: int
    iterations: int
    converged: bool
    solver: str
    device: str
    notice: str = ""
    pixel_counts: tuple[PixelCounts, ...] = ()
    needs_float64: bool = False

    @classmethod
    def of(cls, tile: Tile, outcome: Outcome) -> "Report":
        return cls(
            tile.number,
            outcome.iterations,
            outcome.converged,
            outcome.settings.solver,
            outcome.device,
            outcome.notice,
            outcome.pixel_counts,
            outcome.needs_float64,
        )


def run(
    image: Array, settings: Settings, tiles: Iterable[Tile], sink: Sink, client: Any = None
) -> Iterator[Report]:
    """Solve the `tiles`, pass the core of each to `sink`, and yield a report as each is done.

    With a Dask `client`, the tiles run on its cluster, and each worker reads from `image` itself.
    """
    if client is None:
        for tile in tiles:
            checkpoint()
            yield _solve_into_sink(image, crop_settings(settings, tile.outer), tile, sink)
        return
    from distributed import as_completed

    futures = [
        client.submit(
            _solve_into_sink, image, crop_settings(settings, tile.outer), tile, sink, pure=False
        )
        for tile in tiles
    ]
    try:
        for future in as_completed(futures, loop=client.loop):
            yield future.result()
    finally:
        client.cancel(futures)


def _solve_into_sink(image: Array, settings: Settings, tile: Tile, sink: Sink) -> Report:
    # Load lazy per-pixel options with local threads. In a worker, a plain `compute` would submit
    # them to the cluster, and the worker could end up waiting for itself.
    lazy_options = {
        name: array for name in PER_PIXEL if checks.is_dask(array := getattr(settings, name))
    }
    settings = settings.replace(
        **{name: array.compute(scheduler="threads") for name, array in lazy_options.items()}
    )
    tile_image, is_partial = checks.on_host(image[tile.outer]), tile.core != tile.outer
    result, outcome = solve_tile(tile_image, settings, tile.outer, tile.core, is_partial=is_partial)
    sink(tile.core, result[tile.inner])
    return Report.of(tile, outcome)
