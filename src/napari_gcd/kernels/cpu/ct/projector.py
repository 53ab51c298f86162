"""The projector on the CPU: its memory, and how threads share stacks, or the rows of one."""

import itertools
from typing import Any

import numpy as np

from napari_gcd.kernels.cpu import threads
from napari_gcd.kernels.cpu.ct.footprints import COPIES, GUARD, Footprints, KernelGeometry
from napari_gcd.kernels.cpu.ct.views import Mode, ProjectionTask, Stack, restack, steps
from napari_gcd.kernels.jit import LANES, SHORT_LANES, Constexpr, aligned
from napari_gcd.model.geometry import Beam, Rays

_WORK = 3  # for each pack of voxels and each view, in the units by which threads are shared


class Projector:
    def __init__(self, beam: Beam, dtype: np.dtype) -> None:
        self._beam, self._dtype, cone = beam, dtype, beam.center_row is not None
        lanes = SHORT_LANES * (cone or beam.rows > 1)
        self._slices = beam.slices if cone else max(1, lanes)
        """In a stack."""
        packs = -(-beam.rows // SHORT_LANES) if cone else 1
        self._geometry = KernelGeometry(
            beam.rows,
            beam.columns,
            beam.slices,
            np.cos(beam.angles),
            np.sin(beam.angles),
            beam.source_heights(),
            float(beam.center),
            beam.distance and 1 / beam.distance,
            beam.center_row,
            Constexpr(beam.taps + (0 if lanes else beam.taps % 2)),
            Constexpr(lanes),
        )
        self._work = _WORK * beam.columns**2 * packs * (1 + 2 * cone)
        """Of one stack and one view."""
        self._spare: list[np.ndarray] = []

    def forward(self, x: np.ndarray) -> np.ndarray:
        out = np.empty(self._beam.shape, self._dtype)
        self._all_views(Mode.FORWARD, x, out)
        return out

    def adjoint(self, r: np.ndarray) -> np.ndarray:
        return self._backproject(Mode.ADJOINT, r)

    def backproject_filtered(self, rays: np.ndarray) -> np.ndarray:
        return self._backproject(Mode.FILTERED, rays)

    def _backproject(self, mode: Mode, rays: np.ndarray) -> np.ndarray:
        x = np.zeros(self._beam.volume_shape, self._dtype)
        self._all_views(mode, x, rays)
        return x

    def majorizer(self) -> np.ndarray:
        beam = self._beam
        if beam.center_row is None and beam.rows > 1:
            return Projector(beam._replace(rows=1), self._dtype).majorizer()
        out = np.empty(beam.shape, self._dtype)
        self._all_views(Mode.MAJORIZER, np.zeros(beam.volume_shape, self._dtype), out)
        return out

    def update_duals(self, x: np.ndarray, views: np.ndarray, rays: Rays, mu: float) -> None:
        self._run(ProjectionTask(Mode.DUAL_UPDATE, np.array(views, np.int64), rays, float(mu)), x)

    def _all_views(self, mode: Mode, x: np.ndarray, rays: np.ndarray) -> None:
        views = np.arange(len(rays), dtype=np.int64)
        self._run(ProjectionTask(mode, views, Rays(rays, None, None, None), 0.0), x)

    def _run(self, task: ProjectionTask, x: np.ndarray) -> None:
        firsts = range(0, self._geometry.slices, self._slices)
        count = threads.thread_count(self._work * len(firsts) * len(task.views))
        for at in range(0, len(firsts), count):
            some = firsts[at : at + count]
            bands = min(count // len(some), threads.thread_count(self._work), self._beam.columns)
            stacks = [self._stack(task.mode, x, first, bands) for first in some]
            cuts = [self._beam.columns * n // bands for n in range(bands + 1)]
            shares = list(itertools.product(stacks, enumerate(itertools.pairwise(cuts))))
            copies = [(self._geometry, stack, x, rows) for stack, (_, rows) in shares]
            if stacked := self._geometry.lanes.value:
                threads.run_parallel(restack, [(*copy, True) for copy in copies])
            self._take_through(task, shares, bands)
            if stacked and task.mode not in (Mode.FORWARD, Mode.MAJORIZER):
                threads.run_parallel(restack, [(*copy, False) for copy in copies])
            self._spare += [stack.voxels for stack in stacks if stacked]

    def _take_through(self, task: ProjectionTask, shares: list[Any], bands: int) -> None:
        """Threads that share a stack meet at every view. Others go on for as long as they may."""
        count = len(task.views) + 1
        length = 1 if bands > 1 else -(-count // threads.rounds(self._work * count * len(shares)))
        heads = [(self._geometry, task, stack, self._scratch()) for stack, _ in shares]
        for first in range(0, count, length):
            span, alone = (first, min(count, first + length)), int(bands == 1)
            pairs = zip(heads, shares, strict=True)
            threads.run_parallel(
                steps, [(*head, span, rows, band, alone) for head, (_, (band, rows)) in pairs]
            )
            for head in heads[::bands] if bands > 1 else ():
                steps(*head, span, (0, 0), 0, bands)

    def _stack(self, mode: Mode, x: np.ndarray, first: int, bands: int) -> Stack:
        geometry, pitch, voxels = self._geometry, self._beam.columns, x
        if geometry.lanes.value:
            pitch = -(-pitch // LANES) * LANES
            size = LANES + geometry.columns * pitch * geometry.height
            voxels = self._spare.pop() if self._spare else aligned(size, self._dtype)[LANES:]
        back, sums = (
            aligned(n, self._dtype) for n in (geometry.detector, bands * COPIES * geometry.sums)
        )
        if mode == Mode.MAJORIZER:
            rays = back[geometry.ray(0, 0) : geometry.ray(geometry.columns, 0)]
            rays.reshape(geometry.columns, -1)[:, : geometry.rows] = 1
        return Stack(voxels, pitch, (first, min(geometry.slices, first + self._slices)), back, sums)

    def _scratch(self) -> Footprints:
        geometry, length = self._geometry, -(-self._beam.columns // LANES) * LANES
        sizes = geometry.taps.value * length, length, max(geometry.depth + GUARD, 2 * length)
        return Footprints(np.empty(length, np.int32), *(np.zeros(n, self._dtype) for n in sizes))
