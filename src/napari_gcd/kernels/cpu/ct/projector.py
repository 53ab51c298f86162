"""The projector on the CPU: its memory, and how threads share stacks, or the rows of one."""

import itertools
from typing import Any

import numpy as np

from napari_gcd.kernels.cpu import threads
from napari_gcd.kernels.cpu.ct.footprints import COPIES, GUARD, Frame, Shadows
from napari_gcd.kernels.cpu.ct.views import Course, Mode, Stack, restack, steps
from napari_gcd.kernels.jit import LANES, SHORT_LANES, Fixed, aligned
from napari_gcd.model.geometry import Beam, Rays

_WORK = 3  # for each pack of voxels and each view, in the units by which threads are shared


class Projector:
    def __init__(self, beam: Beam, dtype: np.dtype) -> None:
        self._beam, self._dtype, cone = beam, dtype, beam.center_row is not None
        lanes = SHORT_LANES * (cone or beam.rows > 1)
        self._slices = beam.slices if cone else max(1, lanes)
        """In a stack."""
        packs = -(-beam.rows // SHORT_LANES) if cone else 1
        self._frame = Frame(
            beam.rows,
            beam.columns,
            beam.slices,
            np.cos(beam.angles),
            np.sin(beam.angles),
            beam.levels(),
            float(beam.center),
            beam.distance and 1 / beam.distance,
            beam.center_row,
            Fixed(beam.taps + (0 if lanes else beam.taps % 2)),
            Fixed(lanes),
        )
        self._work = _WORK * beam.columns**2 * packs * (1 + 2 * cone)
        """Of one stack and one view."""
        self._spare: list[np.ndarray] = []

    def forward(self, x: np.ndarray) -> np.ndarray:
        out = np.empty(self._beam.shape, self._dtype)
        self._all_views(Mode.FORWARD, x, out)
        return out

    def adjoint(self, rays: np.ndarray, filtered: bool = False) -> np.ndarray:
        x = np.zeros(self._beam.volume_shape, self._dtype)
        self._all_views(Mode.FILTERED if filtered else Mode.ADJOINT, x, rays)
        return x

    def overlaps(self) -> np.ndarray:
        beam = self._beam
        if beam.center_row is None and beam.rows > 1:
            return Projector(beam._replace(rows=1), self._dtype).overlaps()
        out = np.empty(beam.shape, self._dtype)
        self._all_views(Mode.OVERLAPS, np.zeros(beam.volume_shape, self._dtype), out)
        return out

    def ascend(self, x: np.ndarray, views: np.ndarray, rays: Rays, mu: float) -> None:
        self._run(Course(Mode.ASCENT, np.array(views, np.int64), rays, float(mu)), x)

    def _all_views(self, mode: Mode, x: np.ndarray, rays: np.ndarray) -> None:
        views = np.arange(len(rays), dtype=np.int64)
        self._run(Course(mode, views, Rays(rays, None, None, None), 0.0), x)

    def _run(self, course: Course, x: np.ndarray) -> None:
        firsts = range(0, self._frame.slices, self._slices)
        count = threads.worth(self._work * len(firsts) * len(course.views))
        for at in range(0, len(firsts), count):
            some = firsts[at : at + count]
            bands = min(count // len(some), threads.worth(self._work), self._beam.columns)
            stacks = [self._stack(course.mode, x, first, bands) for first in some]
            cuts = [self._beam.columns * n // bands for n in range(bands + 1)]
            shares = list(itertools.product(stacks, enumerate(itertools.pairwise(cuts))))
            copies = [(self._frame, stack, x, rows) for stack, (_, rows) in shares]
            if stacked := self._frame.lanes.value:
                threads.each(restack, [(*copy, True) for copy in copies])
            self._take_through(course, shares, bands)
            if stacked and course.mode not in (Mode.FORWARD, Mode.OVERLAPS):
                threads.each(restack, [(*copy, False) for copy in copies])
            self._spare += [stack.voxels for stack in stacks if stacked]

    def _take_through(self, course: Course, shares: list[Any], bands: int) -> None:
        """Threads that share a stack meet at every view. Others go on for as long as they may."""
        count = len(course.views) + 1
        length = 1 if bands > 1 else -(-count // threads.rounds(self._work * count * len(shares)))
        heads = [(self._frame, course, stack, self._notes()) for stack, _ in shares]
        for first in range(0, count, length):
            span, alone = (first, min(count, first + length)), int(bands == 1)
            pairs = zip(heads, shares, strict=True)
            threads.each(
                steps, [(*head, span, rows, band, alone) for head, (_, (band, rows)) in pairs]
            )
            for head in heads[::bands] if bands > 1 else ():
                steps(*head, span, (0, 0), 0, bands)

    def _stack(self, mode: Mode, x: np.ndarray, first: int, bands: int) -> Stack:
        frame, pitch, voxels = self._frame, self._beam.columns, x
        if frame.lanes.value:
            pitch = -(-pitch // LANES) * LANES
            size = LANES + frame.columns * pitch * frame.height
            voxels = self._spare.pop() if self._spare else aligned(size, self._dtype)[LANES:]
        back, sums = (
            aligned(n, self._dtype) for n in (frame.detector, bands * COPIES * frame.sums)
        )
        if mode == Mode.OVERLAPS:
            rays = back[frame.ray(0, 0) : frame.ray(frame.columns, 0)]
            rays.reshape(frame.columns, -1)[:, : frame.rows] = 1
        return Stack(voxels, pitch, (first, min(frame.slices, first + self._slices)), back, sums)

    def _notes(self) -> Shadows:
        frame, length = self._frame, -(-self._beam.columns // LANES) * LANES
        sizes = frame.taps.value * length, length, max(frame.depth + GUARD, 2 * length)
        return Shadows(np.empty(length, np.int32), *(np.zeros(n, self._dtype) for n in sizes))
