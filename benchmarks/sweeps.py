"""One GCD sweep against one copy of the array, its time per voxel by size, and its memory."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from common import camera, extra_memory, noisy, parser, race, table

from napari_gcd import denoise, iterate

ONE_SWEEP = {"delta": 10, "momentum": False, "tol": 0, "max_iterations": 10**6}


def sweep_and_copy(shape: tuple[int, ...], repeats: int, **options: Any) -> tuple[float, float]:
    """Nanoseconds per voxel."""
    y = noisy(camera(shape))
    records, spare = iterate(y, 1.0, **ONE_SWEEP, **options), y.copy()
    sweep, copy = race(lambda: next(records), lambda: np.copyto(spare, y), repeats=repeats)
    return 1e9 * sweep / y.size, 1e9 * copy / y.size


def ratios(device: str) -> Iterator[tuple[Any, ...]]:
    for potential, neighbors in [
        ("huber", 4),
        ("huber", 6),
        ("fair", 8),
        ("fair", 26),
        ("qgg", 26),
    ]:
        shape = (4096, 4096) if neighbors in (4, 8) else (256, 256, 256)
        sweep, copy = sweep_and_copy(
            shape, 30, potential=potential, neighbors=neighbors, device=device
        )
        yield potential, neighbors, f"{sweep:.2f}", f"{copy:.2f}", f"{sweep / copy:.1f}"


def sizes(device: str) -> Iterator[tuple[Any, ...]]:
    for neighbors, sides in ((8, (1000, 3162, 10000)), (26, (100, 215, 464))):
        ndim = 2 if neighbors == 8 else 3
        options = {"potential": "fair", "neighbors": neighbors, "device": device}
        yield neighbors, *(f"{sweep_and_copy((n,) * ndim, 12, **options)[0]:.2f}" for n in sides)


def memory() -> Iterator[tuple[Any, ...]]:
    y = noisy(camera((3301, 22780)))
    options = {"potential": "tv", "solver": "gcd", "neighbors": 8, "bounds": (0, 255), "tol": 0}
    for momentum in (False, True):
        options |= {"momentum": momentum, "max_iterations": 3, "device": "cpu"}
        denoise(y[:99, :99], 7, **options)
        yield momentum, f"{1 + extra_memory(lambda: denoise(y, 7, **options)) / y.nbytes:.2f}"  # noqa: B023


if __name__ == "__main__":
    device = parser(__doc__).parse_args().device
    table(
        ["potential", "neighbours", "sweep, ns/voxel", "copy, ns/voxel", "ratio"],
        ratios(device),
    )
    table(["Fair, neighbours", "1 M voxels, ns each", "10 M", "100 M"], sizes(device))
    table(["3301 x 22780, momentum", "peak, in images with the input"], memory())
