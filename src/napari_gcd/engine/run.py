"""Driving solvers over all the parts of an image: sweep by sweep, or straight to the end."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from napari_gcd.engine import planning, stage
from napari_gcd.engine.group_run import GroupReport, GroupRun
from napari_gcd.engine.loop import Loop
from napari_gcd.engine.planning import Plan
from napari_gcd.model import checks, evidence
from napari_gcd.model.checks import Array
from napari_gcd.model.interruption import slabs
from napari_gcd.model.layout import Part
from napari_gcd.model.outcome import Outcome
from napari_gcd.model.regions import Region, overlap, within
from napari_gcd.solvers.denoising import DenoisingSolver


def solve(plan: Plan, progress: Callable[[float], Any] | None = None) -> tuple[Array, Outcome]:
    """Solve one group of parts after another, so that only one group's arrays are held at a time.

    Now and then, `progress` is told the fraction that is done.
    """
    plan = planning.fit_to_memory(plan, together=False)
    groups = stage.groups(plan.stages, plan.job)
    out, reports, done, total = None, [], 0, sum(map(len, groups))

    def report_progress(of_current_part: float) -> None:
        assert progress
        progress((done + of_current_part) / total)

    with plan.device.active():
        for parts in groups:
            group = GroupRun(plan, parts)
            for n in range(len(parts)):
                group.loops[n].finish(None if progress is None else report_progress)
                done += 1
            reports.append(group.report)
            for part, result in zip(parts, group.results(keep_solvers=False), strict=True):
                out = _deliver(plan, part, result, out)
            del group, result
    return out, _outcome(plan, reports)


def _outcome(plan: Plan, reports: list[GroupReport]) -> Outcome:
    return Outcome(
        plan.job.settings.replace(solver=plan.solver),
        max((report.sweeps for report in reports), default=0),
        all(report.converged for report in reports),
        plan.device.name,
        plan.notice,
        plan.noise_checks,
        evidence.sum_counts(counts for report in reports for counts in report.pixel_counts),
        any(report.needs_float64 for report in reports),
    )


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

    def __init__(self, plan: Plan, earlier: "Run | None" = None) -> None:
        held = planning.job_bytes(earlier.plan, together=True) if earlier else 0
        plan = planning.fit_to_memory(plan, together=True, reusable=held)
        self.plan: Plan = plan
        self.iteration = 0
        self._out: Array = None
        self._results: list[Array] = []
        """Each part after the later stages, once those have run."""
        self._groups: list[GroupRun] = []
        handed: list[GroupRun] = []
        if earlier is not None:
            handed, earlier._groups, earlier._loops, earlier._results = earlier._groups, [], [], []
            if _arrangement(earlier.plan) != _arrangement(plan):
                handed = []
        with plan.device.active():
            for parts in stage.groups(plan.stages, plan.job):
                self._groups.append(GroupRun(plan, parts, handed.pop(0) if handed else None))
        self._loops: list[Loop[DenoisingSolver]] = [
            loop for group in self._groups for loop in group.loops
        ]

    def step(self) -> None:
        with self.plan.device.active():
            for loop in self._loops:
                if not loop.finished:
                    loop.advance(1)
        self.iteration += 1

    def complete(self) -> None:
        """Run the later stages, if there are any. What is shown from then on is their result."""
        if self._stages_pending:
            with self.plan.device.active():
                self._results = [
                    x for group in self._groups for x in group.results(keep_solvers=True)
                ]

    @property
    def _stages_pending(self) -> bool:
        return any(group.has_later_stage for group in self._groups) and not self._results

    def _shown(self) -> Iterator[tuple[Part, Array]]:
        parts = (part for group in self._groups for part in group.parts)
        for n, part in enumerate(parts):
            yield part, self._results[n] if self._results else self._loops[n].solver.image()

    @property
    def finished(self) -> bool:
        return all(loop.finished for loop in self._loops)

    @property
    def converged(self) -> bool:
        return all(loop.stopping.converged for loop in self._loops)

    @property
    def expected_sweeps(self) -> float:
        """A guess at the number of sweeps in all."""
        guesses = [loop.stopping.expected_sweeps for loop in self._loops if not loop.finished]
        return max(self.iteration, *guesses, 1)

    @property
    def has_estimate(self) -> bool:
        """Whether `expected_sweeps` rests on more than `max_iterations`."""
        rules = (loop.stopping for loop in self._loops if not loop.finished)
        return all(rule.has_estimate or not rule.tol for rule in rules)

    @property
    def outcome(self) -> Outcome:
        """Until `complete` has run, it describes the minimiser."""
        outcome = _outcome(self.plan, [group.report for group in self._groups])
        outcome = outcome._replace(iterations=self.iteration)
        if not self._stages_pending:
            return outcome
        return outcome._replace(settings=outcome.settings.replace(refine=False, refinement=None))

    def cost(self) -> float:
        with self.plan.device.active():
            return sum(loop.solver.cost() for loop in self._loops)

    def gap(self, *, compute: bool = True) -> float | None:
        """Return the sum of the parts' gaps. Without `compute`, None if one is not yet known."""
        solvers = (loop.solver for loop in self._loops)
        with self.plan.device.active():
            gaps = [solver.gap() if compute else solver.cached.get("gap") for solver in solvers]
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
    roles = stage.roles(plan.stages, plan.job)
    return layout.kernel_axes, roles, layout.channel_axis, plan.device.name
