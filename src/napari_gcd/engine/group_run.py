"""Solving one group of parts: those that the job's stages must see together."""

from typing import Any, NamedTuple

from napari_gcd.engine import planning, prepare
from napari_gcd.engine.loop import Loop
from napari_gcd.engine.planning import Plan
from napari_gcd.engine.stage import StageRun
from napari_gcd.model import checks
from napari_gcd.model.checks import Array
from napari_gcd.model.evidence import PixelCounts
from napari_gcd.model.layout import Part
from napari_gcd.model.problem import Problem
from napari_gcd.solvers.denoising import DenoisingSolver


class GroupReport(NamedTuple):
    """What a group adds to the job's outcome."""

    sweeps: int
    converged: bool
    pixel_counts: list[PixelCounts]
    needs_float64: bool


class GroupRun:
    """A loop for each part, and each stage's work on the group. The device must be active.

    An `earlier` run on the same group gives the starting iterates, and cannot be used afterwards.
    """

    def __init__(self, plan: Plan, parts: list[Part], earlier: "GroupRun | None" = None) -> None:
        self._plan, self.parts, job = plan, parts, plan.job
        inputs = [prepare.read(job.image, job.layout, part) for part in parts]
        self._stage_runs: dict[type, StageRun] = {}
        for stage in plan.stages:
            earlier_run = earlier._stage_runs.get(type(stage)) if earlier else None
            if stage_run := stage.begin(job, parts, inputs, earlier_run):
                self._stage_runs[type(stage)], inputs = stage_run, stage_run.inputs
        self._counts = [counts for run in self._stage_runs.values() for counts in run.pixel_counts]
        self._needs_float64 = False
        self.loops: list[Loop[DenoisingSolver]] = [
            self._loop_for(part, y, earlier.loops.pop(0).solver if earlier else None)
            for part, y in zip(parts, inputs, strict=True)
        ]

    @property
    def has_later_stage(self) -> bool:
        """Whether a stage follows the minimisation, so that the result is not the minimiser."""
        return bool(self._stage_runs)

    @property
    def report(self) -> GroupReport:
        sweeps = max(loop.solver.sweeps for loop in self.loops)
        converged = all(loop.stopping.converged for loop in self.loops)
        return GroupReport(sweeps, converged, self._counts, self._needs_float64)

    def results(self, *, keep_solvers: bool) -> list[Array]:
        """Run the later stages on the iterates, and return each part's result.

        Without `keep_solvers`, the solvers are freed first, and the iterates are overwritten.
        """
        problems = [loop.solver.problem for loop in self.loops]
        images = [loop.solver.image() for loop in self.loops]
        if keep_solvers:
            images = [x.copy() for x in images]
        else:
            self.loops.clear()
        for run in self._stage_runs.values():
            images = run.finish(problems, images, self._plan.device.kernels)
        return images

    def _loop_for(
        self, part: Part, y: Array, earlier: DenoisingSolver | None
    ) -> Loop[DenoisingSolver]:
        """Return the loop that solves `part` for the pixels `y`, continuing from `earlier`."""
        plan, settings, kernels = self._plan, self._plan.job.settings, self._plan.device.kernels
        loaded = prepare.LoadedPart(plan.job, part, y)
        self._needs_float64 |= loaded.needs_float64
        if loaded.dtype != checks.result_dtype(plan.job.image.dtype):
            size = planning.group_bytes(plan, loaded.dtype)
            if not planning.fits(size, plan.device):
                raise planning.too_large_error(size, plan.device)
        problem = loaded.problem(kernels)
        start = loaded.read(settings.initial) if earlier is None else earlier.image()
        x = loaded.put(start, kernels)
        # An earlier iterate that kept to the same limits can be used as it is, with no copy.
        if earlier is None or _limits(earlier.problem) != _limits(problem):
            x = prepare.initial_iterate(problem, x, kernels)
        return Loop(plan.method(problem, kernels, settings, x, earlier), settings)


def _limits(problem: Problem) -> tuple[Any, ...]:
    """Return what limits an iterate: the bounds, the data's range and the count of valid pixels."""
    return problem.bounds, problem.data_range, problem.pixel_count
