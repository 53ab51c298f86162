"""The Wiener filter on overlapping patches. `refine.wiener` has its equations.

Each lane of a short SIMD (single instruction, multiple data) vector holds a patch. The noisy patch
is the real part of one complex transform, and the pilot's patch the imaginary part. The kernel adds
up the noise that the patches remove, not the filtered patches. That noise is small, so float32 is
precise enough for any image.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from napari_gcd.kernels.cpu import threads
from napari_gcd.kernels.cpu.borders import mirror_index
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
    aligned_zeros,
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
from napari_gcd.model.wiener import GAIN_SUM_OFFSET, Triple, WienerPass

_GROUP_COLUMNS = SHORT_LANES**2
"""The columns that one vector of patches spans, since its lanes lie SHORT_LANES columns apart."""
_STRIP_COLUMNS = 9 * _GROUP_COLUMNS
"""The columns copied at once: enough to stream from memory, and few enough to stay in the cache."""
_WORK_PER_ELEMENT = 4
"""The cost of one element of a patch, in the units of `threads.thread_count`."""

_load_short = functools.partial(load, lanes=SHORT_LANES)


class Tables(NamedTuple):
    """The look-up tables for one shape of patch."""

    patches_per_lane: Index
    """More than 1 if patches are narrower than a short vector."""
    pairs: Array
    """Each frequency k followed by -k. Together they separate the spectra of two real patches."""
    forward: Array
    """The butterfly stages of the forward transform."""
    backward: Array
    """The butterfly stages of the transform back, which skip the planes of negative frequency."""


@functools.cache
def _tables(sides: Triple) -> Tables:
    index, patches_per_lane = (
        np.arange(math.prod(sides)).reshape(sides),
        max(1, SHORT_LANES // sides[2]),
    )
    minus_k = np.roll(np.flip(index), 1, (0, 1, 2))
    pairs = np.stack([index[index <= minus_k], minus_k[index <= minus_k]], axis=1).ravel()
    stages = (fft.plan_stages(patches_per_lane * index.size, sides, half) for half in (False, True))
    return Tables(patches_per_lane, pairs, *stages)


def wiener_filter(
    y: np.ndarray, pilot: np.ndarray, scale: np.ndarray | None, spec: WienerPass
) -> np.ndarray:
    """Return a new array with `y` after one pass of the Wiener filter."""
    out, weights = np.zeros(y.shape, y.dtype), np.empty(spec.counts, np.float32)
    size, lines, tables = math.prod(spec.sides), math.prod(spec.sides[:2]), _tables(spec.sides)
    strip_size = lines * (
        min(_STRIP_COLUMNS, y.shape[2] + 2 * _GROUP_COLUMNS) + spec.sides[2] + _GROUP_COLUMNS
    )
    vector_counts = 2 * tables.patches_per_lane * size, 3 * tables.pairs.size // 2, size, 1
    lengths = [strip_size] * 3 + [count * SHORT_LANES for count in vector_counts]

    free_scratch: list[Scratch] = []

    def run(first: int, last: int, rows: np.ndarray) -> None:
        try:
            scratch = free_scratch.pop()
        except IndexError:
            scratch = Scratch(*(aligned_zeros(length, np.dtype(np.float32)) for length in lengths))
        _filter_rows(
            rows[first:last], spec, tables, y.shape, y, pilot, scale, out, weights, scratch
        )
        free_scratch.append(scratch)

    # Only rows of patches that do not overlap run at once, so the order of the additions does not
    # depend on the threads.
    phases_z, phases_y = (spec.sides[axis] // spec.strides[axis] for axis in (0, 1))
    row_numbers = np.arange(spec.counts[0] * spec.counts[1]).reshape(spec.counts[:2])
    for z, row in itertools.product(range(phases_z), range(phases_y)):
        if (rows := row_numbers[z::phases_z, row::phases_y].flatten()).size:
            threads.parallel_for(
                run, rows.size, _WORK_PER_ELEMENT * rows.size * spec.counts[2] * size, rows
            )

    def finish(first: int, last: int) -> None:
        lengths = spec.counts[2], spec.counts[2] * spec.strides[2] + spec.sides[2]
        sums = (np.empty(length + LANES, np.float32) for length in lengths)
        _subtract_noise(first, last, spec, y.shape, y, out, weights, *sums)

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
    """Filter the given `rows` of patches. Add the weighted noise that they remove to `out`, and
    write each patch's weight to `weights`."""
    width, stride = spec.sides[2], spec.strides[2]
    last = (spec.counts[2] - 1) * stride
    for number in loop(rows.size):
        jz, jy = divmod(rows[number], spec.counts[1])
        corner = spec.starts[0] + jz * spec.strides[0], spec.starts[1] + jy * spec.strides[1]
        row_weights = weights.view_from(rows[number] * spec.counts[2])
        for first in loop(0, last + 1, _STRIP_COLUMNS):
            covered = minimum(
                (last - first) // _GROUP_COLUMNS * _GROUP_COLUMNS + _GROUP_COLUMNS, _STRIP_COLUMNS
            )
            strip = Strip(shape, corner, spec.starts[2] + first, covered + width + SHORT_LANES)
            strips.load_strips(spec, strip, y, pilot, scratch)
            for at in loop(0, minimum(covered, last - first + 1), stride):
                with when(at % _GROUP_COLUMNS < minimum(width, SHORT_LANES)):
                    strips.take_patches(spec, scratch, strip.length, at)
                    fft.transform(scratch.spectra, tables.forward, spec.twiddles)
                    for n in loop(tables.patches_per_lane):
                        local_scale = _local_scale(
                            spec, strip, at + n * width, scale, scratch.per_lane
                        )
                        store(
                            scratch.per_lane,
                            0,
                            _filter_spectra(spec, tables, scratch, n, local_scale),
                        )
                        _store_weights(spec, scratch.per_lane, first + at + n * width, row_weights)
                    fft.transform(scratch.spectra, tables.backward, spec.twiddles)
                    strips.add_patches(spec, scratch, strip.length, at)
            strips.add_to_image(spec, strip, scratch.removed, out)


def _local_scale(
    spec: WienerPass, strip: Strip, at: Index, scale: Buffer | None, per_lane: Buffer
) -> Vector:
    """Return `scale` at the centre of each lane's patch. Lane 0's patch starts at column `at`."""
    if scale is None:
        return 1
    depth, height, width = spec.sides
    middle = strip.row_start(depth // 2, height // 2)
    for lane in loop(SHORT_LANES):
        center = strip.start + at + lane * SHORT_LANES + width // 2
        per_lane[lane] = scale[middle + mirror_index(center, strip.shape[2])]
    return _load_short(per_lane, 0)


def _store_weights(spec: WienerPass, per_lane: Buffer, column: Index, weights: Buffer) -> None:
    """Copy each lane's weight to its patch's entry in `weights`. Lane 0 starts at `column`."""
    first, lane_step = column // spec.strides[2], cast(SHORT_LANES, "q") // spec.strides[2]
    for lane in loop(SHORT_LANES):
        with when(first + lane * lane_step < spec.counts[2]):
            weights[first + lane * lane_step] = per_lane[lane]


def _filter_spectra(
    spec: WienerPass, tables: Tables, scratch: Scratch, patch: Index, scale: Vector
) -> Vector:
    """Replace the spectrum of patch number `patch` in each lane, so that another transform gives
    the weighted noise to remove. Return the patches' weights. `scale` multiplies the variance."""
    size, pairs = spec.order.size, tables.pairs
    z = scratch.spectra.view_from(2 * patch * size * SHORT_LANES)

    def frequencies() -> Iterator[tuple[Index, Index, Buffer]]:
        for n in loop(pairs.size // 2):
            yield (
                pairs[2 * n],
                pairs[2 * n + 1],
                scratch.half_spectrum.view_from(3 * n * SHORT_LANES),
            )

    pilot_sum = fft.load_complex(z, 0)[1]
    variance = variance_at(spec.variance, pilot_sum * (1 / spec.window_sum), scale)
    precision = 1 / variance
    for k, minus_k, entry in frequencies():
        (a, b), (c, d) = fft.load_complex(z, k), fft.load_complex(z, minus_k)
        re, im = pilot_sum * spec.spectra[3 * k], pilot_sum * spec.spectra[3 * k + 1]
        y_re, y_im = 0.5 * (a + c) - re, 0.5 * (b - d) - im
        pilot_re, pilot_im = 0.5 * (b + d) - re, 0.5 * (c - a) - im
        inverse_variance = precision * spec.spectra[3 * k + 2]
        for at in (k, minus_k):
            store(scratch.power, at * SHORT_LANES, (y_re * y_re + y_im * y_im) * inverse_variance)
        fft.store_complex(entry, 0, (y_re, y_im))
        store(
            entry, 2 * SHORT_LANES, (pilot_re * pilot_re + pilot_im * pilot_im) * inverse_variance
        )
    _smooth(scratch.power, size, spec.sides)
    squared_gains = Variable(full_like(pilot_sum, GAIN_SUM_OFFSET))
    for k, minus_k, entry in frequencies():
        s, q = _load_short(scratch.power, k * SHORT_LANES), _load_short(entry, 2 * SHORT_LANES)
        removed = 1 / (1 + spec.gain * (q + spec.epsilon) * s * s)
        store(entry, 2 * SHORT_LANES, removed)
        squared_gains.value += (
            (1 - removed) * (1 - removed) * where(k == minus_k, full_like(s, 1), 2)
        )
    weight = 1 / sqrt(squared_gains.value * variance)
    # Only the real part of the next transform is used, so the term at -k can be added, conjugated,
    # to the term at k. That empties the planes of negative frequency. Both terms stay if k and -k
    # lie in one plane.
    non_negative_end = (spec.sides[0] // 2 + 1) * spec.sides[1] * spec.sides[2]
    for k, minus_k, entry in frequencies():
        factor = _load_short(entry, 2 * SHORT_LANES) * (weight / size)
        re, im = (factor * component for component in fft.load_complex(entry, 0))
        keeps_minus_k = where(minus_k < non_negative_end, full_like(re, 1), 0)
        fft.store_complex(z, spec.order[minus_k], (keeps_minus_k * re, keeps_minus_k * im))
        fft.store_complex(z, spec.order[k], ((2 - keeps_minus_k) * re, (keeps_minus_k - 2) * im))
    return weight


def _smooth(z: Buffer, size: Index, sides: tuple[Index, ...]) -> None:
    """Smooth the vectors in `z` in place by [1, 2, 1] / 4 along each axis, wrapping at the ends."""
    step = 1
    for side in reversed(sides):
        for line in loop(where(side > 1, size // side, 0)):
            first, stride = fft.line_start(line, step, side) * SHORT_LANES, step * SHORT_LANES
            last, start = first + (side - 1) * stride, _load_short(z, first)
            before, here = Variable(_load_short(z, last)), Variable(start)
            for at in loop(first, last, stride):
                after = _load_short(z, at + stride)
                store(z, at, 0.5 * here.value + 0.25 * (before.value + after))
                before.value, here.value = here.value, after
            store(z, last, 0.5 * here.value + 0.25 * (before.value + start))
        step = step * side


@kernel
def _subtract_noise(
    first: Index,
    last: Index,
    spec: WienerPass,
    shape: tuple[Index, ...],
    y: Buffer,
    out: Buffer,
    weights: Buffer,
    column_weights: Buffer,
    pixel_weights: Buffer,
) -> None:
    """Turn `out` from the weighted sum of the removed noise into the filtered image, in the rows
    from `first` to `last`: divide by the sum of the weights, and subtract from `y`."""
    count = spec.counts[2]
    for row in loop(first, last):
        z, r = row // shape[1] - spec.starts[0], row % shape[1] - spec.starts[1]
        for running in (column_weights, pixel_weights):
            for n in loop(0, running.size - LANES, LANES):
                store(running, n, full_like(running, 0))
        for a in loop(z % spec.strides[0], spec.sides[0], spec.strides[0]):
            for b in loop(r % spec.strides[1], spec.sides[1], spec.strides[1]):
                jz, jy = (z - a) // spec.strides[0], (r - b) // spec.strides[1]
                taper = window(spec, 0, a) * window(spec, 1, b)
                row_weights = weights.view_from((jz * spec.counts[1] + jy) * count)
                for jx in loop(0, count, LANES):
                    store(
                        column_weights,
                        jx,
                        load(column_weights, jx)
                        + taper * taper * masked_load(row_weights, jx, count),
                    )
        for n in loop(spec.sides[2]):
            squared_window = window(spec, 2, n) * window(spec, 2, n)
            for jx in loop(count):
                pixel_weights[jx * spec.strides[2] + n] += squared_window * column_weights[jx]
        start, end = row * shape[2], (row + 1) * shape[2]
        for at in loop(start, end, LANES):
            removed = masked_load(out, at, end) / load(pixel_weights, at - start - spec.starts[2])
            masked_store(out, at, end, masked_load(y, at, end) - spec.variance.unit * removed)
