"""Driving solvers over all the parts of an image: sweep by sweep, or straight to the end."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from napari_gcd.engine import planning, prepare
from napari_gcd.engine.planning import Plan
from napari_gcd.engine.stopping import Stopping
from napari_gcd.kernels.interface import Kernels
from napari_gcd.model import checks, evidence
from napari_gcd.model.checks import Array
from napari_gcd.model.evidence import NoiseCheck, PixelCounts
from napari_gcd.model.interruption import slabs
from napari_gcd.model.job import Job
from napari_gcd.model.layout import Part
from napari_gcd.model.problem import Problem
from napari_gcd.model.regions import Region, overlap, within
from napari_gcd.model.settings import Settings
from napari_gcd.solvers.base import Solver


class PartStage(Protocol):
    """A stage around the solve of one part. It is built from ``(job, part, y, earlier)``, where
    `earlier` is the same part's stage in the run that this one goes on from, or None."""

    y: Array
    """The pixels to solve for."""

    @property
    def counts(self) -> PixelCounts: ...

    def finish(self, problem: Problem, x: Array, kernels: Kernels) -> Array:
        """Return the part's result for its minimiser `x`, which may be overwritten."""


Staging = Callable[[Job, Part, Array, PartStage | None], PartStage]


class Outcome(NamedTuple):
    """How a result was reached."""

    settings: Settings
    """With every automatic choice made."""
    iterations: int
    converged: bool
    device: str
    notice: str = ""
    noise_checks: tuple[NoiseCheck, ...] = ()
    """Of each channel, if the strength was automatic."""
    pixel_counts: tuple[PixelCounts, ...] = ()
    """Of each channel, if the result is refined."""
    needs_float64: bool = False
    """Whether float32 cannot hold the result's values."""

    @classmethod
    def of(cls, plan: Plan, iterations: int, converged: bool, parts: list["_Facts"]) -> "Outcome":
        return cls(
            plan.job.settings.replace(solver=plan.solver),
            iterations,
            converged,
            plan.device.name,
            plan.notice,
            plan.noise_checks,
            evidence.sum_counts(part.counts for part in parts if part.counts),
            any(part.needs_float64 for part in parts),
        )

    @property
    def noise_warning(self) -> str:
        """What the user must know about the noise and the pixels, if anything."""
        return f"{evidence.noise_warnings(self.noise_checks)} {evidence.pixel_warnings(self.pixel_counts)}".strip()

    def rounding_warning(self, dtype: np.dtype | str, remedy: str) -> str:
        """Return what to tell the user if the result is kept as `dtype`, and that is too coarse."""
        cause = "The values are so large beside their noise that float32 rounds them coarsely."
        return f"{cause} {remedy}" if self.needs_float64 and dtype == "float32" else ""

    @property
    def convergence_warning(self) -> str:
        """What to tell the user if a finished solve missed its tolerance; otherwise nothing."""
        if self.converged or not self.settings.tol:
            return ""
        return (
            f"Stopped at max_iterations={self.iterations} before reaching "
            f"tol={self.settings.tol:g}. Raise either one."
        )


class _Facts(NamedTuple):
    """What was found in one part."""

    counts: PixelCounts | None
    needs_float64: bool


class _PartRun:
    """The solver of one part, and its stopping rule."""

    def __init__(
        self, plan: Plan, part: Part, staging: Staging | None, before: "_PartRun | None" = None
    ) -> None:
        settings, kernels = plan.job.settings, plan.device.kernels
        y = prepare.read(plan.job.image, plan.job.layout, part)
        earlier = before.solver if before else None
        self.stage: PartStage | None = None
        if staging is not None:
            self.stage = staging(plan.job, part, y, before.stage if before else None)
        loaded = prepare.LoadedPart(plan.job, part, self.stage.y if self.stage else y)
        self.facts = _Facts(self.stage.counts if self.stage else None, loaded.needs_float64)
        if loaded.dtype != checks.result_dtype(plan.job.image.dtype):
            size = planning.part_bytes(plan, loaded.dtype)
            if not planning.fits(size, plan.device):
                raise planning.too_large_error(size, plan.device)
        problem = loaded.problem(kernels)
        x = loaded.put(
            loaded.read(settings.initial) if earlier is None else earlier.image(), kernels
        )
        # The earlier iterate is ours to keep, and needs no second look if it had the same limits.
        if earlier is None or _limits(earlier.problem) != _limits(problem):
            x = prepare.start(problem, x, kernels)
        self.part = part
        self.solver: Solver = plan.method(problem, kernels, settings, x, earlier)
        self.stopping = Stopping(settings.tol, settings.max_iterations, self.solver.first_check)

    @property
    def finished(self) -> bool:
        return self.stopping.converged or self.solver.sweeps >= self.stopping.max_sweeps

    def advance(self, most: int) -> None:
        """Run `most` sweeps, or fewer if a check comes due before."""
        solver, stopping = self.solver, self.stopping
        solver.advance(min(most, stopping.next_check - solver.sweeps))
        if stopping.tol and solver.sweeps == stopping.next_check:
            stopping.update(solver.sweeps, solver.error(), bound=solver.gap() is not None)


def _limits(problem: Problem) -> tuple[Any, ...]:
    return problem.bounds, problem.data_range, problem.pixel_count


def solve(
    plan: Plan, staging: Staging | None = None, progress: Callable[[float], Any] | None = None
) -> tuple[Array, Outcome]:
    """Solve one part after another, so that only one solver's arrays are held at a time.

    `progress` is told now and then what share is done.
    """
    plan = planning.fit_to_memory(plan, together=False)
    parts = list(plan.job.layout.parts())
    out, sweeps, converged, facts = None, 0, True, []
    with plan.device.active():
        for n, part in enumerate(parts):
            run = _PartRun(plan, part, staging)
            while not run.finished:
                run.advance(run.stopping.max_sweeps if progress is None else 8)
                if progress is not None:
                    share = 1 if run.finished else run.solver.sweeps / run.stopping.expected_sweeps
                    progress((n + share) / len(parts))
            sweeps = max(sweeps, run.solver.sweeps)
            converged &= run.stopping.converged
            facts.append(run.facts)
            problem, result, stage = run.solver.problem, run.solver.image(), run.stage
            del run
            if stage is not None:
                result = stage.finish(problem, result, plan.device.kernels)
            out = _deliver(plan, part, result, out)
    return out, Outcome.of(plan, sweeps, converged, facts)


def _deliver(plan: Plan, part: Part, x: Array, out: Array | None) -> Array:
    """Put a part's iterate where the caller gets it: in the same kind of array as the image."""
    image, dtype = plan.job.image, checks.result_dtype(plan.job.image.dtype)
    piece = plan.job.layout.to_image_axes(x, part)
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

    def __init__(
        self, plan: Plan, staging: Staging | None = None, earlier: "Run | None" = None
    ) -> None:
        held = planning.job_bytes(earlier.plan, together=True) if earlier else 0
        plan = planning.fit_to_memory(plan, together=True, reusable=held)
        self.plan: Plan = plan
        self.iteration = 0
        self._out: Array = None
        self._staged = staging is not None
        self._results: list[Array] = []
        """Each part after the later stage, once that has run."""
        self._parts: list[_PartRun] = []
        handed: list[_PartRun] = []
        if earlier is not None:
            handed, earlier._parts, earlier._results = earlier._parts, [], []
            if _arrangement(earlier.plan) != _arrangement(plan):
                handed = []
        with plan.device.active():
            for part in plan.job.layout.parts():
                self._parts.append(_PartRun(plan, part, staging, handed.pop(0) if handed else None))

    def step(self) -> None:
        with self.plan.device.active():
            for run in self._parts:
                if not run.finished:
                    run.advance(1)
        self.iteration += 1

    def complete(self) -> None:
        """Run the later stage, if there is one. What is shown from then on is its result."""
        kernels = self.plan.device.kernels
        if not self._results:
            with self.plan.device.active():
                self._results = [
                    run.stage.finish(run.solver.problem, run.solver.image().copy(), kernels)
                    for run in self._parts
                    if run.stage
                ]

    def _shown(self) -> Iterator[tuple[Part, Array]]:
        for n, run in enumerate(self._parts):
            yield run.part, self._results[n] if self._results else run.solver.image()

    @property
    def finished(self) -> bool:
        return all(run.finished for run in self._parts)

    @property
    def converged(self) -> bool:
        return all(run.stopping.converged for run in self._parts)

    @property
    def expected_sweeps(self) -> float:
        """A guess at the number of sweeps in all."""
        guesses = [run.stopping.expected_sweeps for run in self._parts if not run.finished]
        return max(self.iteration, *guesses, 1)

    @property
    def has_estimate(self) -> bool:
        """Whether `expected` rests on more than `max_iterations`."""
        return all(t.finished or not t.stopping.tol or t.stopping.has_estimate for t in self._parts)

    @property
    def outcome(self) -> Outcome:
        facts = [run.facts for run in self._parts]
        outcome = Outcome.of(self.plan, self.iteration, self.converged, facts)
        if not self._staged or self._results:
            return outcome
        return outcome._replace(settings=outcome.settings.replace(refine=False, refinement=None))

    def cost(self) -> float:
        with self.plan.device.active():
            return sum(run.solver.cost() for run in self._parts)

    def gap(self, *, compute: bool = True) -> float | None:
        """The sum of the parts' gaps. Unless asked to `compute` it, None if it is not at hand."""
        with self.plan.device.active():
            gaps = [t.solver.gap() if compute else t.solver.cached.get("gap") for t in self._parts]
        return None if None in gaps else sum(gap or 0.0 for gap in gaps)

    def image(self) -> Array:
        """The current iterate, valid until the next step."""
        with self.plan.device.active():
            for part, x in self._shown():
                self._out = _deliver(self.plan, part, x, self._out)
        return self._out

    def paint(self, canvas: np.ndarray, region: Region, covered: Region) -> None:
        """Copy only `region` of the iterate to a `canvas` on the host, which shows `covered`."""
        with self.plan.device.active():
            for part, x in self._shown():
                box = overlap(part.region, region)
                if all(cut.start < cut.stop for cut in box):
                    source = self.plan.job.layout.to_image_axes(x, part)[within(box, part.region)]
                    target = canvas[within(box, covered)]
                    for slab in slabs(target.shape):
                        target[slab] = checks.on_host(source[slab])


def _arrangement(plan: Plan) -> tuple[Any, ...]:
    """What two plans must share for one's iterates to fit the other."""
    layout = plan.job.layout
    return layout.kernel_axes, layout.axes, layout.channel_axis, plan.device.name
