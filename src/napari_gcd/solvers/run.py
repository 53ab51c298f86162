"""Driving solvers over all the parts of an image: sweep by sweep, or straight to the end."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from napari_gcd.kernels import devices
from napari_gcd.kernels.interruption import slabs
from napari_gcd.model import checks
from napari_gcd.model.checks import Array
from napari_gcd.model.layout import Layout, Part
from napari_gcd.model.problem import Problem
from napari_gcd.model.settings import Settings
from napari_gcd.solvers import planning, prepare
from napari_gcd.solvers.base import Solver
from napari_gcd.solvers.planning import Plan
from napari_gcd.solvers.stopping import Stopping


class Outcome(NamedTuple):
    """How a result was reached."""

    settings: Settings
    """With every automatic choice made."""
    iterations: int
    converged: bool
    device: str
    notice: str = ""


class _Task:
    """The solver of one part, and its stopping rule."""

    def __init__(self, image: Array, plan: Plan, part: Part, earlier: Solver | None = None) -> None:
        settings, kernels = plan.settings, plan.device.kernels
        draft = prepare.Draft(image, settings, plan.layout, part)
        if draft.dtype != checks.result_dtype(image.dtype):
            size = planning.working_bytes(plan, draft.dtype)
            if not planning.fits(size, plan.device):
                raise planning.too_large(size, plan.device)
        problem = draft.problem(kernels)
        x = draft.put(draft.read(settings.initial) if earlier is None else earlier.image(), kernels)
        # The earlier iterate is ours to keep, and needs no second look if it had the same limits.
        if earlier is None or _limits(earlier.problem) != _limits(problem):
            x = prepare.start(problem, x, kernels)
        self.part = part
        self.solver: Solver = plan.method(problem, kernels, settings, x, earlier)
        self.stopping = Stopping(settings.tol, settings.max_iterations, self.solver.first_check)

    @property
    def finished(self) -> bool:
        return self.stopping.converged or self.solver.sweeps >= self.stopping.most

    def advance(self, most: int) -> None:
        """Run `most` sweeps, or fewer if a check comes due before."""
        solver, stopping = self.solver, self.stopping
        solver.advance(min(most, stopping.due - solver.sweeps))
        if stopping.tol and solver.sweeps == stopping.due:
            stopping.update(solver.sweeps, solver.error(), bound=solver.gap() is not None)


def _limits(problem: Problem) -> tuple[Any, ...]:
    return problem.bounds, problem.box, problem.pixels


def solve(
    image: Array, settings: Settings, progress: Callable[[float], Any] | None = None
) -> tuple[Array, Outcome]:
    """Solve one part after another, so that only one solver's arrays are held at a time.

    `progress` is told now and then what share is done.
    """
    plan = planning.plan(image, settings, together=False)
    parts = list(plan.layout.parts())
    out, sweeps, converged = None, 0, True
    with plan.device.active():
        for n, part in enumerate(parts):
            task = _Task(image, plan, part)
            while not task.finished:
                task.advance(settings.max_iterations if progress is None else 8)
                if progress is not None:
                    share = 1 if task.finished else task.solver.sweeps / task.stopping.expected
                    progress((n + share) / len(parts))
            sweeps = max(sweeps, task.solver.sweeps)
            converged &= task.stopping.converged
            result = task.solver.image()
            del task
            out = _deliver(image, plan, part, result, out)
    return out, Outcome(plan.settings, sweeps, converged, plan.device.name, plan.notice)


def _deliver(image: Array, plan: Plan, part: Part, x: Array, out: Array | None) -> Array:
    """Put a part's iterate where the caller gets it: in the same kind of array as `image`."""
    dtype = checks.result_dtype(image.dtype)
    piece = plan.layout.uncut(x, part)
    if not checks.is_cupy(image):
        piece = checks.on_host(piece)
    elif not checks.is_cupy(piece):
        piece = np.asarray(piece, like=image)
    if piece.shape == image.shape:
        return piece.astype(dtype, copy=False)
    if out is None:
        out = np.empty_like(piece, dtype=dtype, shape=image.shape, order="C")
    out[part.region] = piece
    return out


class Run:
    """All the parts of an image, advanced together so that each sweep can be looked at.

    Given an `earlier` run on the same image, this one starts where that one is, and uses it up.
    """

    def __init__(self, image: Array, settings: Settings, earlier: "Run | None" = None) -> None:
        held = planning.needed(image, earlier.plan, together=True) if earlier else 0
        plan = planning.plan(image, settings, together=True, reusable=held)
        self.plan: Plan = plan
        self.iteration = 0
        self._source, self._out = image, None
        self._tasks: list[_Task] = []
        handed: list[_Task] = []
        if earlier is not None:
            handed, earlier._tasks = earlier._tasks, []
            if _arrangement(earlier.plan) != _arrangement(plan):
                handed = []
        with plan.device.active():
            for part in plan.layout.parts():
                self._tasks.append(
                    _Task(image, plan, part, handed.pop(0).solver if handed else None)
                )

    def step(self) -> None:
        with self.plan.device.active():
            for task in self._tasks:
                if not task.finished:
                    task.advance(1)
        self.iteration += 1

    @property
    def finished(self) -> bool:
        return all(task.finished for task in self._tasks)

    @property
    def converged(self) -> bool:
        return all(task.stopping.converged for task in self._tasks)

    @property
    def expected(self) -> float:
        """A guess at the number of sweeps in all."""
        guesses = [task.stopping.expected for task in self._tasks if not task.finished]
        return max(self.iteration, *guesses, 1)

    @property
    def informed(self) -> bool:
        """Whether `expected` rests on more than `max_iterations`."""
        return all(t.finished or not t.stopping.tol or t.stopping.informed for t in self._tasks)

    @property
    def outcome(self) -> Outcome:
        plan = self.plan
        return Outcome(plan.settings, self.iteration, self.converged, plan.device.name, plan.notice)

    def cost(self) -> float:
        with self.plan.device.active():
            return sum(task.solver.cost() for task in self._tasks)

    def gap(self, *, compute: bool = True) -> float | None:
        """The sum of the parts' gaps. Unless asked to `compute` it, None if it is not at hand."""
        with self.plan.device.active():
            gaps = [t.solver.gap() if compute else t.solver.known.get("gap") for t in self._tasks]
        return None if None in gaps else sum(gap or 0.0 for gap in gaps)

    def image(self) -> Array:
        """The current iterate, valid until the next step."""
        with self.plan.device.active():
            for task in self._tasks:
                self._out = _deliver(
                    self._source, self.plan, task.part, task.solver.image(), self._out
                )
        return self._out

    def paint(self, canvas: np.ndarray, region: tuple[slice, ...], corner: tuple[int, ...]) -> None:
        """Copy only `region` of the iterate to a `canvas` on the host that starts at `corner`."""
        with self.plan.device.active():
            for task in self._tasks:
                cuts = list(zip(task.part.region, region, strict=True))
                box = [(max(a.start, b.start), min(a.stop, b.stop)) for a, b in cuts]
                if all(lo < hi for lo, hi in box):
                    source = self.plan.layout.uncut(task.solver.image(), task.part)
                    source = source[_shifted(box, [cut.start for cut in task.part.region])]
                    target = canvas[_shifted(box, corner)]
                    for slab in slabs(target.shape):
                        target[slab] = checks.on_host(source[slab])


def _arrangement(plan: Plan) -> tuple[Any, ...]:
    """What two plans must share for one's iterates to fit the other."""
    return plan.layout.slots, plan.layout.axes, plan.layout.channel_axis, plan.device.name


def _shifted(box: list[tuple[int, int]], origin: Any) -> tuple[slice, ...]:
    return tuple(slice(lo - at, hi - at) for (lo, hi), at in zip(box, origin, strict=True))


def evaluate(x: Array, image: Array, settings: Settings, dtype: type = np.float64) -> float:
    """J(x), with all arithmetic in `dtype`."""
    layout, device = Layout(image.shape, settings), devices.select(settings.device, image)
    total = 0.0
    with device.active():
        for part in layout.parts():
            draft = prepare.Draft(image, settings, layout, part)
            draft.dtype = np.dtype(dtype)
            problem, xp = draft.problem(device.kernels), device.kernels.xp
            given, present = draft.put(draft.read(x), device.kernels), xp.isfinite(problem.y)
            if bool((present & ~xp.isfinite(given)).any()):
                raise ValueError("x is NaN or Inf where the image is not, so it has no cost.")
            given = xp.where(present, given, np.nan)
            total += device.kernels.cost(
                problem, given, problem.blur and problem.blur.forward(given)
            )
    return total
