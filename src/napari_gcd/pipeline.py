"""The path of a denoising job, which the API, each tile and the dock's worker all take.

For example: ``result, outcome = Pipeline(image, settings).choose().run()``.
"""

import copy
from collections.abc import Callable
from typing import Any

from napari_gcd.engine import planning
from napari_gcd.engine.planning import Plan
from napari_gcd.engine.run import Run, solve
from napari_gcd.engine.stage import Stage
from napari_gcd.kernels import devices
from napari_gcd.model.checks import Array
from napari_gcd.model.evidence import NoiseCheck, PixelCounts
from napari_gcd.model.job import Job
from napari_gcd.model.outcome import Outcome
from napari_gcd.model.regions import Region
from napari_gcd.model.settings import Settings
from napari_gcd.stages.deconvolution import DeconvolutionStage
from napari_gcd.stages.joint import JointStage
from napari_gcd.stages.minimisation import MinimisationStage
from napari_gcd.stages.refinement import RefinementStage
from napari_gcd.tuning import choice


class Pipeline:
    """A job from input to result: construct it, call `choose`, then call `run` or `start`."""

    def __init__(
        self,
        image: Array,
        settings: Settings,
        corner: tuple[int, ...] = (),
        core: Region | None = None,
    ) -> None:
        """Check `image` against `settings`, lay it out in parts and find its solver.

        For a tile or a preview, `corner` is where `image` starts within the whole image. Repaired
        and saturated pixels are counted only within `core`.
        """
        self.job = Job.of(image, settings, corner, core)
        self.method = planning.method_for(self.job)
        self.noise_checks: tuple[NoiseCheck, ...] = ()
        """Each channel's noise and the check of what is removed, once the strength is chosen."""
        self.estimated_counts: tuple[PixelCounts, ...] = ()
        """The repaired and the saturated pixels of each channel, estimated from its sample."""

    @property
    def stages(self) -> tuple[Stage, ...]:
        """Minimisation and then refinement, unless the user asked for the minimiser itself.

        A deconvolution has both within it.
        """
        if self.job.settings.deconvolves:
            return (DeconvolutionStage(),)
        if self.job.settings.joins:
            return MinimisationStage(), JointStage()
        if self.job.settings.refines:
            return MinimisationStage(), RefinementStage()
        return (MinimisationStage(),)

    def choose(
        self, match_strength_of: Settings | None = None, *, remote: bool = False
    ) -> "Pipeline":
        """Return a copy with every automatic value chosen, from the noise in a sample.

        `remote` means that the solve may run on a cluster, so this machine need not have the GPU
        that the settings ask for.
        """
        pipeline, requested_device = copy.copy(self), self.job.settings.device
        if not self.job.settings.auto_fields and self.job.settings.noise is None:
            device = devices.select("cpu")  # nothing is solved, so no GPU is woken
        else:
            device = self.plan("auto" if remote and requested_device != "cpu" else None).device
        job, noise_checks, pipeline.estimated_counts = choice.choose(
            self.job.replace(device=device.name), match_strength_of
        )
        pipeline.job, pipeline.noise_checks = (
            job.replace(device=requested_device),
            noise_checks or self.noise_checks,
        )
        device.release()
        return pipeline

    def plan(self, device: str | None = None) -> Plan:
        """Return the job's plan on `device`, by default the one that the settings ask for."""
        selected = devices.select(device or self.job.settings.device, self.job.image)
        return Plan(self.job, self.method, selected, self.stages, noise_checks=self.noise_checks)

    def run(self, progress: Callable[[float], Any] | None = None) -> tuple[Array, Outcome]:
        """Run the stages to the end, and return the result and its outcome."""
        plan = self.plan()
        try:
            return solve(plan, progress)
        finally:
            plan.device.release()

    def start(self, earlier: Run | None = None) -> Run:
        """Return a run to advance sweep by sweep.

        It continues from `earlier`, a run on the same pixels, if one is given.
        """
        return Run(self.plan(), earlier)
