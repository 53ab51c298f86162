"""The order in which several sweeps pass through an image together, and its share for each thread.

A sweep visits rows by their parities (pz, py): (0, 0), (0, 1), (1, 0), (1, 1). A visit depends
only on earlier ones within one row and one plane. So the next sweep can follow a few planes
behind, while they are still in the cache, and the result is that of one sweep after another.
A level is half a sweep: the even planes, or the odd.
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

_CACHE = 2**23
"""The bytes that the rows under a thread's wavefront should fit in."""
_MOST_FUSED = 16
_LEAST_STRIP = 16  # rows; each sweep moves a strip by four, so a thinner one would reuse little


class Piece(NamedTuple):
    """The planes from `lo` to `hi`, whose ends move in by `slope` at each level."""

    lo: Index
    hi: Index
    slope: Index
    strip: Index
    """How many rows of each plane are taken through all the levels at a time. It is even."""


def visits(shape: tuple[Index, ...], piece: Piece, sweeps: Index) -> Iterator[tuple[Index, ...]]:
    """Within a kernel, a loop over (sweep, z, y)."""
    depth, height, _ = shape
    levels = 2 * sweeps
    for top in loop(0, height + 2 * levels, piece.strip):
        for front in loop(piece.lo - piece.lo % 2, piece.hi + 2 * levels, 2):
            for level in loop(levels):
                z, inset, first = front - level, piece.slope * level, top - 2 * level
                within = (z >= maximum(piece.lo + inset, 0)) & (
                    z < minimum(piece.hi - inset, depth)
                )
                with when(within):
                    for n in loop(maximum(first, 0), minimum(first + piece.strip, height + 2)):
                        y = n - 2 * (n % 2)  # 0, -1, 2, 1, ...: an odd row follows both neighbours
                        with when((y >= 0) & (y < height)):
                            yield level // 2, z, y


def run(
    sweep: Callable[[Piece, np.ndarray], Any],
    factors: Sequence[float],
    shape: tuple[int, ...],
    row_bytes: int,
    work: int,
) -> None:
    """Have ``sweep(piece, some factors)`` make one sweep of `work` for each of `factors`."""
    depth, height, _ = shape
    rows = _CACHE // row_bytes
    room = max(1, depth // (4 * threads.thread_count(work * len(factors))))
    fused = min(_MOST_FUSED, room, max(1, rows // (2 * min(height, 2 * _LEAST_STRIP)) - 1))
    for some in np.array_split(np.array(factors, np.float64), -(-len(factors) // fused)):
        levels, count = 2 * len(some), threads.thread_count(work * len(some))
        strip = max(_LEAST_STRIP, rows // (levels + 2) // 2 * 2)
        strip = strip if strip < height else 2 * (height + levels)
        pieces = min(count * threads.rounds(work * len(some)), depth // (2 * levels))
        for batch in _batches(depth, pieces, strip, count):
            threads.run_parallel(_in_turn, [(sweep, share, some) for share in batch])


def _batches(depth: int, pieces: int, strip: int, count: int) -> Iterator[list[list[Piece]]]:
    """What `count` threads can do at once: first trapezoids that need nothing of each other, then
    the triangles between them. The two halves at the ends go together, so the shares are even."""
    if pieces < 2:
        yield [[Piece(0, depth, 0, strip)]]
        return
    cuts = [depth * n // pieces for n in range(pieces + 1)]
    trapezoids = [[Piece(lo, hi, 1, strip)] for lo, hi in itertools.pairwise(cuts)]
    first, *inner, last = (Piece(cut, cut, -1, strip) for cut in cuts)
    for shares in (trapezoids, [[first, last], *([piece] for piece in inner)]):
        yield from (shares[at : at + count] for at in range(0, pieces, count))


def _in_turn(sweep: Callable[..., Any], pieces: list[Piece], factors: np.ndarray) -> None:
    for piece in pieces:
        sweep(piece, factors)
