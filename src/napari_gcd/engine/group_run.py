"""Solving one group of parts: those that the job's stages must see together."""

import collections
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from napari_gcd.engine import planning, prepare
from napari_gcd.engine.loop import Loop
from napari_gcd.engine.planning import Plan
from napari_gcd.engine.stage import Solved, StageRun
from napari_gcd.kernels.interface import Kernels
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
    """Each stage's work on a group of parts, and their solvers. The device must be active.

    Either call `stream`, or call `start`, advance the `loops` and call `results`.
    An `earlier` run on the same group gives the starting iterates, and cannot be used afterwards.
    """

    def __init__(self, plan: Plan, parts: list[Part], earlier: "GroupRun | None" = None) -> None:
        self._plan, self.parts = plan, parts
        self._stage_runs: dict[type, StageRun] = {}
        for stage in plan.stages:
            earlier_run = earlier._stage_runs.get(type(stage)) if earlier else None
            if stage_run := stage.begin(plan.job, earlier_run):
                self._stage_runs[type(stage)] = stage_run
        self._earlier_loops: list[Loop[DenoisingSolver]] = earlier.loops if earlier else []
        self._sweeps, self._converged, self._needs_float64 = 0, True, False
        self.loops: list[Loop[DenoisingSolver]] = []

    @property
    def has_later_stage(self) -> bool:
        """Whether a stage follows the minimisation, so that the result is not the minimiser."""
        return bool(self._stage_runs)

    @property
    def report(self) -> GroupReport:
        return GroupReport(
            max([self._sweeps, *(loop.solver.sweeps for loop in self.loops)]),
            self._converged and all(loop.stopping.converged for loop in self.loops),
            [counts for run in self._stage_runs.values() for counts in run.pixel_counts],
            self._needs_float64,
        )

    def start(self) -> "GroupRun":
        """Set up a loop for each part, and return this run."""
        self.loops = [self._loop_for(part) for part in self.parts]
        return self

    def results(self) -> list[Array]:
        """Run the later stages on copies of the iterates, and return each part's result."""
        solvers = (loop.solver for loop in self.loops)
        return list(self._finish(Solved(s.problem, s.image().copy()) for s in solvers))

    def stream(self, advance: Callable[[Loop[DenoisingSolver]], None]) -> Iterator[Array]:
        """Yield each part's result. A part is solved, by `advance`, when a stage asks for it."""

        def solve(part: Part) -> Solved:
            advance(loop := self._loop_for(part))
            self._sweeps = max(self._sweeps, loop.solver.sweeps)
            self._converged &= loop.stopping.converged
            return Solved(loop.solver.problem, loop.solver.image())

        return self._finish(map(solve, self.parts))

    def _finish(self, solved: Iterator[Solved]) -> Iterator[Array]:
        for run in self._stage_runs.values():
            solved = _through(run, solved, self._plan.device.kernels)
        return (x for _, x in solved)

    def _loop_for(self, part: Part) -> Loop[DenoisingSolver]:
        """Read `part`, let the stages prepare it, and return the loop that solves it."""
        plan, settings, kernels = self._plan, self._plan.job.settings, self._plan.device.kernels
        earlier = self._earlier_loops.pop(0).solver if self._earlier_loops else None
        y = prepare.read(plan.job.image, plan.job.layout, part)
        for run in self._stage_runs.values():
            y = run.prepare(part, y)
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


def _through(run: StageRun, solved: Iterator[Solved], kernels: Kernels) -> Iterator[Solved]:
    """Yield each of the `solved` parts with its image after the stage `run`."""
    problems: collections.deque[Problem] = collections.deque()

    def note(item: Solved) -> Solved:
        problems.append(item.problem)
        return item

    for x in run.finish(map(note, solved), kernels):
        yield Solved(problems.popleft(), x)


def _limits(problem: Problem) -> tuple[Any, ...]:
    """Return what limits an iterate: the bounds, the data's range and the count of valid pixels."""
    return problem.bounds, problem.data_range, problem.pixel_count
