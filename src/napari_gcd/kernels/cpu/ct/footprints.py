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
    Constexpr,
    Index,
    Real,
    Variable,
    Vector,
    cast,
    deinterleave,
    full_like,
    integers,
    interleave,
    load,
    loop,
    masked_load,
    masked_store,
    maximum,
    minimum,
    sqrt,
    store,
    where,
)
from napari_gcd.model.checks import Array

COPIES = 4
"""Neighbours add to copies of the detector in turn, so that none waits for the one before."""
GUARD = SHORT_LANES
"""The zeros on each side of a cone's column of voxels, or of rays."""
_UNROLLED_TAPS = 4


class KernelGeometry(NamedTuple):
    """A `Beam` as a kernel takes it."""

    rows: Index
    columns: Index
    slices: Index
    cosines: Array
    sines: Array
    source_heights: Array
    center: Real
    inverse_source_distance: Real | None
    """1 / distance."""
    center_row: Real | None
    taps: Constexpr
    lanes: Constexpr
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


class Footprints(NamedTuple):
    """A thread's notes on one row of voxels."""

    firsts: Array
    """Where on the detector each shadow starts."""
    weights: Array
    """For each tap, a row of weights."""
    magnifications: Array
    column: Array
    """For a cone: a shadow's sum across its columns, between guards. For a single slice: words."""


def _taps(geometry: KernelGeometry, step: int = 1) -> Iterator[Index]:
    count = geometry.taps.value
    return iter(range(0, count, step)) if count <= _UNROLLED_TAPS else loop(0, count, step)


def _triangle(
    at: Vector, width: Vector, inverse: Vector, size: Index, taps: int
) -> tuple[Vector, Callable[..., Vector]]:
    """The first sample under a triangle around `at`, and its height by tap. `inverse` is
    1 / `width`. One that misses all `size` samples is moved to just outside them."""
    first = cast(clip(at - width + (taps + 1), 0, size + taps), "i") - taps
    offset = at - cast(first, at.code)
    return first, lambda tap: maximum(full_like(at, 0), 1 - abs(offset - tap) * inverse)


def find(
    geometry: KernelGeometry,
    shadows: Footprints,
    view: Index,
    row: Index,
    filtered: bool,
    copies: int,
) -> None:
    """Note where the shadows of a `row` of voxels fall, on one of so many `copies` in turn."""
    weights, numbers = shadows.weights, integers(range(LANES))
    cosine, sine = (
        full_like(weights, geometry.cosines[view]),
        full_like(weights, geometry.sines[view]),
    )
    half = 0.5 * (geometry.columns - 1)
    y = full_like(weights, half - row)
    for at in loop(0, geometry.columns, LANES):
        x = minimum(cast(numbers + at, weights.code) - half, half)  # spare lanes repeat the last
        magnification, width = full_like(x, 1), maximum(abs(cosine), abs(sine))
        height = inverse = 1 / width
        if geometry.inverse_source_distance is not None:
            magnification = 1 / (
                depth := 1 + (y * cosine - x * sine) * geometry.inverse_source_distance
            )
            across, along = (
                x * geometry.inverse_source_distance - sine,
                y * geometry.inverse_source_distance + cosine,
            )
            longer = maximum(abs(across), abs(along))
            width = magnification * magnification * longer
            height, inverse = (
                sqrt(across * across + along * along) * (slope := 1 / longer),
                depth * depth * slope,
            )
            store(shadows.magnifications, at, magnification)
        if filtered:
            width, inverse, height = full_like(x, 1), 1, magnification * magnification
        place = geometry.center + magnification * (x * cosine + y * sine)
        first, shape = _triangle(place, width, inverse, geometry.columns, geometry.taps.value)
        store(shadows.firsts, at, geometry.ray(first, numbers % copies * geometry.detector))
        for tap in _taps(geometry):
            store(weights, tap * shadows.firsts.size + at, height * shape(tap))


def _under(geometry: KernelGeometry, shadows: Footprints, c: Index) -> Iterator[tuple[Index, Real]]:
    """A loop over the places and the weights of a voxel's shadow."""
    first = cast(shadows.firsts[c], "q")
    for tap in _taps(geometry):
        yield first + tap * geometry.depth, shadows.weights[tap * shadows.firsts.size + c]


def _added(
    geometry: KernelGeometry, shadows: Footprints, c: Index, rays: Buffer, start: Vector
) -> Vector:
    running = Variable(start)
    for at, weight in _under(geometry, shadows, c):
        running.value += weight * load(rays, at, geometry.lanes.value)
    return running.value


def _spread(
    geometry: KernelGeometry, shadows: Footprints, c: Index, values: Vector, sums: Buffer
) -> None:
    for at, weight in _under(geometry, shadows, c):
        store(sums, at, load(sums, at, geometry.lanes.value) + weight * values)


def back(
    geometry: KernelGeometry,
    shadows: Footprints,
    view: Index,
    rays: Buffer,
    voxels: Buffer,
    filtered: bool,
    fresh: bool,
) -> None:
    """Add to a row of a stack what a detector's `rays` give it. If `fresh`, the voxels that they
    reach start from zero."""
    if not geometry.lanes.value:
        for at in loop(0, geometry.columns, LANES) if fresh else ():
            masked_store(voxels, at, geometry.columns, full_like(voxels, 0))
        return _back_to_slice(geometry, shadows, rays, voxels)
    zero, level = cast(0, voxels.code, SHORT_LANES), geometry.source_heights[view]
    for c in loop(geometry.columns):
        own = voxels.after(c * geometry.height)
        if geometry.center_row is None:
            start = zero if fresh else load(own, 0, SHORT_LANES)
            store(own, 0, _added(geometry, shadows, c, rays, start))
            continue
        column, magnification = shadows.column.after(GUARD), cast(shadows.magnifications[c], "d")
        for at in loop(0, geometry.rows, SHORT_LANES):
            store(column, at, _added(geometry, shadows, c, rays.after(at), zero))
        origin, width = (
            geometry.center_row - magnification * level,
            1.0 if filtered else magnification,
        )
        first, last = (
            cast(clip((edge - origin) / magnification + 1, 0, geometry.slices), "q")
            for edge in (-width, geometry.rows - 1 + width)
        )
        for z, values in _resampled(
            column, geometry.rows, origin, magnification, width, first, last
        ):
            values = where(integers(range(SHORT_LANES)) < geometry.slices - z, values, 0)
            store(own, z, values if fresh else values + load(own, z, SHORT_LANES))


def forward(
    geometry: KernelGeometry, shadows: Footprints, view: Index, voxels: Buffer, sums: Buffer
) -> None:
    """Add the projection of a row of a stack to the copies of a detector."""
    if not geometry.lanes.value:
        return _forward_from_slice(geometry, shadows, voxels, sums)
    level = geometry.source_heights[view]
    for c in loop(geometry.columns):
        own = voxels.after(c * geometry.height)
        if geometry.center_row is None:
            _spread(geometry, shadows, c, load(own, 0, SHORT_LANES), sums)
            continue
        shrinking = 1 / cast(shadows.magnifications[c], "d")
        origin = level - shrinking * geometry.center_row
        for row, values in _resampled(
            own, geometry.slices, origin, shrinking, 1.0, 0, geometry.rows
        ):
            _spread(geometry, shadows, c, values, sums.after(row))


def _resampled(
    source: Buffer, size: Index, origin: Real, step: Real, width: Real, first: Index, last: Index
) -> Iterator[tuple[Index, Vector]]:
    """A loop over packs of n from `first` to `last`, with the sums of `source` under triangles of
    this half `width` around origin + step n. `source` has `size` values between guards.

    The step is near 1, so a few plain loads, each one further on, hold all that the lanes need.
    That is several times quicker than gathering.
    """
    lanes, drift = cast(integers(range(SHORT_LANES)), source.code), (step - 1) * (SHORT_LANES - 1)
    count = cast(2 * width + abs(drift), "q") + 1
    lag, leads, inverse = minimum(drift, 0) - width, lanes * (step - 1), full_like(lanes, 1 / width)
    for n in loop(first, last, SHORT_LANES):
        place = origin + step * n
        start = cast(maximum(place + (lag + GUARD), 0), "q") + (1 - GUARD)
        offset, running = Variable(leads + (place - start)), Variable(full_like(lanes, 0))
        for at in loop(start, minimum(start + count, size)):
            weight = maximum(full_like(lanes, 0), 1 - abs(offset.value) * inverse)
            running.value += weight * load(source, at, SHORT_LANES)
            offset.value -= 1
        yield n, running.value


def _back_to_slice(
    geometry: KernelGeometry, shadows: Footprints, rays: Buffer, voxels: Buffer
) -> None:
    words, pitch = shadows.column, shadows.firsts.size
    for tap in _taps(geometry, 2):
        for c in _unrolled(geometry):
            store(words, 2 * c, load(rays, cast(shadows.firsts[c], "q") + tap, 2))
        for at in loop(0, geometry.columns, LANES):
            values = masked_load(voxels, at, geometry.columns)
            for n, seen in enumerate(
                deinterleave(load(words, 2 * at), load(words, 2 * at + LANES))
            ):
                values += load(shadows.weights, (tap + n) * pitch + at) * seen
            masked_store(voxels, at, geometry.columns, values)


def _forward_from_slice(
    geometry: KernelGeometry, shadows: Footprints, voxels: Buffer, sums: Buffer
) -> None:
    words, pitch = shadows.column, shadows.firsts.size
    for tap in _taps(geometry, 2):
        for at in loop(0, geometry.columns, LANES):
            values = or_zero(masked_load(voxels, at, geometry.columns))
            shares = (values * load(shadows.weights, (tap + n) * pitch + at) for n in (0, 1))
            for n, woven in enumerate(interleave(*shares)):
                store(words, 2 * at + n * LANES, woven)
        for c in _unrolled(geometry):
            place = 2 * (cast(shadows.firsts[c], "q") + tap)
            store(sums, place, load(sums, place, 2) + load(words, 2 * c, 2))


def _unrolled(geometry: KernelGeometry) -> Iterator[Index]:
    for first in loop(0, geometry.columns, SHORT_LANES):
        yield from (first + n for n in range(SHORT_LANES))
