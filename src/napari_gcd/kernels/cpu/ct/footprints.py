"""One row of voxels and one view: their shadows on the detector, and both products with them.

Several slices that cast the same shadows lie side by side in memory, in a stack, and so fill the
lanes of a pack. A single slice is its own stack. Its packs run along the row, and two taps at a
time go to or from the detector as one word.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from napari_gcd.kernels.cpu.maths import clip, or_zero
from napari_gcd.kernels.jit import (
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
from napari_gcd.model.checks import Array

COPIES = 4
"""Neighbours add to copies of the detector in turn, so that none waits for the one before."""
GUARD = SHORT_LANES
"""The zeros on each side of a cone's column of voxels, or of rays."""
_UNROLLED_TAPS = 4


class Frame(NamedTuple):
    """A `Beam` as a kernel takes it."""

    rows: Index
    columns: Index
    slices: Index
    cosines: Array
    sines: Array
    levels: Array
    center: Real
    nearness: Real | None
    """1 / distance."""
    center_row: Real | None
    taps: Fixed
    lanes: Fixed
    """Of a stack's packs; 0 for a single slice."""

    @property
    def depth(self) -> Index:
        """From one column of a detector to the next."""
        return self._stride(self.rows)

    @property
    def height(self) -> Index:
        """From one pixel of a stack to the next."""
        return self._stride(self.slices)

    def _stride(self, count: Index) -> Index:
        if self.center_row is None:
            return max(1, self.lanes.value)
        return -(-count // SHORT_LANES) * SHORT_LANES + GUARD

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


def back(
    frame: Frame,
    shadows: Shadows,
    view: Index,
    rays: Buffer,
    voxels: Buffer,
    filtered: bool,
    fresh: bool,
) -> None:
    """Add to a row of a stack what a detector's `rays` give it. If `fresh`, the voxels that they
    reach start from zero."""
    if not frame.lanes.value:
        for at in loop(0, frame.columns, LANES) if fresh else ():
            write(voxels, at, frame.columns, filled(voxels, 0))
        return _back_to_slice(frame, shadows, rays, voxels)
    zero, level = cast(0, voxels.code, SHORT_LANES), frame.levels[view]
    for c in loop(frame.columns):
        own = voxels.after(c * frame.height)
        if frame.center_row is None:
            start = zero if fresh else load(own, 0, SHORT_LANES)
            store(own, 0, _added(frame, shadows, c, rays, start))
            continue
        column, magnification = shadows.column.after(GUARD), cast(shadows.magnifications[c], "d")
        for at in loop(0, frame.rows, SHORT_LANES):
            store(column, at, _added(frame, shadows, c, rays.after(at), zero))
        origin, width = frame.center_row - magnification * level, 1.0 if filtered else magnification
        first, last = (
            cast(clip((edge - origin) / magnification + 1, 0, frame.slices), "q")
            for edge in (-width, frame.rows - 1 + width)
        )
        for z, values in _resampled(column, frame.rows, origin, magnification, width, first, last):
            values = where(integers(range(SHORT_LANES)) < frame.slices - z, values, 0)
            store(own, z, values if fresh else values + load(own, z, SHORT_LANES))


def forward(frame: Frame, shadows: Shadows, view: Index, voxels: Buffer, sums: Buffer) -> None:
    """Add the projection of a row of a stack to the copies of a detector."""
    if not frame.lanes.value:
        return _forward_from_slice(frame, shadows, voxels, sums)
    level = frame.levels[view]
    for c in loop(frame.columns):
        own = voxels.after(c * frame.height)
        if frame.center_row is None:
            _spread(frame, shadows, c, load(own, 0, SHORT_LANES), sums)
            continue
        shrinking = 1 / cast(shadows.magnifications[c], "d")
        origin = level - shrinking * frame.center_row
        for row, values in _resampled(own, frame.slices, origin, shrinking, 1.0, 0, frame.rows):
            _spread(frame, shadows, c, values, sums.after(row))


def _resampled(
    source: Buffer, size: Index, origin: Real, step: Real, width: Real, first: Index, last: Index
) -> Iterator[tuple[Index, Pack]]:
    """A loop over packs of n from `first` to `last`, with the sums of `source` under triangles of
    this half `width` around origin + step n. `source` has `size` values between guards.

    The step is near 1, so a few plain loads, each one further on, hold all that the lanes need.
    That is several times quicker than gathering.
    """
    lanes, drift = cast(integers(range(SHORT_LANES)), source.code), (step - 1) * (SHORT_LANES - 1)
    count = cast(2 * width + abs(drift), "q") + 1
    lag, leads, inverse = minimum(drift, 0) - width, lanes * (step - 1), filled(lanes, 1 / width)
    for n in loop(first, last, SHORT_LANES):
        place = origin + step * n
        start = cast(maximum(place + (lag + GUARD), 0), "q") + (1 - GUARD)
        offset, running = Variable(leads + (place - start)), Variable(filled(lanes, 0))
        for at in loop(start, minimum(start + count, size)):
            weight = maximum(filled(lanes, 0), 1 - abs(offset.value) * inverse)
            running.value += weight * load(source, at, SHORT_LANES)
            offset.value -= 1
        yield n, running.value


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
