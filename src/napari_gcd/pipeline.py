"""The stages of a job, in order. The API, each block and the dock's worker all take this path.

result, outcome = Pipeline(image, settings).choose().run()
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
from napari_gcd.stages.minimisation import MinimisationStage
from napari_gcd.stages.refinement import RefinementStage
from napari_gcd.tuning import choice


class Pipeline:
    def __init__(
        self,
        image: Array,
        settings: Settings,
        corner: tuple[int, ...] = (),
        core: Region | None = None,
    ) -> None:
        """1. Look at the input: check it against the settings, lay it out and find its solver.

        A block or a preview starts at `corner` of the whole image. Only its `core` is counted.
        """
        self.job = Job.of(image, settings, corner, core)
        self.method = planning.method_for(self.job)
        self.noise_checks: tuple[NoiseCheck, ...] = ()
        """Each channel's noise and the check of what is removed, once the strength is chosen."""
        self.estimated_counts: tuple[PixelCounts, ...] = ()
        """The repaired and the saturated pixels of each channel, going by its sample."""

    @property
    def stages(self) -> tuple[Stage, ...]:
        """The cost is minimised, and the minimiser is then refined unless it is what was asked for."""
        if self.job.settings.refines:
            return MinimisationStage(), RefinementStage()
        return (MinimisationStage(),)

    def choose(
        self, match_strength_of: Settings | None = None, *, remote: bool = False
    ) -> "Pipeline":
        """2. Measure the noise in a sample, and choose all that was left open.

        If the rest is `remote`, on a cluster, this machine need not have the GPU that is asked for.
        """
        chosen, wanted = copy.copy(self), self.job.settings.device
        if not self.job.settings.auto_fields and self.job.settings.noise is None:
            device = devices.select("cpu")  # nothing is solved, so no GPU is woken
        else:
            device = self.plan("auto" if remote and wanted != "cpu" else None).device
        job, checks, chosen.estimated_counts = choice.choose(
            self.job.replace(device=device.name), match_strength_of
        )
        chosen.job, chosen.noise_checks = job.replace(device=wanted), checks or self.noise_checks
        device.release()
        return chosen

    def plan(self, device: str | None = None) -> Plan:
        """3. Take the device that the settings ask for, or another."""
        found = devices.select(device or self.job.settings.device, self.job.image)
        return Plan(self.job, self.method, found, self.stages, noise_checks=self.noise_checks)

    def run(self, progress: Callable[[float], Any] | None = None) -> tuple[Array, Outcome]:
        """4. Run the stages, straight to the end."""
        plan = self.plan()
        try:
            return solve(plan, progress)
        finally:
            plan.device.release()

    def start(self, earlier: Run | None = None) -> Run:
        """4. Or run them sweep by sweep, going on from an `earlier` run on the same pixels."""
        return Run(self.plan(), earlier)
