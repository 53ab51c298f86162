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
from napari_gcd.model.regions import Region, intersect, relative_to
from napari_gcd.solvers.denoising import DenoisingSolver


def solve(plan: Plan, progress: Callable[[float], Any] | None = None) -> tuple[Array, Outcome]:
    """Solve one group of parts after another, so that only one group's arrays are held at a time.

    Now and then, `progress` is called with the fraction that is done.
    """
    plan = planning.fit_to_memory(plan, together=False)
    groups = stage.groups(plan.stages, plan.job)
    out, reports, parts_done, part_count = None, [], 0, sum(map(len, groups))

    def report_progress(part_fraction: float) -> None:
        assert progress
        progress((parts_done + part_fraction) / part_count)

    def advance(loop: Loop[DenoisingSolver]) -> None:
        nonlocal parts_done
        loop.finish(None if progress is None else report_progress)
        parts_done += 1

    with plan.device.active():
        for parts in groups:
            group = GroupRun(plan, parts)
            for part, result in zip(parts, group.stream(advance), strict=True):
                out = _write_result(plan, part, result, out)
            reports.append(group.report)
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


def _write_result(plan: Plan, part: Part, x: Array, out: Array | None) -> Array:
    """Write the result `x` of `part` into `out`, and return `out`.

    `out` is made if it is None, as a CuPy array for a CuPy image and otherwise as NumPy. If the
    part is the whole image, `x` is returned in that form instead, with no needless copy.
    """
    image, dtype = plan.job.image, checks.result_dtype(plan.job.image.dtype)
    pixels = plan.job.layout.to_image_axes(x, part)
    if not checks.is_cupy(image):
        pixels = checks.on_host(pixels)
    elif not checks.is_cupy(pixels):
        pixels = np.asarray(pixels, like=image)
    if pixels.shape == image.shape:
        return pixels.astype(dtype, copy=False)
    if out is None:
        out = np.empty_like(pixels, dtype=dtype, shape=image.shape, order="C")
    out[part.region] = pixels
    return out


class Run:
    """All the parts of an image, advanced together so that each sweep can be looked at.

    An `earlier` run on the same image gives the starting iterates, and cannot be used afterwards.
    """

    def __init__(self, plan: Plan, earlier: "Run | None" = None) -> None:
        reusable_bytes = planning.job_bytes(earlier.plan, together=True) if earlier else 0
        plan = planning.fit_to_memory(plan, together=True, reusable=reusable_bytes)
        self.plan: Plan = plan
        self.iteration = 0
        self._out: Array = None
        self._results: list[Array] = []
        """The result of each part, once the later stages have run."""
        self._groups: list[GroupRun] = []
        earlier_groups: list[GroupRun] = []
        if earlier is not None:
            earlier_groups = earlier._groups
            earlier._groups, earlier._loops, earlier._results = [], [], []
            if _arrangement(earlier.plan) != _arrangement(plan):
                earlier_groups = []
        with plan.device.active():
            for parts in stage.groups(plan.stages, plan.job):
                earlier_group = earlier_groups.pop(0) if earlier_groups else None
                self._groups.append(GroupRun(plan, parts, earlier_group).start())
        self._loops: list[Loop[DenoisingSolver]] = [
            loop for group in self._groups for loop in group.loops
        ]

    def step(self) -> None:
        """Run one sweep on each part that has not finished."""
        with self.plan.device.active():
            for loop in self._loops:
                if not loop.finished:
                    loop.advance(1)
        self.iteration += 1

    def complete(self) -> None:
        """Run the later stages, if any. From then on, `image` and `paint` give their result."""
        if self._stages_pending:
            with self.plan.device.active():
                self._results = [x for group in self._groups for x in group.results()]

    @property
    def _stages_pending(self) -> bool:
        return any(group.has_later_stage for group in self._groups) and not self._results

    def _part_images(self) -> Iterator[tuple[Part, Array]]:
        """Yield each part with its result if the later stages have run, or else its iterate."""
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
        """An estimate of the total number of sweeps."""
        guesses = [loop.stopping.expected_sweeps for loop in self._loops if not loop.finished]
        return max(self.iteration, *guesses, 1)

    @property
    def has_estimate(self) -> bool:
        """Whether `expected_sweeps` rests on more than `max_iterations`."""
        rules = (loop.stopping for loop in self._loops if not loop.finished)
        return all(rule.has_estimate or not rule.tol for rule in rules)

    @property
    def outcome(self) -> Outcome:
        """The outcome so far. Until `complete` has run, it describes the minimiser."""
        outcome = _outcome(self.plan, [group.report for group in self._groups])
        outcome = outcome._replace(iterations=self.iteration)
        if not self._stages_pending:
            return outcome
        return outcome._replace(settings=outcome.settings.replace(refine=False, refinement=None))

    def cost(self) -> float:
        with self.plan.device.active():
            return sum(loop.solver.cost() for loop in self._loops)

    def gap(self, *, compute: bool = True) -> float | None:
        """Return the sum of the parts' gaps, or None if a part has none.

        Without `compute`, only gaps that have already been computed are used.
        """
        solvers = (loop.solver for loop in self._loops)
        with self.plan.device.active():
            gaps = [solver.gap() if compute else solver.cached.get("gap") for solver in solvers]
        return None if None in gaps else sum(gap or 0.0 for gap in gaps)

    def image(self) -> Array:
        """Return the current image, which is valid until the next step."""
        with self.plan.device.active():
            for part, x in self._part_images():
                self._out = _write_result(self.plan, part, x, self._out)
        return self._out

    def paint(self, canvas: np.ndarray, region: Region, covered: Region) -> None:
        """Copy only `region` of the current image to `canvas`, an array on the host.

        `covered` is the region of the image that `canvas` shows.
        """
        with self.plan.device.active():
            for part, x in self._part_images():
                box = intersect(part.region, region)
                if all(span.start < span.stop for span in box):
                    source = self.plan.job.layout.to_image_axes(x, part)[
                        relative_to(box, part.region)
                    ]
                    target = canvas[relative_to(box, covered)]
                    for slab in slabs(target.shape):
                        target[slab] = checks.on_host(source[slab])


def _arrangement(plan: Plan) -> tuple[Any, ...]:
    """Return what two plans must have in common for the iterates of one to fit the other."""
    layout = plan.job.layout
    roles = stage.roles(plan.stages, plan.job)
    return layout.kernel_axes, roles, layout.channel_axis, layout.slices_per_part, plan.device.name
