"""The stages of a job, in order. The API, each block and the dock's worker all take this path.

result, outcome = Pipeline(image, settings).choose().run()
"""

import copy
from collections.abc import Callable
from typing import Any

from napari_gcd.engine import planning
from napari_gcd.engine.planning import Plan
from napari_gcd.engine.run import Finish, Outcome, Run, solve
from napari_gcd.kernels import devices
from napari_gcd.model.checks import Array
from napari_gcd.model.job import Job
from napari_gcd.model.settings import Settings
from napari_gcd.refine.stage import refine
from napari_gcd.tuning import choice


class Pipeline:
    def __init__(self, image: Array, settings: Settings, corner: tuple[int, ...] = ()) -> None:
        """1. Look at the input: check it against the settings, lay it out and find its solver.

        A block or a preview starts at `corner` of the whole image.
        """
        self.job = Job.of(image, settings, corner)
        self.method = planning.method_for(self.job)
        self.notice = ""
        """What the user should know about the values that were chosen."""

    def choose(self, like: Settings | None = None, *, remote: bool = False) -> "Pipeline":
        """2. Measure the noise in a sample, and choose all that was left open.

        If the rest is `remote`, on a cluster, this machine need not have the GPU that is asked for.
        """
        chosen, wanted = copy.copy(self), self.job.settings.device
        if not self.job.settings.unchosen:
            device = devices.select("cpu")  # nothing is solved, so no GPU is woken
        else:
            device = self.plan("auto" if remote and wanted != "cpu" else None).device
        job, chosen.notice = choice.choose(self.job.but(device=device.name), like)
        chosen.job = job.but(device=wanted)
        device.release()
        return chosen

    def plan(self, device: str | None = None) -> Plan:
        """3. Take the device that the settings ask for, or another."""
        found = devices.select(device or self.job.settings.device, self.job.image)
        return Plan(self.job, self.method, found, self.notice)

    def run(self, progress: Callable[[float], Any] | None = None) -> tuple[Array, Outcome]:
        """4. Minimise the cost, straight to the end."""
        plan = self.plan()
        try:
            return solve(plan, self._second_stage, progress)
        finally:
            plan.device.release()

    def start(self, earlier: Run | None = None) -> Run:
        """4. Or minimise it sweep by sweep, going on from an `earlier` run on the same pixels."""
        return Run(self.plan(), self._second_stage, earlier)

    @property
    def _second_stage(self) -> Finish | None:
        """5. Refine the minimiser, unless it is what was asked for."""
        return refine if self.job.settings.refines else None
