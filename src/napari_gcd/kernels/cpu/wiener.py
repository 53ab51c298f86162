"""The Wiener filter on overlapping blocks. `refine.wiener` has its equations.

Each lane of a short pack holds a block. The noisy block is the real part of one transform, and the
pilot's the imaginary part. What is added up is the noise that the blocks remove, which is small, so
float32 serves for any image.
"""

import itertools
import math

import numpy as np

from napari_gcd.kernels.cpu import fft, strips, threads
from napari_gcd.kernels.cpu.compiler import inline, kernel
from napari_gcd.kernels.cpu.restore import variance_at
from napari_gcd.kernels.cpu.rows import frozen
from napari_gcd.kernels.cpu.simd import (
    SHORT_LANES,
    Pack,
    aligned,
    load_short,
    sqrt,
    store,
)
from napari_gcd.kernels.cpu.strips import Scratch
from napari_gcd.model.wiener import EMPTY_BLOCK, Triple, WienerPass

_SPAN = SHORT_LANES**2
_STRIP = 9 * _SPAN  # columns staged at once: enough to stream from memory, and few enough to cache
_WORK = 4  # for each element of a block, in the pixel-neighbour pairs by which threads are shared


def wiener(
    y: np.ndarray, pilot: np.ndarray, scale: np.ndarray | None, spec: WienerPass
) -> np.ndarray:
    out, weights = np.zeros(y.shape, y.dtype), np.empty(spec.counts, np.float32)
    noisy, guide, local = (frozen(array, y.dtype) for array in (y, pilot, scale))
    flat = out.reshape(-1)
    size, lines = math.prod(spec.sides), spec.sides[0] * spec.sides[1]
    index = np.arange(size).reshape(spec.sides)
    minus = np.roll(np.flip(index), 1, (0, 1, 2))
    pairs = np.stack([index[index <= minus], minus[index <= minus]], axis=1).ravel()
    strip = lines * (min(_STRIP, y.shape[2] + 2 * _SPAN) + spec.sides[2] + _SPAN)
    packs = 2 * lines * max(SHORT_LANES, spec.sides[2]), 3 * len(pairs) // 2, size, 1
    lengths = [strip] * 3 + [count * SHORT_LANES for count in packs]

    spare: list[Scratch] = []

    def run(first: int, last: int, rows: np.ndarray) -> None:
        try:
            scratch = spare.pop()
        except IndexError:
            scratch = Scratch(*(aligned(length, np.dtype(np.float32)) for length in lengths))
        _filter_rows(
            rows[first:last], spec, pairs, y.shape, noisy, guide, local, flat, weights, scratch
        )
        spare.append(scratch)

    # Only rows of blocks that do not overlap run at once, so the sums have one order.
    along_z, along_y = (spec.sides[axis] // spec.strides[axis] for axis in (0, 1))
    numbers = np.arange(spec.counts[0] * spec.counts[1]).reshape(spec.counts[:2])
    for z, row in itertools.product(range(along_z), range(along_y)):
        if (rows := numbers[z::along_z, row::along_y].flatten()).size:
            threads.split(run, rows.size, _WORK * rows.size * spec.counts[2] * size, rows)

    def finish(first: int, last: int) -> None:
        sums = np.empty(spec.counts[2], np.float32), np.empty(y.shape[2], np.float32)
        _subtract(first, last, spec, y.shape, noisy, flat, weights, *sums)

    threads.split(finish, y.size // y.shape[2], y.size)
    return out


@kernel
def _filter_rows(
    rows: np.ndarray,
    spec: WienerPass,
    pairs: np.ndarray,
    shape: Triple,
    y: np.ndarray,
    pilot: np.ndarray,
    scale: np.ndarray,
    out: np.ndarray,
    weights: np.ndarray,
    scratch: Scratch,
) -> None:
    depth, height, width = spec.sides
    size, stride, z = depth * height * width, spec.strides[2], scratch.spectra
    # Blocks narrower than eight columns come several to a lane.
    batch, last = max(1, SHORT_LANES // width), (spec.counts[2] - 1) * stride
    for row in rows:
        jz, jy = divmod(row, spec.counts[1])
        corner = spec.starts[0] + jz * spec.strides[0], spec.starts[1] + jy * spec.strides[1]
        middle = strips.row_start(shape, corner, depth // 2, height // 2)
        for first in range(0, last + 1, _STRIP):
            covered, start = (
                min(_STRIP, (last - first) // _SPAN * _SPAN + _SPAN),
                spec.starts[2] + first,
            )
            length = covered + width + SHORT_LANES
            strips.stage(spec, shape, corner, start, y, pilot, scratch, length)
            for at in range(0, min(covered, last - first + 1), stride):
                if at % _SPAN >= min(width, SHORT_LANES):
                    continue
                strips.take_blocks(spec, scratch, length, at)
                fft.transform(z, batch * size, spec.sides, spec.twiddles, False)
                for n in range(batch):
                    for lane in range(SHORT_LANES):
                        centre = start + at + n * width + lane * SHORT_LANES + width // 2
                        scratch.lanes[lane] = (
                            scale[middle + strips.mirrored(centre, shape[2])] if scale.size else 1
                        )
                    store(scratch.lanes, 0, _noise_in_spectra(spec, pairs, scratch, n * size))
                    jx, hop = (first + at + n * width) // stride, SHORT_LANES // stride
                    for lane in range(SHORT_LANES):
                        if jx + lane * hop < spec.counts[2]:
                            weights[jz, jy, jx + lane * hop] = scratch.lanes[lane]
                fft.transform(z, batch * size, spec.sides, spec.twiddles, True)
                strips.add_blocks(spec, scratch, length, at)
            strips.unstage(spec, shape, corner, start, scratch.removed, length, out)


@inline
def _noise_in_spectra(spec: WienerPass, pairs: np.ndarray, scratch: Scratch, first: int) -> Pack:
    """Make the spectra from element `first` on ready to give the weighted noise to remove, by
    another transform, and return the weights. `scratch.lanes` scales the variance.

    `pairs` lists each frequency k with -k, from which two real blocks can be told apart.
    """
    z, halves, size = scratch.spectra, scratch.halves, spec.order.size
    total = fft.get(z, first)[1]
    variance = variance_at(
        spec.variance, total * (1 / spec.window_sum), load_short(scratch.lanes, 0)
    )
    precision = 1 / variance
    for n in range(pairs.size // 2):
        k, minus = pairs[np.uint64(2 * n)], pairs[np.uint64(2 * n + 1)]
        (a, b), (c, d) = fft.get(z, first + k), fft.get(z, first + minus)
        re, im = total * spec.spectra[np.uint64(3 * k)], total * spec.spectra[np.uint64(3 * k + 1)]
        y_re, y_im = 0.5 * (a + c) - re, 0.5 * (b - d) - im
        pilot_re, pilot_im = 0.5 * (b + d) - re, 0.5 * (c - a) - im
        inverse = precision * spec.spectra[np.uint64(3 * k + 2)]
        power = (y_re * y_re + y_im * y_im) * inverse
        store(scratch.power, k * SHORT_LANES, power)
        store(scratch.power, minus * SHORT_LANES, power)
        store(halves, 3 * n * SHORT_LANES, y_re)
        store(halves, (3 * n + 1) * SHORT_LANES, y_im)
        store(
            halves, (3 * n + 2) * SHORT_LANES, (pilot_re * pilot_re + pilot_im * pilot_im) * inverse
        )
    _smooth(scratch.power, size, spec.sides)
    kept = 0 * total + EMPTY_BLOCK
    for n in range(pairs.size // 2):
        k, minus = pairs[np.uint64(2 * n)], pairs[np.uint64(2 * n + 1)]
        s, q = (
            load_short(scratch.power, k * SHORT_LANES),
            load_short(halves, (3 * n + 2) * SHORT_LANES),
        )
        removed = 1 / (1 + spec.gain * (q + spec.epsilon) * s * s)
        store(halves, (3 * n + 2) * SHORT_LANES, removed)
        kept += (1 - removed) * (1 - removed) * (1 if k == minus else 2)
    weight = 1 / sqrt(kept * variance)
    for n in range(pairs.size // 2):
        k, minus = pairs[np.uint64(2 * n)], pairs[np.uint64(2 * n + 1)]
        share = load_short(halves, (3 * n + 2) * SHORT_LANES) * (weight * (1 / size))
        re, im = (
            share * load_short(halves, 3 * n * SHORT_LANES),
            share * load_short(halves, (3 * n + 1) * SHORT_LANES),
        )
        # Only the real part is used, so -k can leave its share to k, unless they share a plane.
        other = 0 if minus >= (spec.sides[0] // 2 + 1) * spec.sides[1] * spec.sides[2] else 1
        fft.put(z, first + spec.order[np.uint64(minus)], (other * re, other * im))
        fft.put(z, first + spec.order[np.uint64(k)], ((2 - other) * re, (other - 2) * im))
    return weight


@inline
def _smooth(z: np.ndarray, size: int, sides: Triple) -> None:
    """Filter the packs by [1, 2, 1] / 4 along each axis, around the circle."""
    step = 1
    for side in (sides[2], sides[1], sides[0]):
        for line in range(size // side if side > 1 else 0):
            at, hop = fft.line_start(line, step, side) * SHORT_LANES, step * SHORT_LANES
            start = here = load_short(z, at)
            before = load_short(z, at + (side - 1) * hop)
            for _ in range(side - 1):
                after = load_short(z, at + hop)
                store(z, at, 0.5 * here + 0.25 * (before + after))
                before, here, at = here, after, at + hop
            store(z, at, 0.5 * here + 0.25 * (before + start))
        step *= side


@kernel
def _subtract(
    first: int,
    last: int,
    spec: WienerPass,
    shape: Triple,
    y: np.ndarray,
    out: np.ndarray,
    weights: np.ndarray,
    line: np.ndarray,
    total: np.ndarray,
) -> None:
    """Divide the sum of the removed noise by the sum of its weights, and take it from y."""
    unit = y.dtype.type(spec.variance.unit)
    for row in range(first, last):
        z, r = row // shape[1] - spec.starts[0], row % shape[1] - spec.starts[1]
        line[:] = 0
        for a in range(z % spec.strides[0], spec.sides[0], spec.strides[0]):
            for b in range(r % spec.strides[1], spec.sides[1], spec.strides[1]):
                jz, jy = (z - a) // spec.strides[0], (r - b) // spec.strides[1]
                share = (spec.windows[0, a] * spec.windows[1, b]) ** 2
                for jx in range(line.size):
                    line[jx] += share * weights[jz, jy, np.uint64(jx)]
        total[:] = 0
        for n in range(spec.sides[2]):
            share, stride, column = spec.windows[2, n] ** 2, spec.strides[2], spec.starts[2] + n
            jx = max(0, -(column // stride))
            for at in range(column + jx * stride, shape[2], stride):
                total[np.uint64(at)] += share * line[np.uint64(jx)]
                jx += 1
        for n in range(shape[2]):
            pixel = np.uint64(row * shape[2] + n)
            out[pixel] = y[pixel] - unit * (out[pixel] / total[np.uint64(n)])
