"""The second stage: repairing lone pixels before the solve, and refining the minimiser after it."""

from collections.abc import Iterator

from napari_gcd.engine.stage import Halo, Solved, Stage, StageRun
from napari_gcd.kernels.interface import Kernels
from napari_gcd.model.checks import Array
from napari_gcd.model.evidence import PixelCounts
from napari_gcd.model.job import Job
from napari_gcd.model.layout import Part
from napari_gcd.model.passes import Gaussian, Wiener
from napari_gcd.refine.filters import MAX_WIDENING, Filters
from napari_gcd.refine.refined_part import RefinedPart

_GAUSSIAN_REACH = 2 * MAX_WIDENING
"""The reach of a Gaussian pass, in its widths. Even at its widest, only 2% of its weight lies
beyond this."""
_WORK_ARRAYS = 4  # the result, two Wiener passes, and the input with its lone pixels repaired
_MASKED_WORK_ARRAYS = 8
"""With pixels that are filled in or weighted, the masks and the filled copies are held too."""


class RefinementStage(Stage):
    def reach(self, job: Job, earlier: Halo) -> Halo:
        """Return the `earlier` halo, widened for the first two Wiener passes and the Gaussians.

        A patch sees little at its tapered ends, and later passes have small patches.
        """
        halo = dict(earlier)
        for refinement in job.settings.refinement:
            for n, axis in enumerate(job.layout.axes):
                first, second, *_ = [step.patch[n] for step in refinement.passes_of(Wiener)] + [0]
                widths = [step.widths[n] for step in refinement.passes_of(Gaussian) if step.weight]
                if first > 1:
                    gaussian_reach = _GAUSSIAN_REACH * max(widths, default=0)
                    halo[axis] = max(halo[axis] + second / 2, first + second, gaussian_reach)
        return halo

    def work_arrays(self, job: Job, solver_arrays: float) -> float:
        settings = job.settings
        blanks = any(
            refinement.noise.padding or refinement.noise.no_data
            for refinement in settings.refinement or ()
        )
        masked = blanks or settings.weights is not None or settings.kappa is not None
        return _MASKED_WORK_ARRAYS if masked or not settings.is_l2_denoising else _WORK_ARRAYS

    def begin(self, job: Job, earlier: StageRun | None) -> StageRun:
        return RefinementRun(job, earlier)


class RefinementRun:
    """Refines each part of a group by itself."""

    def __init__(self, job: Job, earlier: StageRun | None) -> None:
        self.job = job
        self.parts: list[RefinedPart] = []
        self._earlier: list[RefinedPart] = (
            earlier.parts if isinstance(earlier, RefinementRun) else []
        )

    @property
    def pixel_counts(self) -> list[PixelCounts]:
        return [part.counts for part in self.parts]

    def prepare(self, part: Part, y: Array) -> Array:
        earlier = self._earlier.pop(0) if self._earlier else None
        self.parts.append(RefinedPart(self.job, part, y, earlier))
        return self.parts[-1].y

    def finish(self, solved: Iterator[Solved], kernels: Kernels) -> Iterator[Array]:
        for n, (problem, x) in enumerate(solved):
            if filters := Filters.of(self.job, self.parts[n].part, problem, x, kernels):
                x = filters.finish(filters.blend())
            del filters
            yield self.parts[n].finish(problem, x, kernels)
