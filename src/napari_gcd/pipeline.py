"""The stages of a job, in order. The API, each block and the dock's worker all take this path.

result, outcome = Pipeline(image, settings).choose().run()
"""

import copy
from collections.abc import Callable
from typing import Any

from napari_gcd.engine import planning
from napari_gcd.engine.planning import Plan
from napari_gcd.engine.run import Outcome, Run, solve
from napari_gcd.kernels import devices
from napari_gcd.model.checks import Array
from napari_gcd.model.job import Job
from napari_gcd.model.settings import Settings
from napari_gcd.tuning import strength


class Pipeline:
    def __init__(self, image: Array, settings: Settings) -> None:
        """1. Look at the input: check it against the settings, lay it out and find its solver."""
        self.job = Job.of(image, settings)
        self.method = planning.method_for(self.job)

    def choose(self, like: Settings | None = None) -> "Pipeline":
        """2. Choose, from a sample, each value that was left open; or match beta to `like`."""
        chosen = copy.copy(self)
        chosen.job = strength.choose(self.job, like)
        return chosen

    def plan(self, device: str | None = None) -> Plan:
        """3. Take the device that the settings ask for, or another."""
        name = device or self.job.settings.device
        return Plan(self.job, self.method, devices.select(name, self.job.image))

    def run(self, progress: Callable[[float], Any] | None = None) -> tuple[Array, Outcome]:
        """4. Minimise the cost, straight to the end."""
        return solve(self.plan(), progress)

    def start(self, earlier: Run | None = None) -> Run:
        """4. Or minimise it sweep by sweep, going on from an `earlier` run on the same pixels."""
        return Run(self.plan(), earlier)
