"""The Wiener filter on overlapping blocks. `refine.wiener` has its equations.

Each lane of a short pack holds a block. The noisy block is the real part of one transform, and the
pilot's the imaginary part. What is added up is the noise that the blocks remove, which is small, so
float32 serves for any image.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from napari_gcd.kernels.cpu import threads
from napari_gcd.kernels.cpu.borders import mirrored
from napari_gcd.kernels.cpu.variance import variance_at
from napari_gcd.kernels.cpu.wiener import fft, strips
from napari_gcd.kernels.cpu.wiener.strips import Scratch, Strip, window
from napari_gcd.kernels.jit import (
    LANES,
    SHORT_LANES,
    Buffer,
    Index,
    Variable,
    Vector,
    aligned,
    cast,
    full_like,
    kernel,
    load,
    loop,
    masked_load,
    masked_store,
    minimum,
    sqrt,
    store,
    when,
    where,
)
from napari_gcd.model.checks import Array
from napari_gcd.model.wiener import EMPTY_PATCH, Triple, WienerPass

_SPAN = SHORT_LANES**2
_STRIP = 9 * _SPAN  # columns staged at once: enough to stream from memory, and few enough to cache
_WORK = 4  # for each element of a block, in the pixel-neighbour pairs by which threads are shared

_short = functools.partial(load, lanes=SHORT_LANES)


class Tables(NamedTuple):
    batch: Index
    """How many blocks there are to a lane: several, if they are narrower than a short pack."""
    pairs: Array
    """Each frequency k with -k, from which two real blocks can be told apart."""
    forward: Array
    backward: Array


@functools.cache
def _tables(sides: Triple) -> Tables:
    index, batch = np.arange(math.prod(sides)).reshape(sides), max(1, SHORT_LANES // sides[2])
    minus = np.roll(np.flip(index), 1, (0, 1, 2))
    pairs = np.stack([index[index <= minus], minus[index <= minus]], axis=1).ravel()
    stages = (fft.stages(batch * index.size, sides, half) for half in (False, True))
    return Tables(batch, pairs, *stages)


def wiener_filter(
    y: np.ndarray, pilot: np.ndarray, scale: np.ndarray | None, spec: WienerPass
) -> np.ndarray:
    out, weights = np.zeros(y.shape, y.dtype), np.empty(spec.counts, np.float32)
    size, lines, tables = math.prod(spec.sides), math.prod(spec.sides[:2]), _tables(spec.sides)
    strip = lines * (min(_STRIP, y.shape[2] + 2 * _SPAN) + spec.sides[2] + _SPAN)
    packs = 2 * tables.batch * size, 3 * tables.pairs.size // 2, size, 1
    lengths = [strip] * 3 + [count * SHORT_LANES for count in packs]

    spare: list[Scratch] = []

    def run(first: int, last: int, rows: np.ndarray) -> None:
        try:
            scratch = spare.pop()
        except IndexError:
            scratch = Scratch(*(aligned(length, np.dtype(np.float32)) for length in lengths))
        _filter_rows(
            rows[first:last], spec, tables, y.shape, y, pilot, scale, out, weights, scratch
        )
        spare.append(scratch)

    # Only rows of blocks that do not overlap run at once, so the sums have one order.
    along_z, along_y = (spec.sides[axis] // spec.strides[axis] for axis in (0, 1))
    numbers = np.arange(spec.counts[0] * spec.counts[1]).reshape(spec.counts[:2])
    for z, row in itertools.product(range(along_z), range(along_y)):
        if (rows := numbers[z::along_z, row::along_y].flatten()).size:
            threads.parallel_for(run, rows.size, _WORK * rows.size * spec.counts[2] * size, rows)

    def finish(first: int, last: int) -> None:
        lengths = spec.counts[2], spec.counts[2] * spec.strides[2] + spec.sides[2]
        sums = (np.empty(length + LANES, np.float32) for length in lengths)
        _subtract(first, last, spec, y.shape, y, out, weights, *sums)

    threads.parallel_for(finish, y.size // y.shape[2], y.size)
    return out


@kernel
def _filter_rows(
    rows: Buffer,
    spec: WienerPass,
    tables: Tables,
    shape: tuple[Index, ...],
    y: Buffer,
    pilot: Buffer,
    scale: Buffer | None,
    out: Buffer,
    weights: Buffer,
    scratch: Scratch,
) -> None:
    width, stride = spec.sides[2], spec.strides[2]
    last = (spec.counts[2] - 1) * stride
    for number in loop(rows.size):
        jz, jy = divmod(rows[number], spec.counts[1])
        corner = spec.starts[0] + jz * spec.strides[0], spec.starts[1] + jy * spec.strides[1]
        row_weights = weights.after(rows[number] * spec.counts[2])
        for first in loop(0, last + 1, _STRIP):
            covered = minimum((last - first) // _SPAN * _SPAN + _SPAN, _STRIP)
            strip = Strip(shape, corner, spec.starts[2] + first, covered + width + SHORT_LANES)
            strips.stage(spec, strip, y, pilot, scratch)
            for at in loop(0, minimum(covered, last - first + 1), stride):
                with when(at % _SPAN < minimum(width, SHORT_LANES)):
                    strips.take_patches(spec, scratch, strip.length, at)
                    fft.transform(scratch.spectra, tables.forward, spec.twiddles)
                    for n in loop(tables.batch):
                        local = _local_scale(spec, strip, at + n * width, scale, scratch.lanes)
                        store(scratch.lanes, 0, _noise_in_spectra(spec, tables, scratch, n, local))
                        _keep_weights(spec, scratch.lanes, first + at + n * width, row_weights)
                    fft.transform(scratch.spectra, tables.backward, spec.twiddles)
                    strips.add_patches(spec, scratch, strip.length, at)
            strips.unstage(spec, strip, scratch.removed, out)


def _local_scale(
    spec: WienerPass, strip: Strip, at: Index, scale: Buffer | None, lanes: Buffer
) -> Vector:
    """`scale` at the middles of the blocks, the first of which starts at column `at`."""
    if scale is None:
        return 1
    depth, height, width = spec.sides
    middle = strip.row_start(depth // 2, height // 2)
    for lane in loop(SHORT_LANES):
        centre = strip.start + at + lane * SHORT_LANES + width // 2
        lanes[lane] = scale[middle + mirrored(centre, strip.shape[2])]
    return _short(lanes, 0)


def _keep_weights(spec: WienerPass, lanes: Buffer, column: Index, weights: Buffer) -> None:
    first, hop = column // spec.strides[2], cast(SHORT_LANES, "q") // spec.strides[2]
    for lane in loop(SHORT_LANES):
        with when(first + lane * hop < spec.counts[2]):
            weights[first + lane * hop] = lanes[lane]


def _noise_in_spectra(
    spec: WienerPass, tables: Tables, scratch: Scratch, block: Index, scale: Vector
) -> Vector:
    """Make the spectra of each lane's `block` ready to give the weighted noise to remove, by
    another transform, and return the weights. `scale` multiplies the variance."""
    size, pairs = spec.order.size, tables.pairs
    z = scratch.spectra.after(2 * block * size * SHORT_LANES)

    def frequencies() -> Iterator[tuple[Index, Index, Buffer]]:
        for n in loop(pairs.size // 2):
            yield pairs[2 * n], pairs[2 * n + 1], scratch.halves.after(3 * n * SHORT_LANES)

    pilot_sum = fft.get(z, 0)[1]
    variance = variance_at(spec.variance, pilot_sum * (1 / spec.window_sum), scale)
    precision = 1 / variance
    for k, minus, half in frequencies():
        (a, b), (c, d) = fft.get(z, k), fft.get(z, minus)
        re, im = pilot_sum * spec.spectra[3 * k], pilot_sum * spec.spectra[3 * k + 1]
        y_re, y_im = 0.5 * (a + c) - re, 0.5 * (b - d) - im
        pilot_re, pilot_im = 0.5 * (b + d) - re, 0.5 * (c - a) - im
        inverse = precision * spec.spectra[3 * k + 2]
        for at in (k, minus):
            store(scratch.power, at * SHORT_LANES, (y_re * y_re + y_im * y_im) * inverse)
        fft.put(half, 0, (y_re, y_im))
        store(half, 2 * SHORT_LANES, (pilot_re * pilot_re + pilot_im * pilot_im) * inverse)
    _smooth(scratch.power, size, spec.sides)
    kept = Variable(full_like(pilot_sum, EMPTY_PATCH))
    for k, minus, half in frequencies():
        s, q = _short(scratch.power, k * SHORT_LANES), _short(half, 2 * SHORT_LANES)
        removed = 1 / (1 + spec.gain * (q + spec.epsilon) * s * s)
        store(half, 2 * SHORT_LANES, removed)
        kept.value += (1 - removed) * (1 - removed) * where(k == minus, full_like(s, 1), 2)
    weight = 1 / sqrt(kept.value * variance)
    # Only the real part is used, so -k can leave its share to k, unless they share a plane.
    shared = (spec.sides[0] // 2 + 1) * spec.sides[1] * spec.sides[2]
    for k, minus, half in frequencies():
        share = _short(half, 2 * SHORT_LANES) * (weight / size)
        re, im = (share * part for part in fft.get(half, 0))
        other = where(minus < shared, full_like(re, 1), 0)
        fft.put(z, spec.order[minus], (other * re, other * im))
        fft.put(z, spec.order[k], ((2 - other) * re, (other - 2) * im))
    return weight


def _smooth(z: Buffer, size: Index, sides: tuple[Index, ...]) -> None:
    """Filter the packs by [1, 2, 1] / 4 along each axis, around the circle."""
    step = 1
    for side in reversed(sides):
        for line in loop(where(side > 1, size // side, 0)):
            first, hop = fft.line_start(line, step, side) * SHORT_LANES, step * SHORT_LANES
            last, start = first + (side - 1) * hop, _short(z, first)
            before, here = Variable(_short(z, last)), Variable(start)
            for at in loop(first, last, hop):
                after = _short(z, at + hop)
                store(z, at, 0.5 * here.value + 0.25 * (before.value + after))
                before.value, here.value = here.value, after
            store(z, last, 0.5 * here.value + 0.25 * (before.value + start))
        step = step * side


@kernel
def _subtract(
    first: Index,
    last: Index,
    spec: WienerPass,
    shape: tuple[Index, ...],
    y: Buffer,
    out: Buffer,
    weights: Buffer,
    line: Buffer,
    sums: Buffer,
) -> None:
    """Divide the sum of the removed noise by the sum of its weights, and take it from y."""
    count = spec.counts[2]
    for row in loop(first, last):
        z, r = row // shape[1] - spec.starts[0], row % shape[1] - spec.starts[1]
        for running in (line, sums):
            for n in loop(0, running.size - LANES, LANES):
                store(running, n, full_like(running, 0))
        for a in loop(z % spec.strides[0], spec.sides[0], spec.strides[0]):
            for b in loop(r % spec.strides[1], spec.sides[1], spec.strides[1]):
                jz, jy = (z - a) // spec.strides[0], (r - b) // spec.strides[1]
                taper = window(spec, 0, a) * window(spec, 1, b)
                theirs = weights.after((jz * spec.counts[1] + jy) * count)
                for jx in loop(0, count, LANES):
                    store(line, jx, load(line, jx) + taper * taper * masked_load(theirs, jx, count))
        for n in loop(spec.sides[2]):
            share = window(spec, 2, n) * window(spec, 2, n)
            for jx in loop(count):
                sums[jx * spec.strides[2] + n] += share * line[jx]
        start, end = row * shape[2], (row + 1) * shape[2]
        for at in loop(start, end, LANES):
            removed = masked_load(out, at, end) / load(sums, at - start - spec.starts[2])
            masked_store(out, at, end, masked_load(y, at, end) - spec.variance.unit * removed)
