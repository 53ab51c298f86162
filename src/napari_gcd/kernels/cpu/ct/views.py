"""Kernels that take a stack of slices through a list of views. `footprints` has the arithmetic.

A step visits each row of the stack once: it adds the backprojection of the previous view, and
projects the row for the current view. Between two steps, `_finish_view` consumes the detector's
sums and prepares the rays to backproject. A band is the range of a stack's rows that one thread
works on.
"""

import enum
from typing import NamedTuple

from napari_gcd.kernels.cpu.ct import footprints
from napari_gcd.kernels.cpu.ct.footprints import DETECTOR_COPIES, Footprints, KernelGeometry
from napari_gcd.kernels.cpu.maths import nan_to_zero
from napari_gcd.kernels.jit import (
    LANES,
    SHORT_LANES,
    Buffer,
    Index,
    Real,
    full_like,
    kernel,
    load,
    loop,
    masked_load,
    masked_store,
    shuffle,
    store,
    transpose,
    when,
    where,
)
from napari_gcd.model.checks import Array
from napari_gcd.model.geometry import Rays

Range = tuple[Index, Index]


class Mode(enum.Enum):
    """What a task computes. FILTERED is the backprojection of ramp-filtered rays, and DUAL_UPDATE
    is the update of the rays' dual variables in ADU (alternating dual updates)."""

    FORWARD, ADJOINT, FILTERED, MAJORIZER, DUAL_UPDATE = range(5)

    @property
    def projects(self) -> bool:
        """Whether the mode includes a forward projection."""
        return self not in (Mode.ADJOINT, Mode.FILTERED)


class Stack(NamedTuple):
    """Slices that are projected together, with the detector buffers that they use."""

    voxels: Array
    row_stride: Index
    """The number of in-plane pixels from one row to the next."""
    slices: Range
    """The range of the volume's slices that the stack holds."""
    back_rays: Array
    """A detector that holds the values to backproject."""
    sums: Array
    """The projection so far: DETECTOR_COPIES copies of the detector for each band."""


class ProjectionTask(NamedTuple):
    mode: Mode
    views: Array
    rays: Rays
    """`rays.y` is the input or the output. The other fields serve only Mode.DUAL_UPDATE."""
    mu: Real


@kernel
def run_steps(
    geometry: KernelGeometry,
    task: ProjectionTask,
    stack: Stack,
    scratch: Footprints,
    steps: Range,
    rows: Range,
    band: Index,
    bands_to_sum: Index,
) -> None:
    """Take the `rows` of one `band` through a range of `steps`. After each step, finish its view
    from the sums of `bands_to_sum` bands. If `bands_to_sum` is 0, the caller must finish the
    view."""
    mode, views = task.mode, task.views
    filtered, overwrite = mode == Mode.FILTERED, mode == Mode.MAJORIZER
    sums, row_size = (
        stack.sums.view_from(band * DETECTOR_COPIES * geometry.sums_size),
        stack.row_stride * geometry.pixel_stride,
    )
    for step in loop(*steps):
        back_step = step if overwrite else step - 1
        for row in loop(*rows):
            voxels = stack.voxels.view_from(row * row_size)
            if mode != Mode.FORWARD:
                with when((back_step >= 0) & (back_step < views.size)):
                    footprints.compute(
                        geometry, scratch, view := views[back_step], row, filtered, 1
                    )
                    footprints.backproject(
                        geometry, scratch, view, stack.back_rays, voxels, filtered, overwrite
                    )
            if mode.projects:
                with when(step < views.size):
                    footprints.compute(
                        geometry, scratch, view := views[step], row, False, DETECTOR_COPIES
                    )
                    footprints.project(geometry, scratch, view, voxels, sums)
        with when((bands_to_sum > 0) & (step < views.size)):
            _finish_view(geometry, task, stack, views[step], bands_to_sum)


def _finish_view(
    geometry: KernelGeometry, task: ProjectionTask, stack: Stack, view: Index, bands: Index
) -> None:
    """Add up the detector's copies, exchange values with `task.rays`, and clear the sums.

    Depending on the mode, the exchange updates the dual variables of `view`, stores its projection,
    or fetches its rays for backprojection.
    """
    sums, rays = stack.sums, task.rays
    first, last = stack.slices if geometry.center_row is None else (0, geometry.rows)
    for copy in loop(1, bands * DETECTOR_COPIES) if task.mode.projects else ():
        for at in loop(0, geometry.sums_size, LANES):
            store(sums, at, load(sums, at) + load(sums, copy * geometry.sums_size + at))
            store(sums, copy * geometry.sums_size + at, full_like(sums, 0))
    for row in loop(first, last):
        for column in loop(geometry.columns):
            at = geometry.ray_index(column, row - first)
            ray = (view * geometry.rows + row) * geometry.columns + column
            if task.mode == Mode.DUAL_UPDATE:
                one_row_index = view * geometry.columns + column
                m = rays.majorizer[one_row_index if geometry.center_row is None else ray]
                w, old, mu = rays.weights[ray], rays.duals[ray], task.mu
                rays.duals[ray] = (
                    w * (mu * (geometry.ray_sum(sums, at) - rays.y[ray]) + m * old) / (w * m + mu)
                )
                stack.back_rays[at] = (old - rays.duals[ray]) / mu
            elif task.mode.projects:
                rays.y[ray] = geometry.ray_sum(sums, at)
            else:
                stack.back_rays[at] = rays.y[ray]
    for at in loop(0, geometry.sums_size, LANES):
        store(sums, at, full_like(sums, 0))


@kernel
def copy_stack(
    geometry: KernelGeometry, stack: Stack, x: Buffer, rows: Range, to_stack: bool
) -> None:
    """Copy a range of `rows` from the volume `x` to the stack if `to_stack`, or else back to
    `x`."""
    (first, last), side, lanes = stack.slices, geometry.columns, range(SHORT_LANES)
    for row in loop(*rows):
        for z in loop(first, last, SHORT_LANES):
            starts = [((z + n) * side + row) * side for n in lanes]
            ends = [start + where(z + n < last, side, 0) for n, start in enumerate(starts)]
            for c in loop(0, side, LANES):
                voxels = stack.voxels.view_from(
                    (row * stack.row_stride + c) * geometry.pixel_stride + z - first
                )
                offsets = [
                    [(half + n) * geometry.pixel_stride for n in lanes] for half in (0, SHORT_LANES)
                ]
                if to_stack:
                    vectors = [
                        nan_to_zero(masked_load(x, s + c, e))
                        for s, e in zip(starts, ends, strict=True)
                    ]
                    for half, half_offsets in zip((0, SHORT_LANES), offsets, strict=True):
                        short_vectors = [
                            shuffle(p, p, range(half, half + SHORT_LANES)) for p in vectors
                        ]
                        for at, vector in zip(half_offsets, transpose(short_vectors), strict=True):
                            store(voxels, at, vector)
                else:
                    halves = (
                        transpose([load(voxels, at, SHORT_LANES) for at in half_offsets])
                        for half_offsets in offsets
                    )
                    for start, end, low, high in zip(starts, ends, *halves, strict=True):
                        masked_store(x, start + c, end, shuffle(low, high, range(LANES)))
