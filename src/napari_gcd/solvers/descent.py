"""Nesterov's acceleration for methods that improve an image in place."""

import abc

from napari_gcd.kernels.interface import Kernels
from napari_gcd.model.checks import Array
from napari_gcd.model.problem import Problem
from napari_gcd.model.settings import Settings
from napari_gcd.solvers.base import Solver


def momentum_after(sweeps: int) -> float:
    """Nesterov's factor, (k - 1) / (k + a) with a = 4 and k ahead by three, which saves sweeps."""
    return (sweeps + 2) / (sweeps + 7) if sweeps else 0.0


class Descent(Solver):
    """With momentum, each sweep starts from beyond the current iterate. If it ends at a higher
    cost, it is dropped and the momentum restarts. So the cost never rises, and only one more
    image is held."""

    monotone = True
    """Whether a sweep without momentum is sure not to raise the cost."""

    def __init__(self, problem: Problem, kernels: Kernels, settings: Settings, x: Array) -> None:
        super().__init__(problem, kernels, settings)
        self.x = x
        self._spare = kernels.xp.empty_like(x) if settings.momentum else None
        self._streak = 0
        self._least: float | None = None

    @abc.abstractmethod
    def _sweep(self, x: Array) -> None:
        """Improve `x` in place. It may start outside the bounds."""

    def image(self) -> Array:
        return self.x

    def _step(self) -> None:
        if self._spare is None:
            self._sweep(self.x)
        elif not self._attempt() and self._streak:
            self._streak = 0
            self._attempt()

    def _attempt(self) -> bool:
        trial = self._spare
        if self._streak:
            self.kernels.extrapolate(self.x, trial, momentum_after(self._streak))
        else:
            self.kernels.xp.copyto(trial, self.x)
        self._sweep(trial)
        cost = self.cost_of(trial)
        # A rise that is only rounding must not stop a sweep that is known to help.
        taken = self._least is None or cost <= self._least or (self.monotone and not self._streak)
        if taken:
            self.x, self._spare, self._least = trial, self.x, cost
            self._streak += 1
        self.known["cost"] = self._least
        return taken
