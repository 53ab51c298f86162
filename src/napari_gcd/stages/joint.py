"""The second stage along a joint axis: each frame is refined with the help of the others."""

import collections
import itertools
import math
from collections.abc import Iterator

from napari_gcd.engine.stage import Halo, Solved, StageRun
from napari_gcd.kernels.interface import Kernels
from napari_gcd.model.checks import Array, on_host
from napari_gcd.model.job import Job
from napari_gcd.model.joint import Joint
from napari_gcd.model.refinement import Refinement
from napari_gcd.refine import set_aside, windows
from napari_gcd.refine.filters import Filters
from napari_gcd.refine.kernel_axes import axis_map_of
from napari_gcd.refine.space import Space
from napari_gcd.refine.windows import Frame
from napari_gcd.stages.refinement import RefinementRun, RefinementStage

_PREVIEW_REACH = 7
"""In frames. A preview shares between half as many frames as a window does, and so is quicker."""
_WINDOW_ARRAYS = 12
"""The arrays that a frame adds to those of its own refinement: its variance, the window's three
stacks, their sum, what is set aside, and the components that are being filtered."""


class JointStage(RefinementStage):
    def joint_axes(self, job: Job) -> tuple[int, ...]:
        assert job.layout.joint_axis is not None
        return (job.layout.joint_axis,)

    def window(self, job: Job) -> int:
        if job.settings.refinement:
            return max(joint.window for joint in _joints(job))
        return job.layout.window

    def reach(self, job: Job, earlier: Halo) -> Halo:
        halo = super().reach(job, earlier)
        if any(joint.flicker for joint in _joints(job)):
            halo |= {axis: halo[axis] + set_aside.REACH for axis in job.layout.axes}
        return halo | {self.joint_axes(job)[0]: self.window(job) - 1}

    def preview_reach(self, job: Job, earlier: Halo) -> Halo:
        return earlier | {self.joint_axes(job)[0]: _PREVIEW_REACH}

    def work_arrays(self, job: Job, solver_arrays: float) -> float:
        return super().work_arrays(job, solver_arrays) + _WINDOW_ARRAYS

    def begin(self, job: Job, earlier: StageRun | None) -> StageRun:
        return _JointRun(job, earlier)


def _joints(job: Job) -> list[Joint]:
    return [refinement.joint for refinement in job.settings.refinement if refinement.joint]


class _JointRun(RefinementRun):
    """Cuts a group's parts into frames, streams those through windows, and joins the results."""

    def finish(self, solved: Iterator[Solved], kernels: Kernels) -> Iterator[Array]:
        job, layout = self.job, self.job.layout
        solved = itertools.chain([next(solved)], solved)  # the first part tells the group's channel
        refinement: Refinement = job.settings.for_channel("refinement", self.parts[0].part.channel)
        joint, axis = refinement.joint, layout.joint_axis
        if joint is None or not joint.shares or axis is None:
            yield from super().finish(solved, kernels)
            return
        corner = job.corner or (0,) * len(layout.shape)
        axis_map = sorted(axis_map_of(layout), key=lambda n: n is not None)
        space = Space(axis_map, [corner[n] for n in layout.axes], refinement.noise, kernels)
        unit = max(refinement.noise.sigma)
        waiting: collections.deque[tuple[Solved, Filters | None, Array]] = collections.deque()

        def frames() -> Iterator[Frame]:
            for n, (problem, x) in enumerate(solved):
                filters = Filters.of(job, self.parts[n].part, problem, x, kernels)
                part_frames = self._frames_of(filters, x, unit)
                alone = filters.blend() if filters and joint.weights.alone else None
                waiting.append((Solved(problem, x), filters, alone))
                yield from part_frames

        spans = windows.windows(corner[axis], layout.shape[axis], joint.window)
        shared = windows.shared_results(frames(), spans, joint, space, unit)
        for n, first in enumerate(shared):
            (problem, x), filters, alone = waiting.popleft()
            rest = list(itertools.islice(shared, len(self._split(x)) - 1))
            if filters is not None:
                x = (kernels.xp.stack([first, *rest]) if rest else first).reshape(x.shape)
                x = x.astype(problem.y.dtype, copy=False)
                if alone is not None:
                    kernels.combine(joint.weights.alone, alone, 1, x)
                x = filters.finish(filters.fill_invalid(x), spots=not joint.mostly_shares)
            yield self.parts[n].finish(problem, x, kernels)

    def _split(self, array: Array) -> Array:
        """Return a part's `array` as a stack of frames, whose smoothed axes come last."""
        layout = self.job.layout
        pairs = zip(array.shape, layout.kernel_axes, strict=True)
        return array.reshape(-1, *[1, 1, 1, *(n for n, axis in pairs if axis in layout.axes)][-3:])

    def _frames_of(self, filters: Filters | None, x: Array, unit: float) -> list[Frame]:
        """Return the frames of a part with the minimiser `x`."""
        if filters is None:
            return [Frame(frame, frame, frame, None, False) for frame in self._split(x)]
        y, pilot, variance = map(self._split, (filters.y, *filters.pilot_and_variance(unit)))
        if filters.valid is None:
            lowest = highest = y
            masks = [None] * len(y)
        else:
            masks = self._split(filters.valid)
            lowest, highest = (filters.xp.where(masks, y, end) for end in (math.inf, -math.inf))
        varies = lowest.reshape(len(y), -1).min(axis=1) < highest.reshape(len(y), -1).max(axis=1)
        return list(map(Frame, y, pilot, variance, masks, on_host(varies).tolist()))
