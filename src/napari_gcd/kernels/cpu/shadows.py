"""One row of voxels and one view: their shadows on the detector, and both products with them.

Several slices that cast the same shadows lie side by side in memory, in a stack, and so fill the
lanes of a pack. A single slice is its own stack. Its packs run along the row, and two taps at a
time go to or from the detector as one word.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from napari_gcd.kernels.cpu.jit import (
    LANES,
    SHORT_LANES,
    Buffer,
    Fixed,
    Index,
    Pack,
    Real,
    Variable,
    cast,
    filled,
    gather,
    integers,
    load,
    loop,
    maximum,
    minimum,
    read,
    sqrt,
    store,
    unzip,
    weave,
    where,
    write,
)
from napari_gcd.kernels.cpu.maths import clip, or_zero
from napari_gcd.model.checks import Array

COPIES = 4
"""Neighbours add to copies of the detector in turn, so that none waits for the one before."""
GUARD = SHORT_LANES
"""The zeros on each side of a cone's column of voxels."""
_UNROLLED_TAPS = 4


class Frame(NamedTuple):
    """A `Beam` as a kernel takes it."""

    rows: Index
    columns: Index
    cosines: Array
    sines: Array
    center: Real
    nearness: Real | None
    """1 / distance."""
    center_row: Real | None
    taps: Fixed
    lanes: Fixed
    """Of a stack's packs; 0 for a single slice."""
    stride: Index
    """From one pixel of a stack, or one column of a detector, to the next."""

    @property
    def depth(self) -> Index:
        """`stride`, known in advance if it can be."""
        return max(1, self.lanes.value) if self.center_row is None else self.stride

    @property
    def detector(self) -> Index:
        """The length of a detector, with margins for the shadows that miss it."""
        return -(-(self.columns + 2 * self.taps.value) * self.depth // LANES) * LANES

    @property
    def sums(self) -> Index:
        """The length of a detector's sums. For a single slice, a column has one for each of two
        taps, so that no two words overlap."""
        return self.detector * (1 if self.lanes.value else 2)

    def total(self, sums: Buffer, ray: Index) -> Real:
        return sums[ray] if self.lanes.value else sums[2 * ray] + sums[2 * ray - 1]

    def ray(self, column: Index, row: Index) -> Index:
        return (column + self.taps.value) * self.depth + row


class Shadows(NamedTuple):
    """A thread's notes on one row of voxels."""

    firsts: Array
    """Where on the detector each shadow starts."""
    weights: Array
    """For each tap, a row of weights."""
    magnifications: Array
    column: Array
    """For a cone: a shadow's sum across its columns, between guards. For a single slice: words."""


def _taps(frame: Frame, step: int = 1) -> Iterator[Index]:
    count = frame.taps.value
    return iter(range(0, count, step)) if count <= _UNROLLED_TAPS else loop(0, count, step)


def _triangle(
    at: Pack, width: Pack, inverse: Pack, size: Index, taps: int
) -> tuple[Pack, Callable[..., Pack]]:
    """The first sample under a triangle around `at`, and its height by tap. `inverse` is
    1 / `width`. One that misses all `size` samples is moved to just outside them."""
    first = cast(clip(at - width + (taps + 1), 0, size + taps), "i") - taps
    offset = at - cast(first, at.code)
    return first, lambda tap: maximum(filled(at, 0), 1 - abs(offset - tap) * inverse)


def find(
    frame: Frame, shadows: Shadows, view: Index, row: Index, filtered: bool, copies: int
) -> None:
    """Note where the shadows of a `row` of voxels fall, on one of so many `copies` in turn."""
    weights, numbers = shadows.weights, integers(range(LANES))
    cosine, sine = filled(weights, frame.cosines[view]), filled(weights, frame.sines[view])
    half = 0.5 * (frame.columns - 1)
    y = filled(weights, half - row)
    for at in loop(0, frame.columns, LANES):
        x = minimum(cast(numbers + at, weights.code) - half, half)  # spare lanes repeat the last
        magnification, width = filled(x, 1), maximum(abs(cosine), abs(sine))
        height = inverse = 1 / width
        if frame.nearness is not None:
            magnification = 1 / (depth := 1 + (y * cosine - x * sine) * frame.nearness)
            across, along = x * frame.nearness - sine, y * frame.nearness + cosine
            longer = maximum(abs(across), abs(along))
            width = magnification * magnification * longer
            height, inverse = (
                sqrt(across * across + along * along) * (slope := 1 / longer),
                depth * depth * slope,
            )
            store(shadows.magnifications, at, magnification)
        if filtered:
            width, inverse, height = filled(x, 1), 1, magnification * magnification
        place = frame.center + magnification * (x * cosine + y * sine)
        first, shape = _triangle(place, width, inverse, frame.columns, frame.taps.value)
        store(shadows.firsts, at, frame.ray(first, numbers % copies * frame.detector))
        for tap in _taps(frame):
            store(weights, tap * shadows.firsts.size + at, height * shape(tap))


def _under(frame: Frame, shadows: Shadows, c: Index) -> Iterator[tuple[Index, Real]]:
    """A loop over the places and the weights of a voxel's shadow."""
    first = cast(shadows.firsts[c], "q")
    for tap in _taps(frame):
        yield first + tap * frame.depth, shadows.weights[tap * shadows.firsts.size + c]


def _added(frame: Frame, shadows: Shadows, c: Index, rays: Buffer, start: Pack) -> Pack:
    running = Variable(start)
    for at, weight in _under(frame, shadows, c):
        running.value += weight * load(rays, at, frame.lanes.value)
    return running.value


def _spread(frame: Frame, shadows: Shadows, c: Index, values: Pack, sums: Buffer) -> None:
    for at, weight in _under(frame, shadows, c):
        store(sums, at, load(sums, at, frame.lanes.value) + weight * values)


def back(frame: Frame, shadows: Shadows, rays: Buffer, voxels: Buffer, filtered: bool) -> None:
    """Add to a row of a stack what a detector's `rays` give it."""
    if not frame.lanes.value:
        return _back_to_slice(frame, shadows, rays, voxels)
    for c in loop(frame.columns):
        own = voxels.after(c * frame.depth)
        if frame.center_row is None:
            store(own, 0, _added(frame, shadows, c, rays, load(own, 0, frame.lanes.value)))
            continue
        column, zero = shadows.column.after(GUARD), cast(0, own.code, SHORT_LANES)
        for at in loop(0, frame.rows, SHORT_LANES):
            store(column, at, _added(frame, shadows, c, rays.after(at), zero))
        magnification = filled(zero, shadows.magnifications[c])
        for at, z in _heights(frame, own):
            place = frame.center_row + magnification * (z - 0.5 * (frame.rows - 1))
            width = filled(z, 1) if filtered else magnification
            inverse = 1 / width
            first, shape = _triangle(place, width, inverse, frame.rows, frame.taps.value)
            running = Variable(load(own, at, SHORT_LANES))
            for tap in _taps(frame):
                running.value += shape(tap) * gather(column, clip(first + tap, -1, frame.rows))
            store(own, at, where(z < frame.rows, running.value, 0))


def forward(frame: Frame, shadows: Shadows, voxels: Buffer, sums: Buffer) -> None:
    """Add the projection of a row of a stack to the copies of a detector."""
    if not frame.lanes.value:
        return _forward_from_slice(frame, shadows, voxels, sums)
    for c in loop(frame.columns):
        own = voxels.after(c * frame.depth)
        if frame.center_row is None:
            _spread(frame, shadows, c, load(own, 0, frame.lanes.value), sums)
            continue
        shrinking = 1 / shadows.magnifications[c]
        for at, row in _heights(frame, own):
            z = (row - frame.center_row) * shrinking + 0.5 * (frame.rows - 1)
            z = clip(z, -1, frame.rows)
            below = cast(z + 1, "i") - 1
            lower, upper = gather(own, below), gather(own.after(1), below)
            values = lower + (z - cast(below, z.code)) * (upper - lower)
            _spread(frame, shadows, c, values, sums.after(at))


def _heights(frame: Frame, like: Buffer) -> Iterator[tuple[Index, Pack]]:
    for at in loop(0, frame.rows, SHORT_LANES):
        yield at, cast(integers(range(SHORT_LANES)) + at, like.code)


def _back_to_slice(frame: Frame, shadows: Shadows, rays: Buffer, voxels: Buffer) -> None:
    words, pitch = shadows.column, shadows.firsts.size
    for tap in _taps(frame, 2):
        for c in _unrolled(frame):
            store(words, 2 * c, load(rays, cast(shadows.firsts[c], "q") + tap, 2))
        for at in loop(0, frame.columns, LANES):
            values = read(voxels, at, frame.columns)
            for n, seen in enumerate(unzip(load(words, 2 * at), load(words, 2 * at + LANES))):
                values += load(shadows.weights, (tap + n) * pitch + at) * seen
            write(voxels, at, frame.columns, values)


def _forward_from_slice(frame: Frame, shadows: Shadows, voxels: Buffer, sums: Buffer) -> None:
    words, pitch = shadows.column, shadows.firsts.size
    for tap in _taps(frame, 2):
        for at in loop(0, frame.columns, LANES):
            values = or_zero(read(voxels, at, frame.columns))
            shares = (values * load(shadows.weights, (tap + n) * pitch + at) for n in (0, 1))
            for n, woven in enumerate(weave(*shares)):
                store(words, 2 * at + n * LANES, woven)
        for c in _unrolled(frame):
            place = 2 * (cast(shadows.firsts[c], "q") + tap)
            store(sums, place, load(sums, place, 2) + load(words, 2 * c, 2))


def _unrolled(frame: Frame) -> Iterator[Index]:
    for first in loop(0, frame.columns, SHORT_LANES):
        yield from (first + n for n in range(SHORT_LANES))
