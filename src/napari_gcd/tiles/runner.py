"""Solving blocks straight into an array: one after another here, or on a Dask cluster."""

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
"""Takes the result for a region of the image. On a cluster it is called on the workers."""


class Report(NamedTuple):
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
    image: Array, settings: Settings, blocks: Iterable[Tile], sink: Sink, client: Any = None
) -> Iterator[Report]:
    """Yield a report as each block is done. With a `client`, each worker reads `image` itself."""
    if client is None:
        for block in blocks:
            checkpoint()
            yield _task(image, crop_settings(settings, block.outer), block, sink)
        return
    from distributed import as_completed

    futures = [
        client.submit(_task, image, crop_settings(settings, b.outer), b, sink, pure=False)
        for b in blocks
    ]
    try:
        for future in as_completed(futures, loop=client.loop):
            yield future.result()
    finally:
        client.cancel(futures)


def _task(image: Array, settings: Settings, block: Tile, sink: Sink) -> Report:
    # In a worker, a plain `compute` would hand these back to the cluster, and wait for itself.
    lazy = {name: a for name in PER_PIXEL if checks.is_dask(a := getattr(settings, name))}
    settings = settings.replace(
        **{name: a.compute(scheduler="threads") for name, a in lazy.items()}
    )
    pixels, cut = checks.on_host(image[block.outer]), block.core != block.outer
    result, outcome = solve_tile(pixels, settings, block.outer, block.core, cut=cut)
    sink(block.core, result[block.inner])
    return Report.of(block, outcome)
