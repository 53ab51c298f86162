"""Wavefront scheduling: several sweeps fused into one traversal of an image, on several threads.

A sweep visits rows in the order of their parities (pz, py): (0, 0), (0, 1), (1, 0), (1, 1). A visit
depends only on earlier visits at most one row and one plane away. So the next sweep can follow a
few planes behind, while those planes are still in the cache, and the result equals that of one
sweep after another. A level is half a sweep: its even planes, or its odd planes.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from napari_gcd.kernels.cpu import threads
from napari_gcd.kernels.jit import (
    Index,
    loop,
    maximum,
    minimum,
    when,
)

_CACHE_BYTES = 2**23
"""The bytes of CPU cache that the rows under a thread's wavefront should fit in."""
_MAX_FUSED_SWEEPS = 16
"""The most sweeps in one wavefront."""
_MIN_STRIP_ROWS = 16
"""The fewest rows in a strip. Each sweep shifts a strip by four rows, so a thinner strip would
reuse little of the cache."""


class PlaneRange(NamedTuple):
    """The planes from `lo` to `hi`, a range whose ends move inwards by `slope` at each level.

    Drawn against the level, a piece is a shrinking trapezoid (slope 1), a growing triangle (slope
    -1), or the whole image (slope 0).
    """

    lo: Index
    hi: Index
    slope: Index
    strip: Index
    """How many rows of each plane are taken through all the levels at a time. It is even."""


def visit_rows(
    shape: tuple[Index, ...], piece: PlaneRange, sweeps: Index
) -> Iterator[tuple[Index, ...]]:
    """Within a kernel, loop in wavefront order over the (sweep, z, y) of each row of `piece`."""
    depth, height, _ = shape
    levels = 2 * sweeps
    for strip_start in loop(0, height + 2 * levels, piece.strip):
        for front in loop(piece.lo - piece.lo % 2, piece.hi + 2 * levels, 2):
            for level in loop(levels):
                z, inset, first_row = front - level, piece.slope * level, strip_start - 2 * level
                in_piece = (z >= maximum(piece.lo + inset, 0)) & (
                    z < minimum(piece.hi - inset, depth)
                )
                with when(in_piece):
                    for n in loop(
                        maximum(first_row, 0), minimum(first_row + piece.strip, height + 2)
                    ):
                        # The order 0, -1, 2, 1, ... puts an odd row after both its neighbours.
                        y = n - 2 * (n % 2)
                        with when((y >= 0) & (y < height)):
                            yield level // 2, z, y


def run_sweeps(
    sweep: Callable[[PlaneRange, np.ndarray], Any],
    factors: Sequence[float],
    shape: tuple[int, ...],
    row_bytes: int,
    work: int,
) -> None:
    """Make one sweep of the image for each of `factors`, fusing as many sweeps as the cache allows.

    ``sweep(piece, fused_factors)`` must make one sweep of `piece` for each of `fused_factors`. A
    factor is a sweep's parameter, such as its relaxation or momentum. `row_bytes` is the memory of
    one row in all the arrays together, and `work` is the pixel-neighbour pairs of one sweep.
    """
    depth, height, _ = shape
    cached_rows = _CACHE_BYTES // row_bytes
    max_fused_for_depth = max(1, depth // (4 * threads.thread_count(work * len(factors))))
    fused = min(
        _MAX_FUSED_SWEEPS,
        max_fused_for_depth,
        max(1, cached_rows // (2 * min(height, 2 * _MIN_STRIP_ROWS)) - 1),
    )
    for fused_factors in np.array_split(np.array(factors, np.float64), -(-len(factors) // fused)):
        levels, thread_count = (
            2 * len(fused_factors),
            threads.thread_count(work * len(fused_factors)),
        )
        strip = max(_MIN_STRIP_ROWS, cached_rows // (levels + 2) // 2 * 2)
        strip = strip if strip < height else 2 * (height + levels)
        piece_count = min(
            thread_count * threads.round_count(work * len(fused_factors)), depth // (2 * levels)
        )
        for batch in _schedule_batches(depth, piece_count, strip, thread_count):
            threads.run_parallel(
                _sweep_pieces, [(sweep, pieces, fused_factors) for pieces in batch]
            )


def _schedule_batches(
    depth: int, piece_count: int, strip: int, thread_count: int
) -> Iterator[list[list[PlaneRange]]]:
    """Yield batches to run one after another. A batch has a list of pieces for each thread.

    The trapezoids, which are independent of each other, come first, and then the triangles between
    them. One thread takes both half triangles at the ends of the image, so that the loads are even.
    """
    if piece_count < 2:
        yield [[PlaneRange(0, depth, 0, strip)]]
        return
    boundaries = [depth * n // piece_count for n in range(piece_count + 1)]
    trapezoids = [[PlaneRange(lo, hi, 1, strip)] for lo, hi in itertools.pairwise(boundaries)]
    first, *inner, last = (PlaneRange(z, z, -1, strip) for z in boundaries)
    for assignments in (trapezoids, [[first, last], *([piece] for piece in inner)]):
        yield from (
            assignments[at : at + thread_count] for at in range(0, piece_count, thread_count)
        )


def _sweep_pieces(sweep: Callable[..., Any], pieces: list[PlaneRange], factors: np.ndarray) -> None:
    for piece in pieces:
        sweep(piece, factors)
