"""The CT projector on the CPU: its buffers, and the division of its work among threads.

Each thread takes a stack of slices or, if there are too few stacks, a band of one stack's rows.
"""

import itertools
from typing import Any

import numpy as np

from napari_gcd.kernels.cpu import threads
from napari_gcd.kernels.cpu.ct.footprints import DETECTOR_COPIES, GUARD, Footprints, KernelGeometry
from napari_gcd.kernels.cpu.ct.views import Mode, ProjectionTask, Stack, copy_stack, run_steps
from napari_gcd.kernels.jit import LANES, SHORT_LANES, Constexpr, aligned_zeros
from napari_gcd.model.geometry import Beam, Rays

_WORK_PER_VECTOR = 3
"""The cost of one SIMD vector of voxels in one view, in the units of `threads.thread_count`."""


class Projector:
    """The CPU's implementation of `kernels.interface.Projector`."""

    def __init__(self, beam: Beam, dtype: np.dtype) -> None:
        self._beam, self._dtype, cone = beam, dtype, beam.center_row is not None
        lanes = SHORT_LANES * (cone or beam.rows > 1)
        self._slices_per_stack = beam.slices if cone else max(1, lanes)
        vectors = -(-beam.rows // SHORT_LANES) if cone else 1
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
        self._work_per_view = _WORK_PER_VECTOR * beam.columns**2 * vectors * (1 + 2 * cone)
        """The cost of taking one stack through one view."""
        self._free_buffers: list[np.ndarray] = []

    def forward(self, x: np.ndarray) -> np.ndarray:
        out = np.empty(self._beam.shape, self._dtype)
        self._run_all_views(Mode.FORWARD, x, out)
        return out

    def adjoint(self, r: np.ndarray) -> np.ndarray:
        return self._backproject(Mode.ADJOINT, r)

    def backproject_filtered(self, rays: np.ndarray) -> np.ndarray:
        return self._backproject(Mode.FILTERED, rays)

    def _backproject(self, mode: Mode, rays: np.ndarray) -> np.ndarray:
        x = np.zeros(self._beam.volume_shape, self._dtype)
        self._run_all_views(mode, x, rays)
        return x

    def majorizer(self) -> np.ndarray:
        beam = self._beam
        if beam.center_row is None and beam.rows > 1:
            return Projector(beam._replace(rows=1), self._dtype).majorizer()
        out = np.empty(beam.shape, self._dtype)
        self._run_all_views(Mode.MAJORIZER, np.zeros(beam.volume_shape, self._dtype), out)
        return out

    def update_duals(self, x: np.ndarray, views: np.ndarray, rays: Rays, mu: float) -> None:
        self._run(ProjectionTask(Mode.DUAL_UPDATE, np.array(views, np.int64), rays, float(mu)), x)

    def _run_all_views(self, mode: Mode, x: np.ndarray, rays: np.ndarray) -> None:
        views = np.arange(len(rays), dtype=np.int64)
        self._run(ProjectionTask(mode, views, Rays(rays, None, None, None), 0.0), x)

    def _run(self, task: ProjectionTask, x: np.ndarray) -> None:
        """Run `task` on the volume `x`, holding at most one stack per thread in memory."""
        first_slices = range(0, self._geometry.slices, self._slices_per_stack)
        thread_count = threads.thread_count(
            self._work_per_view * len(first_slices) * len(task.views)
        )
        for at in range(0, len(first_slices), thread_count):
            batch = first_slices[at : at + thread_count]
            bands = min(
                thread_count // len(batch),
                threads.thread_count(self._work_per_view),
                self._beam.columns,
            )
            stacks = [self._new_stack(task.mode, x, first, bands) for first in batch]
            band_edges = [self._beam.columns * n // bands for n in range(bands + 1)]
            assignments = list(itertools.product(stacks, enumerate(itertools.pairwise(band_edges))))
            copy_arguments = [(self._geometry, stack, x, rows) for stack, (_, rows) in assignments]
            if stacked := self._geometry.lanes.value:
                threads.run_parallel(
                    copy_stack, [(*arguments, True) for arguments in copy_arguments]
                )
            self._run_views(task, assignments, bands)
            if stacked and task.mode not in (Mode.FORWARD, Mode.MAJORIZER):
                threads.run_parallel(
                    copy_stack, [(*arguments, False) for arguments in copy_arguments]
                )
            self._free_buffers += [stack.voxels for stack in stacks if stacked]

    def _run_views(self, task: ProjectionTask, assignments: list[Any], bands: int) -> None:
        """Take each assignment, a band of a stack, through the views of `task` on one thread.

        Threads that share a stack synchronise after every view. A thread with a whole stack returns
        only as often as is needed to notice an interruption.
        """
        step_count = len(task.views) + 1
        steps_per_call = (
            1
            if bands > 1
            else -(
                -step_count
                // threads.round_count(self._work_per_view * step_count * len(assignments))
            )
        )
        common_arguments = [
            (self._geometry, task, stack, self._new_scratch()) for stack, _ in assignments
        ]
        for first in range(0, step_count, steps_per_call):
            steps, bands_to_sum = (first, min(step_count, first + steps_per_call)), int(bands == 1)
            pairs = zip(common_arguments, assignments, strict=True)
            threads.run_parallel(
                run_steps,
                [(*common, steps, rows, band, bands_to_sum) for common, (_, (band, rows)) in pairs],
            )
            for common in common_arguments[::bands] if bands > 1 else ():
                run_steps(*common, steps, (0, 0), 0, bands)

    def _new_stack(self, mode: Mode, x: np.ndarray, first: int, bands: int) -> Stack:
        """Return a stack for the slices from `first` on. Its voxels are still to be copied in,
        except that a single slice uses `x` itself."""
        geometry, row_stride, voxels = self._geometry, self._beam.columns, x
        if geometry.lanes.value:
            row_stride = -(-row_stride // LANES) * LANES
            size = LANES + geometry.columns * row_stride * geometry.pixel_stride
            voxels = (
                self._free_buffers.pop()
                if self._free_buffers
                else aligned_zeros(size, self._dtype)[LANES:]
            )
        back_rays, sums = (
            aligned_zeros(n, self._dtype)
            for n in (geometry.detector_size, bands * DETECTOR_COPIES * geometry.sums_size)
        )
        if mode == Mode.MAJORIZER:
            rays = back_rays[geometry.ray_index(0, 0) : geometry.ray_index(geometry.columns, 0)]
            rays.reshape(geometry.columns, -1)[:, : geometry.rows] = 1
        return Stack(
            voxels,
            row_stride,
            (first, min(geometry.slices, first + self._slices_per_stack)),
            back_rays,
            sums,
        )

    def _new_scratch(self) -> Footprints:
        geometry, length = self._geometry, -(-self._beam.columns // LANES) * LANES
        sizes = (
            geometry.taps.value * length,
            length,
            max(geometry.column_stride + GUARD, 2 * length),
        )
        return Footprints(np.empty(length, np.int32), *(np.zeros(n, self._dtype) for n in sizes))
