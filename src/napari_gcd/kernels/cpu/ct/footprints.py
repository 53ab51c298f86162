"""Projection and backprojection of one row of voxels in one view, through the voxels' footprints.

A footprint is the triangle of weights that a voxel casts on the detector, and a tap is one detector
column under that triangle. A stack holds slices with equal footprints side by side in memory, so
that the slices fill the lanes of a SIMD (single instruction, multiple data) vector. A single slice
is a stack by itself. Its vectors run along the row, and its taps go to or from the detector in
pairs, with one load or store for each pair.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from napari_gcd.kernels.cpu.maths import clip, nan_to_zero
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
    int_vector,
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

DETECTOR_COPIES = 4
"""Neighbouring voxels add to different copies of the detector, so that no addition has to wait for
the previous one."""
GUARD = SHORT_LANES
"""The number of zeros on each side of a cone beam's column of voxels or of rays, so that a vector
can be loaded across either end."""
_MAX_UNROLLED_TAPS = 4


class KernelGeometry(NamedTuple):
    """A `Beam` in the form that a kernel takes, with the memory layout of detectors and stacks."""

    rows: Index
    columns: Index
    slices: Index
    cosines: Array
    sines: Array
    source_heights: Array
    center: Real
    inverse_source_distance: Real | None
    """1 / the distance from the source to the axis, or None for a parallel beam."""
    center_row: Real | None
    taps: Constexpr
    lanes: Constexpr
    """The number of lanes in a stack's vectors, or 0 for a single slice."""

    @property
    def column_stride(self) -> Index:
        """The number of elements from one column of a detector to the next."""
        return self._stride(self.rows)

    @property
    def pixel_stride(self) -> Index:
        """The number of elements from one in-plane pixel of a stack to the next."""
        return self._stride(self.slices)

    def _stride(self, count: Index) -> Index:
        if self.center_row is None:
            return max(1, self.lanes.value)
        return -(-count // SHORT_LANES) * SHORT_LANES + GUARD

    @property
    def detector_size(self) -> Index:
        """The number of elements in a detector, with padding for the footprints that miss it."""
        return -(-(self.columns + 2 * self.taps.value) * self.column_stride // LANES) * LANES

    @property
    def sums_size(self) -> Index:
        """The number of elements in one copy of the detector's sums. For a single slice, each
        column has two sums, one for each tap of a pair, so that no two pairs partly overlap."""
        return self.detector_size * (1 if self.lanes.value else 2)

    def ray_sum(self, sums: Buffer, ray: Index) -> Real:
        """Return the projection that `sums` has accumulated for the ray at index `ray`."""
        return sums[ray] if self.lanes.value else sums[2 * ray] + sums[2 * ray - 1]

    def ray_index(self, column: Index, row: Index) -> Index:
        return (column + self.taps.value) * self.column_stride + row


class Footprints(NamedTuple):
    """One thread's scratch arrays, which hold the footprints of one row of voxels in one view."""

    starts: Array
    """The index in the detector at which each voxel's footprint starts."""
    weights: Array
    """For each tap, a row with that tap's weight in each voxel's footprint."""
    magnifications: Array
    buffer: Array
    """For a cone beam, each detector row's weighted sum over one footprint's taps, between guards.
    For a single slice, a pair of taps for each voxel."""


def _taps(geometry: KernelGeometry, step: int = 1) -> Iterator[Index]:
    """Return a loop over the tap numbers, which is unrolled if there are few."""
    count = geometry.taps.value
    return iter(range(0, count, step)) if count <= _MAX_UNROLLED_TAPS else loop(0, count, step)


def _triangle(
    center: Vector, half_width: Vector, inverse_half_width: Vector, size: Index, taps: int
) -> tuple[Vector, Callable[..., Vector]]:
    """Return the first sample under a triangle around `center`, and a function from the tap number
    to the triangle's height. A triangle that misses all `size` samples starts just outside them."""
    first = cast(clip(center - half_width + (taps + 1), 0, size + taps), "i") - taps
    offset = center - cast(first, center.code)
    return first, lambda tap: maximum(
        full_like(center, 0), 1 - abs(offset - tap) * inverse_half_width
    )


def compute(
    geometry: KernelGeometry,
    footprints: Footprints,
    view: Index,
    row: Index,
    filtered: bool,
    copies: int,
) -> None:
    """Write the footprints of one `row` of voxels in one `view` to `footprints`.

    Successive voxels are assigned to the `copies` of the detector in turn. With `filtered`, the
    weights are those of filtered backprojection, which interpolates linearly between columns.
    """
    weights, lane_numbers = footprints.weights, int_vector(range(LANES))
    cosine = full_like(weights, geometry.cosines[view])
    sine = full_like(weights, geometry.sines[view])
    middle = 0.5 * (geometry.columns - 1)
    y = full_like(weights, middle - row)
    for at in loop(0, geometry.columns, LANES):
        # Lanes past the end of the row repeat its last voxel.
        x = minimum(cast(lane_numbers + at, weights.code) - middle, middle)
        magnification, half_width = full_like(x, 1), maximum(abs(cosine), abs(sine))
        height = inverse_half_width = 1 / half_width
        if geometry.inverse_source_distance is not None:
            depth = 1 + (y * cosine - x * sine) * geometry.inverse_source_distance
            magnification = 1 / depth
            ray_x = x * geometry.inverse_source_distance - sine
            ray_y = y * geometry.inverse_source_distance + cosine
            major_component = maximum(abs(ray_x), abs(ray_y))
            half_width = magnification * magnification * major_component
            height = sqrt(ray_x * ray_x + ray_y * ray_y) * (inverse_major := 1 / major_component)
            inverse_half_width = depth * depth * inverse_major
            store(footprints.magnifications, at, magnification)
        if filtered:
            half_width, inverse_half_width, height = (
                full_like(x, 1),
                1,
                magnification * magnification,
            )
        position = geometry.center + magnification * (x * cosine + y * sine)
        first, triangle = _triangle(
            position, half_width, inverse_half_width, geometry.columns, geometry.taps.value
        )
        store(
            footprints.starts,
            at,
            geometry.ray_index(first, lane_numbers % copies * geometry.detector_size),
        )
        for tap in _taps(geometry):
            store(weights, tap * footprints.starts.size + at, height * triangle(tap))


def _footprint_taps(
    geometry: KernelGeometry, footprints: Footprints, c: Index
) -> Iterator[tuple[Index, Real]]:
    """Loop over the detector index and the weight of each tap of voxel `c`'s footprint."""
    first = cast(footprints.starts[c], "q")
    for tap in _taps(geometry):
        yield (
            first + tap * geometry.column_stride,
            footprints.weights[tap * footprints.starts.size + c],
        )


def _gather(
    geometry: KernelGeometry, footprints: Footprints, c: Index, rays: Buffer, initial: Vector
) -> Vector:
    """Return `initial` plus the weighted sum of the `rays` under voxel `c`'s footprint."""
    running = Variable(initial)
    for at, weight in _footprint_taps(geometry, footprints, c):
        running.value += weight * load(rays, at, geometry.lanes.value)
    return running.value


def _scatter(
    geometry: KernelGeometry, footprints: Footprints, c: Index, values: Vector, sums: Buffer
) -> None:
    """Add `values`, weighted by voxel `c`'s footprint, to the detector's `sums`."""
    for at, weight in _footprint_taps(geometry, footprints, c):
        store(sums, at, load(sums, at, geometry.lanes.value) + weight * values)


def backproject(
    geometry: KernelGeometry,
    footprints: Footprints,
    view: Index,
    rays: Buffer,
    voxels: Buffer,
    filtered: bool,
    overwrite: bool,
) -> None:
    """Add the backprojection of a detector's `rays` to one row of a stack. With `overwrite`, the
    voxels that the rays reach start from zero."""
    if not geometry.lanes.value:
        for at in loop(0, geometry.columns, LANES) if overwrite else ():
            masked_store(voxels, at, geometry.columns, full_like(voxels, 0))
        return _backproject_to_slice(geometry, footprints, rays, voxels)
    zero, source_height = cast(0, voxels.code, SHORT_LANES), geometry.source_heights[view]
    for c in loop(geometry.columns):
        voxel_column = voxels.view_from(c * geometry.pixel_stride)
        if geometry.center_row is None:
            start = zero if overwrite else load(voxel_column, 0, SHORT_LANES)
            store(voxel_column, 0, _gather(geometry, footprints, c, rays, start))
            continue
        ray_column, magnification = (
            footprints.buffer.view_from(GUARD),
            cast(footprints.magnifications[c], "d"),
        )
        for at in loop(0, geometry.rows, SHORT_LANES):
            store(ray_column, at, _gather(geometry, footprints, c, rays.view_from(at), zero))
        origin, half_width = (
            geometry.center_row - magnification * source_height,
            1.0 if filtered else magnification,
        )
        first, last = (
            cast(clip((edge - origin) / magnification + 1, 0, geometry.slices), "q")
            for edge in (-half_width, geometry.rows - 1 + half_width)
        )
        for z, values in _resample(
            ray_column, geometry.rows, origin, magnification, half_width, first, last
        ):
            values = where(int_vector(range(SHORT_LANES)) < geometry.slices - z, values, 0)
            store(
                voxel_column,
                z,
                values if overwrite else values + load(voxel_column, z, SHORT_LANES),
            )


def project(
    geometry: KernelGeometry, footprints: Footprints, view: Index, voxels: Buffer, sums: Buffer
) -> None:
    """Add the projection of one row of a stack to `sums`, the copies of the detector."""
    if not geometry.lanes.value:
        return _project_from_slice(geometry, footprints, voxels, sums)
    source_height = geometry.source_heights[view]
    for c in loop(geometry.columns):
        voxel_column = voxels.view_from(c * geometry.pixel_stride)
        if geometry.center_row is None:
            _scatter(geometry, footprints, c, load(voxel_column, 0, SHORT_LANES), sums)
            continue
        inverse_magnification = 1 / cast(footprints.magnifications[c], "d")
        origin = source_height - inverse_magnification * geometry.center_row
        for row, values in _resample(
            voxel_column, geometry.slices, origin, inverse_magnification, 1.0, 0, geometry.rows
        ):
            _scatter(geometry, footprints, c, values, sums.view_from(row))


def _resample(
    source: Buffer,
    size: Index,
    origin: Real,
    step: Real,
    half_width: Real,
    first: Index,
    last: Index,
) -> Iterator[tuple[Index, Vector]]:
    """Loop over n from `first` to `last`, a vector at a time, and yield n with the sums of `source`
    under triangles of `half_width` around origin + step n. `source` has `size` values between
    guards.

    `step` is near 1, so a few contiguous loads, each one element further on, hold all that the
    lanes need. That is several times quicker than a gather instruction.
    """
    lane_numbers, drift = (
        cast(int_vector(range(SHORT_LANES)), source.code),
        (step - 1) * (SHORT_LANES - 1),
    )
    count = cast(2 * half_width + abs(drift), "q") + 1
    lowest_offset, lane_drifts, inverse_half_width = (
        minimum(drift, 0) - half_width,
        lane_numbers * (step - 1),
        full_like(lane_numbers, 1 / half_width),
    )
    for n in loop(first, last, SHORT_LANES):
        position = origin + step * n
        start = cast(maximum(position + (lowest_offset + GUARD), 0), "q") + (1 - GUARD)
        offset, running = (
            Variable(lane_drifts + (position - start)),
            Variable(full_like(lane_numbers, 0)),
        )
        for at in loop(start, minimum(start + count, size)):
            weight = maximum(full_like(lane_numbers, 0), 1 - abs(offset.value) * inverse_half_width)
            running.value += weight * load(source, at, SHORT_LANES)
            offset.value -= 1
        yield n, running.value


def _backproject_to_slice(
    geometry: KernelGeometry, footprints: Footprints, rays: Buffer, voxels: Buffer
) -> None:
    """Add the backprojection of `rays` to one row of a single slice, two taps at a time."""
    tap_pairs, tap_stride = footprints.buffer, footprints.starts.size
    for tap in _taps(geometry, 2):
        for c in _unrolled_columns(geometry):
            store(tap_pairs, 2 * c, load(rays, cast(footprints.starts[c], "q") + tap, 2))
        for at in loop(0, geometry.columns, LANES):
            values = masked_load(voxels, at, geometry.columns)
            for n, tap_rays in enumerate(
                deinterleave(load(tap_pairs, 2 * at), load(tap_pairs, 2 * at + LANES))
            ):
                values += load(footprints.weights, (tap + n) * tap_stride + at) * tap_rays
            masked_store(voxels, at, geometry.columns, values)


def _project_from_slice(
    geometry: KernelGeometry, footprints: Footprints, voxels: Buffer, sums: Buffer
) -> None:
    """Add the projection of one row of a single slice to `sums`, two taps at a time."""
    tap_pairs, tap_stride = footprints.buffer, footprints.starts.size
    for tap in _taps(geometry, 2):
        for at in loop(0, geometry.columns, LANES):
            values = nan_to_zero(masked_load(voxels, at, geometry.columns))
            weighted = (
                values * load(footprints.weights, (tap + n) * tap_stride + at) for n in (0, 1)
            )
            for n, interleaved in enumerate(interleave(*weighted)):
                store(tap_pairs, 2 * at + n * LANES, interleaved)
        for c in _unrolled_columns(geometry):
            index = 2 * (cast(footprints.starts[c], "q") + tap)
            store(sums, index, load(sums, index, 2) + load(tap_pairs, 2 * c, 2))


def _unrolled_columns(geometry: KernelGeometry) -> Iterator[Index]:
    """Loop over the columns, unrolled by SHORT_LANES, and so up to the next multiple of that."""
    for first in loop(0, geometry.columns, SHORT_LANES):
        yield from (first + n for n in range(SHORT_LANES))
