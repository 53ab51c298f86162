"""What all solvers have in common, in denoising and in reconstruction."""

import abc
import math

from napari_gcd.kernels.interface import Kernels
from napari_gcd.model.checks import Array


class Solver(abc.ABC):
    """Steps towards the minimiser of a cost. `engine.loop` decides when to stop.

    A sweep updates every unknown once. In reconstruction it reads all the data once.
    """

    first_check = 2
    """After how many sweeps it is first worth measuring the error."""
    cost_tol_divisor = 100
    """A method with no gap stops once its cost seems within `tol` / this of the minimum."""
    sweeps_per_report = 8
    """How many sweeps run between two reports of progress. Kernels may fuse them."""
    max_forecast = math.inf
    """A progress bar expects at most this many more sweeps."""
    planned_sweeps: int | None = None
    """The number of sweeps, if it is known from the start."""

    def __init__(self, kernels: Kernels) -> None:
        self.kernels, self.sweeps = kernels, 0
        self.cached: dict[str, float | None] = {}
        """The "cost" and the "gap" of the current iterate, if they have been computed."""

    @abc.abstractmethod
    def image(self) -> Array:
        """Return the current iterate, which is valid until the next sweep."""

    @abc.abstractmethod
    def error(self) -> float:
        """Return how far the iterate is from the minimiser, on the scale of `tol`."""

    def advance(self, sweeps: int) -> None:
        """Run `sweeps` sweeps."""
        for _ in range(sweeps):
            self.cached = {}
            self._step()
            self.sweeps += 1

    def cost(self) -> float:
        """Return the cost J of the current iterate."""
        if (cost := self.cached.get("cost")) is None:
            cost = self.cached["cost"] = self._cost()
        return cost

    def gap(self) -> float | None:
        """Return an upper bound on cost() - min J, if the method has one."""
        if "gap" not in self.cached:
            self.cached["gap"] = self._gap()
        return self.cached["gap"]

    def _step(self) -> None:
        """Run one sweep, and optionally fill in `cached`. Not needed if `advance` is overridden."""
        raise NotImplementedError

    @abc.abstractmethod
    def _cost(self) -> float: ...

    def _gap(self) -> float | None:
        return None


def momentum_after(sweeps: int, ahead: int = 3, a: int = 4) -> float:
    """Return Nesterov's factor (k - 1) / (k + a) for k = sweeps + ahead, or 0 at the start.

    Counting k ahead of the sweeps makes a solver need fewer of them.
    """
    return (sweeps + ahead - 1) / (sweeps + ahead + a) if sweeps else 0.0
