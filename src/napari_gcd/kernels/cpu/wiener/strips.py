"""Copying between an image and the SIMD lanes in which its patches are transformed.

The lanes of a short vector hold patches that lie eight columns apart, so transposing 64 pixels of a
row gives eight elements of each patch. The image rows under a row of patches are first copied to
strips, which are contiguous buffers that fit in the cache.
"""

from collections.abc import Iterator
from typing import NamedTuple

from napari_gcd.kernels.cpu.borders import loop_outside, mirror_index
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
from napari_gcd.model.wiener import MAX_PATCH_SIDE, WienerPass


class Scratch(NamedTuple):
    """One thread's work arrays."""

    y: Array
    """A strip of the noisy image for each image row under a row of patches."""
    pilot: Array
    """The matching strips of the pilot."""
    removed: Array
    """The matching strips of the weighted sum of the noise that the patches remove."""
    spectra: Array
    half_spectrum: Array
    """For one frequency of each pair (k, -k): the noisy patch's coefficient, and the pilot's power,
    which is later replaced by the fraction to remove."""
    power: Array
    """The noisy patch's power at each frequency, relative to the noise's."""
    per_lane: Array
    """One vector, through which single lanes are read and written."""


class Strip(NamedTuple):
    """`length` columns from `start` on, under the patches whose first (z, y) is `corner`."""

    shape: tuple[Index, ...]
    corner: tuple[Index, Index]
    start: Index
    length: Index

    def row_start(self, a: Index, b: Index) -> Index:
        """Return the index of the image row at (a, b) from `corner`, mirrored at the borders."""
        z = mirror_index(self.corner[0] + a, self.shape[0])
        return (z * self.shape[1] + mirror_index(self.corner[1] + b, self.shape[1])) * self.shape[2]

    def inside(self) -> tuple[Index, Index]:
        """Return the range of the strip's columns that lie within the image."""
        return maximum(-self.start, 0), minimum(self.length, self.shape[2] - self.start)


def window(spec: WienerPass, axis: int, n: Index) -> Real:
    return spec.windows[axis * MAX_PATCH_SIDE + n]


def _patch_rows(spec: WienerPass) -> Iterator[tuple[Index, Index, Index, Real]]:
    """Loop over a patch's rows, yielding the row's number, its z and y, and the window there."""
    for a in loop(spec.sides[0]):
        for b in loop(spec.sides[1]):
            yield a * spec.sides[1] + b, a, b, window(spec, 0, a) * window(spec, 1, b)


def load_strips(spec: WienerPass, strip: Strip, y: Buffer, pilot: Buffer, scratch: Scratch) -> None:
    """Copy the strips of `y` and `pilot` to `scratch`, in units of the noise and tapered by the
    window along z and y. Clear `scratch.removed`."""
    offset, (lo, hi) = cast(spec.variance.offset, y.code), strip.inside()
    # No patch that overlaps the image reaches beyond `end`.
    end = minimum(strip.length, hi + spec.sides[2])
    for line, a, b, taper in _patch_rows(spec):
        base, target_at = strip.row_start(a, b), line * strip.length
        factor = cast(taper / spec.variance.unit, y.code)
        for source, target in ((y, scratch.y), (pilot, scratch.pilot)):
            pixels = source.view_from(base)
            for n in loop(lo, hi, LANES):
                values = masked_load(pixels, strip.start + n, strip.start + hi)
                masked_store(target, target_at + n, target_at + hi, (values - offset) * factor)
            for n in loop_outside(lo, hi, end):
                pixel = pixels[mirror_index(strip.start + n, strip.shape[2])]
                target[target_at + n] = (pixel - offset) * factor
    for n in loop(0, spec.sides[0] * spec.sides[1] * strip.length, LANES):
        store(scratch.removed, n, full_like(scratch.removed, 0))


def _patch_offset(spec: WienerPass, n: int) -> Index:
    """Return the first element of the patch that holds column `n` of a lane. The result is 0 unless
    patches are narrower than a short vector, in which case a lane holds several."""
    return (n & -spec.sides[2]) * spec.sides[0] * spec.sides[1]


def take_patches(spec: WienerPass, scratch: Scratch, length: Index, at: Index) -> None:
    """Copy the patches from column `at` on to `scratch.spectra`, tapered along x and in
    bit-reversed order. The noisy patch becomes the real part, and the pilot's the imaginary."""
    width, lines = spec.sides[2], spec.sides[0] * spec.sides[1]
    for group in loop(0, width, SHORT_LANES):
        columns = [(group + n) & (width - 1) for n in range(SHORT_LANES)]
        offsets = [_patch_offset(spec, n) + spec.order[column] for n, column in enumerate(columns)]
        for line in loop(lines):
            first, base = line * length + at + group, spec.order[line * width]
            for component, strip in enumerate((scratch.y, scratch.pilot)):
                rows = [
                    load(strip, first + n * SHORT_LANES, SHORT_LANES) for n in range(SHORT_LANES)
                ]
                for vector, offset, column in zip(transpose(rows), offsets, columns, strict=True):
                    target_at = (2 * (base + offset) + component) * SHORT_LANES
                    store(scratch.spectra, target_at, window(spec, 2, column) * vector)


def add_patches(spec: WienerPass, scratch: Scratch, length: Index, at: Index) -> None:
    """Add the real parts of `scratch.spectra`, tapered along x, to `scratch.removed` at `at`."""
    width, lines = spec.sides[2], spec.sides[0] * spec.sides[1]
    offsets = [_patch_offset(spec, n) + (n & (width - 1)) for n in range(SHORT_LANES)]
    for group in loop(0, width, SHORT_LANES):
        # A window that is shorter than a vector is repeated in `spec.windows`.
        taps = load(spec.windows, 2 * MAX_PATCH_SIDE + group, SHORT_LANES)
        for line in loop(lines):
            reals = [
                fft.load_complex(scratch.spectra, line * width + group + offset)[0]
                for offset in offsets
            ]
            for lane, vector in enumerate(transpose(reals)):
                target_at = line * length + at + group + lane * SHORT_LANES
                store(
                    scratch.removed,
                    target_at,
                    load(scratch.removed, target_at, SHORT_LANES) + taps * vector,
                )


def add_to_image(spec: WienerPass, strip: Strip, removed: Buffer, out: Buffer) -> None:
    """Add the strips of `removed`, tapered along z and y, to `out`, within the image's borders."""
    lo, hi = strip.inside()
    for line, a, b, taper in _patch_rows(spec):
        z, y = strip.corner[0] + a, strip.corner[1] + b
        with when((z >= 0) & (z < strip.shape[0]) & (y >= 0) & (y < strip.shape[1])):
            pixels = out.view_from(strip.row_start(a, b) + strip.start)
            for n in loop(lo, hi, LANES):
                tapered = taper * load(removed, line * strip.length + n)
                masked_store(pixels, n, hi, masked_load(pixels, n, hi) + tapered)
