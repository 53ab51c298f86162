"""Between an image and the lanes in which its blocks are transformed.

The lanes of a short pack hold blocks that lie eight columns apart, so transposing 64 pixels of a
row gives eight elements of each. The rows under a row of blocks are first staged as strips.
"""

from collections.abc import Iterator
from typing import NamedTuple

from napari_gcd.kernels.cpu.borders import mirrored, outside
from napari_gcd.kernels.cpu.wiener import fft
from napari_gcd.kernels.jit import (
    LANES,
    SHORT_LANES,
    Buffer,
    Index,
    Real,
    cast,
    full_like,
    load,
    loop,
    masked_load,
    masked_store,
    maximum,
    minimum,
    store,
    transpose,
    when,
)
from napari_gcd.model.checks import Array
from napari_gcd.model.wiener import LONGEST_SIDE, WienerPass


class Scratch(NamedTuple):
    y: Array
    """A strip of each row under a row of blocks, as are the next two."""
    pilot: Array
    removed: Array
    spectra: Array
    halves: Array
    """For one frequency of each pair: the noisy block's coefficient, and the pilot's power."""
    power: Array
    lanes: Array


class Strip(NamedTuple):
    """`length` columns from `start` on, under the blocks at `corner` along z and y."""

    shape: tuple[Index, ...]
    corner: tuple[Index, Index]
    start: Index
    length: Index

    def row_start(self, a: Index, b: Index) -> Index:
        z = mirrored(self.corner[0] + a, self.shape[0])
        return (z * self.shape[1] + mirrored(self.corner[1] + b, self.shape[1])) * self.shape[2]

    def inside(self) -> tuple[Index, Index]:
        """The range of its columns that lie within the image."""
        return maximum(-self.start, 0), minimum(self.length, self.shape[2] - self.start)


def window(spec: WienerPass, axis: int, n: Index) -> Real:
    return spec.windows[axis * LONGEST_SIDE + n]


def _lines(spec: WienerPass) -> Iterator[tuple[Index, Index, Index, Real]]:
    """A loop over the rows of a block: each one's number, its place, and the window there."""
    for a in loop(spec.sides[0]):
        for b in loop(spec.sides[1]):
            yield a * spec.sides[1] + b, a, b, window(spec, 0, a) * window(spec, 1, b)


def stage(spec: WienerPass, strip: Strip, y: Buffer, pilot: Buffer, scratch: Scratch) -> None:
    """Copy the strips of both images, under the window along z and y."""
    offset, (lo, hi) = cast(spec.variance.offset, y.code), strip.inside()
    reach = minimum(strip.length, hi + spec.sides[2])  # no block that counts goes further
    for line, a, b, taper in _lines(spec):
        base, to = strip.row_start(a, b), line * strip.length
        factor = cast(taper / spec.variance.unit, y.code)
        for source, target in ((y, scratch.y), (pilot, scratch.pilot)):
            pixels = source.after(base)
            for n in loop(lo, hi, LANES):
                values = masked_load(pixels, strip.start + n, strip.start + hi)
                masked_store(target, to + n, to + hi, (values - offset) * factor)
            for n in outside(lo, hi, reach):
                pixel = pixels[mirrored(strip.start + n, strip.shape[2])]
                target[to + n] = (pixel - offset) * factor
    for n in loop(0, spec.sides[0] * spec.sides[1] * strip.length, LANES):
        store(scratch.removed, n, full_like(scratch.removed, 0))


def _element(spec: WienerPass, n: int) -> Index:
    """Blocks narrower than a short pack come several to a lane: where column `n` finds its own."""
    return (n & -spec.sides[2]) * spec.sides[0] * spec.sides[1]


def take_patches(spec: WienerPass, scratch: Scratch, length: Index, at: Index) -> None:
    width, lines = spec.sides[2], spec.sides[0] * spec.sides[1]
    for group in loop(0, width, SHORT_LANES):
        columns = [(group + n) & (width - 1) for n in range(SHORT_LANES)]
        places = [_element(spec, n) + spec.order[column] for n, column in enumerate(columns)]
        for line in loop(lines):
            first, base = line * length + at + group, spec.order[line * width]
            for part, strip in enumerate((scratch.y, scratch.pilot)):
                rows = [
                    load(strip, first + n * SHORT_LANES, SHORT_LANES) for n in range(SHORT_LANES)
                ]
                for pack, place, column in zip(transpose(rows), places, columns, strict=True):
                    to = (2 * (base + place) + part) * SHORT_LANES
                    store(scratch.spectra, to, window(spec, 2, column) * pack)


def add_patches(spec: WienerPass, scratch: Scratch, length: Index, at: Index) -> None:
    width, lines = spec.sides[2], spec.sides[0] * spec.sides[1]
    places = [_element(spec, n) + (n & (width - 1)) for n in range(SHORT_LANES)]
    for group in loop(0, width, SHORT_LANES):
        taps = load(spec.windows, 2 * LONGEST_SIDE + group, SHORT_LANES)  # a short one repeats
        for line in loop(lines):
            reals = [fft.get(scratch.spectra, line * width + group + place)[0] for place in places]
            for lane, pack in enumerate(transpose(reals)):
                to = line * length + at + group + lane * SHORT_LANES
                store(scratch.removed, to, load(scratch.removed, to, SHORT_LANES) + taps * pack)


def unstage(spec: WienerPass, strip: Strip, removed: Buffer, out: Buffer) -> None:
    """Add what was removed to the pixels of `out` that lie within the image."""
    lo, hi = strip.inside()
    for line, a, b, taper in _lines(spec):
        z, y = strip.corner[0] + a, strip.corner[1] + b
        with when((z >= 0) & (z < strip.shape[0]) & (y >= 0) & (y < strip.shape[1])):
            pixels = out.after(strip.row_start(a, b) + strip.start)
            for n in loop(lo, hi, LANES):
                share = taper * load(removed, line * strip.length + n)
                masked_store(pixels, n, hi, masked_load(pixels, n, hi) + share)
