"""Measure the speed and memory of group coordinate descent (GCD), in three tables.

- The time of one sweep beside that of one copy of the array, by potential and neighbourhood.
- The time of one sweep per voxel, from 1 to 100 million voxels.
- The peak memory of a solve of a 3301 x 22780 image, with momentum and without.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from common import best_times, camera, extra_memory, noisy, parser, table

from napari_gcd import denoise, iterate

SWEEP_OPTIONS = {"delta": 10, "momentum": False, "tol": 0, "max_iterations": 10**6}


def sweep_and_copy(shape: tuple[int, ...], repeats: int, **options: Any) -> tuple[float, float]:
    """Return the nanoseconds per voxel of one sweep, and of one copy of the array."""
    y = noisy(camera(shape))
    records, destination = iterate(y, 1.0, **SWEEP_OPTIONS, **options), y.copy()
    sweep, copy = best_times(
        lambda: next(records), lambda: np.copyto(destination, y), repeats=repeats
    )
    return 1e9 * sweep / y.size, 1e9 * copy / y.size


def ratio_rows(device: str) -> Iterator[tuple[Any, ...]]:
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


def size_rows(device: str) -> Iterator[tuple[Any, ...]]:
    for neighbors, sides in ((8, (1000, 3162, 10000)), (26, (100, 215, 464))):
        ndim = 2 if neighbors == 8 else 3
        options = {"potential": "fair", "neighbors": neighbors, "device": device}
        yield neighbors, *(f"{sweep_and_copy((n,) * ndim, 12, **options)[0]:.2f}" for n in sides)


def memory_rows() -> Iterator[tuple[Any, ...]]:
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
        ratio_rows(device),
    )
    table(["Fair, neighbours", "1 M voxels, ns each", "10 M", "100 M"], size_rows(device))
    table(["3301 x 22780, momentum", "peak, in images with the input"], memory_rows())
