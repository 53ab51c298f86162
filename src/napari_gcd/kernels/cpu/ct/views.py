"""A stack of slices taken through a list of views. `shadows` has the arithmetic.

A step is one pass over the stack, which takes in what the view before gives back and is projected
for the next. Between two steps, the detector's sums are exchanged for what is to go back.
"""

import enum
from typing import NamedTuple

from napari_gcd.kernels.cpu.ct import footprints
from napari_gcd.kernels.cpu.ct.footprints import COPIES, Footprints, KernelGeometry
from napari_gcd.kernels.cpu.maths import or_zero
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
    FORWARD, ADJOINT, FILTERED, MAJORIZER, DUAL_UPDATE = range(5)

    @property
    def projects(self) -> bool:
        return self not in (Mode.ADJOINT, Mode.FILTERED)


class Stack(NamedTuple):
    voxels: Array
    pitch: Index
    """Pixels from one row to the next."""
    slices: Range
    back: Array
    """A detector with what goes back."""
    sums: Array
    """The copies of a detector, for each band of rows."""


class ProjectionTask(NamedTuple):
    mode: Mode
    views: Array
    rays: Rays
    """`y` is the input or the output. The others are for ascent."""
    mu: Real


@kernel
def steps(
    geometry: KernelGeometry,
    task: ProjectionTask,
    stack: Stack,
    scratch: Footprints,
    span: Range,
    rows: Range,
    band: Index,
    bands: Index,
) -> None:
    """Take the `rows` of one `band` through a `span` of steps. After each, unless `bands` is 0,
    exchange the sums of so many."""
    mode, views = task.mode, task.views
    filtered, fresh = mode == Mode.FILTERED, mode == Mode.MAJORIZER
    sums, length = stack.sums.after(band * COPIES * geometry.sums), stack.pitch * geometry.height
    for step in loop(*span):
        earlier = step if fresh else step - 1
        for row in loop(*rows):
            voxels = stack.voxels.after(row * length)
            if mode != Mode.FORWARD:
                with when((earlier >= 0) & (earlier < views.size)):
                    footprints.find(geometry, scratch, view := views[earlier], row, filtered, 1)
                    footprints.back(geometry, scratch, view, stack.back, voxels, filtered, fresh)
            if mode.projects:
                with when(step < views.size):
                    footprints.find(geometry, scratch, view := views[step], row, False, COPIES)
                    footprints.forward(geometry, scratch, view, voxels, sums)
        with when((bands > 0) & (step < views.size)):
            _exchange(geometry, task, stack, views[step], bands)


def _exchange(
    geometry: KernelGeometry, task: ProjectionTask, stack: Stack, view: Index, bands: Index
) -> None:
    sums, rays = stack.sums, task.rays
    first, last = stack.slices if geometry.center_row is None else (0, geometry.rows)
    for copy in loop(1, bands * COPIES) if task.mode.projects else ():
        for at in loop(0, geometry.sums, LANES):
            store(sums, at, load(sums, at) + load(sums, copy * geometry.sums + at))
            store(sums, copy * geometry.sums + at, full_like(sums, 0))
    for row in loop(first, last):
        for column in loop(geometry.columns):
            at, ray = (
                geometry.ray(column, row - first),
                (view * geometry.rows + row) * geometry.columns + column,
            )
            if task.mode == Mode.DUAL_UPDATE:
                shared = view * geometry.columns + column
                m = rays.majorizer[shared if geometry.center_row is None else ray]
                w, old, mu = rays.weights[ray], rays.duals[ray], task.mu
                rays.duals[ray] = (
                    w * (mu * (geometry.total(sums, at) - rays.y[ray]) + m * old) / (w * m + mu)
                )
                stack.back[at] = (old - rays.duals[ray]) / mu
            elif task.mode.projects:
                rays.y[ray] = geometry.total(sums, at)
            else:
                stack.back[at] = rays.y[ray]
    for at in loop(0, geometry.sums, LANES):
        store(sums, at, full_like(sums, 0))


@kernel
def restack(geometry: KernelGeometry, stack: Stack, x: Buffer, rows: Range, inward: bool) -> None:
    """Copy some rows of the stack's slices from the volume `x`, or back to it."""
    (first, last), side, eight = stack.slices, geometry.columns, range(SHORT_LANES)
    for row in loop(*rows):
        for z in loop(first, last, SHORT_LANES):
            starts = [((z + n) * side + row) * side for n in eight]
            ends = [start + where(z + n < last, side, 0) for n, start in enumerate(starts)]
            for c in loop(0, side, LANES):
                voxels = stack.voxels.after((row * stack.pitch + c) * geometry.height + z - first)
                places = [
                    [(half + n) * geometry.height for n in eight] for half in (0, SHORT_LANES)
                ]
                if inward:
                    packs = [
                        or_zero(masked_load(x, s + c, e)) for s, e in zip(starts, ends, strict=True)
                    ]
                    for half, own in zip((0, SHORT_LANES), places, strict=True):
                        shorts = [shuffle(p, p, range(half, half + SHORT_LANES)) for p in packs]
                        for at, pack in zip(own, transpose(shorts), strict=True):
                            store(voxels, at, pack)
                else:
                    halves = (
                        transpose([load(voxels, at, SHORT_LANES) for at in own]) for own in places
                    )
                    for start, end, low, high in zip(starts, ends, *halves, strict=True):
                        masked_store(x, start + c, end, shuffle(low, high, range(LANES)))
