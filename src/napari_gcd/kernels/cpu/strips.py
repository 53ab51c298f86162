"""Between an image and the lanes in which its blocks are transformed.

The lanes of a short pack hold blocks that lie eight columns apart, so transposing 64 pixels of a
row gives eight elements of each. The rows under a row of blocks are first staged as strips.
"""

from typing import NamedTuple

import numpy as np

from napari_gcd.kernels.cpu import fft
from napari_gcd.kernels.cpu.compiler import inline
from napari_gcd.kernels.cpu.simd import SHORT_LANES, Pack, load_short, store, transpose
from napari_gcd.model.wiener import Triple, WienerPass


class Scratch(NamedTuple):
    y: np.ndarray
    """A strip of each row under a row of blocks, as are the next two."""
    pilot: np.ndarray
    removed: np.ndarray
    spectra: np.ndarray
    halves: np.ndarray
    """For one frequency of each pair: the noisy block's coefficient, and the pilot's power."""
    power: np.ndarray
    lanes: np.ndarray


@inline
def mirrored(at: int, size: int) -> int:
    if 0 <= at < size:
        return at
    at %= 2 * size
    return min(at, 2 * size - 1 - at)


@inline
def row_start(shape: Triple, corner: tuple[int, int], a: int, b: int) -> int:
    z, y = mirrored(corner[0] + a, shape[0]), mirrored(corner[1] + b, shape[1])
    return (z * shape[1] + y) * shape[2]


@inline
def stage(
    spec: WienerPass,
    shape: Triple,
    corner: tuple[int, int],
    start: int,
    y: np.ndarray,
    pilot: np.ndarray,
    scratch: Scratch,
    length: int,
) -> None:
    """Copy `length` columns from `start` on, under the window along z and y."""
    offset, lo, hi = (
        y.dtype.type(spec.variance.offset),
        max(0, -start),
        min(length, shape[2] - start),
    )
    reach = min(length, hi + spec.sides[2])  # no block that counts goes further
    for line in range(spec.sides[0] * spec.sides[1]):
        a, b = divmod(line, spec.sides[1])
        base, to = row_start(shape, corner, a, b), line * length
        factor = y.dtype.type(spec.windows[0, a] * spec.windows[1, b] / spec.variance.unit)
        for source, target in ((y, scratch.y), (pilot, scratch.pilot)):
            for n in range(lo, hi):
                target[np.uint64(to + n)] = (source[np.uint64(base + start + n)] - offset) * factor
            for outside in range(lo + reach - hi):
                n = outside if outside < lo else outside - lo + hi
                target[to + n] = (source[base + mirrored(start + n, shape[2])] - offset) * factor
        for n in range(length):
            scratch.removed[np.uint64(to + n)] = 0


@inline
def _eight(array: np.ndarray, at: int, step: int) -> tuple[Pack, ...]:
    """The transposition of eight packs that lie `step` apart."""
    load = load_short
    return transpose(
        (
            load(array, at),
            load(array, at + step),
            load(array, at + 2 * step),
            load(array, at + 3 * step),
            load(array, at + 4 * step),
            load(array, at + 5 * step),
            load(array, at + 6 * step),
            load(array, at + 7 * step),
        )
    )


@inline
def take_blocks(spec: WienerPass, scratch: Scratch, length: int, at: int) -> None:
    width, lines = spec.sides[2], spec.sides[0] * spec.sides[1]
    for part, strip in enumerate((scratch.y, scratch.pilot)):
        for group in range(0, width, SHORT_LANES):
            for line in range(lines):
                packs, base = (
                    _eight(strip, line * length + at + group, SHORT_LANES),
                    spec.order[np.uint64(line * width)],
                )
                for n in range(SHORT_LANES):
                    column = np.uint64((group + n) & (width - 1))
                    element = base + (n & -width) * lines + spec.order[column]
                    store(
                        scratch.spectra,
                        (2 * element + part) * SHORT_LANES,
                        spec.windows[2, column] * packs[n],
                    )


@inline
def add_blocks(spec: WienerPass, scratch: Scratch, length: int, at: int) -> None:
    width, lines, z = spec.sides[2], spec.sides[0] * spec.sides[1], scratch.spectra
    for group in range(0, width, SHORT_LANES):
        for n in range(SHORT_LANES):
            scratch.lanes[n] = spec.windows[2, (group + n) & (width - 1)]
        taps = load_short(scratch.lanes, 0)
        for line in range(lines):
            first = line * width + group
            packs = transpose(
                (
                    _real(z, first, 0, width, lines),
                    _real(z, first, 1, width, lines),
                    _real(z, first, 2, width, lines),
                    _real(z, first, 3, width, lines),
                    _real(z, first, 4, width, lines),
                    _real(z, first, 5, width, lines),
                    _real(z, first, 6, width, lines),
                    _real(z, first, 7, width, lines),
                )
            )
            for lane in range(SHORT_LANES):
                to = line * length + at + group + lane * SHORT_LANES
                store(scratch.removed, to, load_short(scratch.removed, to) + taps * packs[lane])


@inline
def _real(z: np.ndarray, first: int, n: int, width: int, lines: int) -> Pack:
    return fft.get(z, first + (n & -width) * lines + (n & (width - 1)))[0]


@inline
def unstage(
    spec: WienerPass,
    shape: Triple,
    corner: tuple[int, int],
    start: int,
    removed: np.ndarray,
    length: int,
    out: np.ndarray,
) -> None:
    """Add what was removed to the pixels of `out` that lie within the image."""
    for line in range(spec.sides[0] * spec.sides[1]):
        a, b = divmod(line, spec.sides[1])
        if 0 <= corner[0] + a < shape[0] and 0 <= corner[1] + b < shape[1]:
            base, factor = (
                row_start(shape, corner, a, b) + start,
                spec.windows[0, a] * spec.windows[1, b],
            )
            for n in range(max(0, -start), min(length, shape[2] - start)):
                out[np.uint64(base + n)] += factor * removed[np.uint64(line * length + n)]
