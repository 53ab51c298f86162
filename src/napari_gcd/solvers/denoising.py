"""What the solvers of denoising and deblurring have in common."""

import abc
import math

from napari_gcd.kernels.interface import Kernels
from napari_gcd.model.checks import Array
from napari_gcd.model.job import Job
from napari_gcd.model.problem import Problem
from napari_gcd.model.settings import Settings
from napari_gcd.solvers.base import Solver, momentum_after


class DenoisingSolver(Solver):
    """Steps towards the minimiser of one `Problem`.

    It takes over the starting image `x`, and may take what it likes from `earlier`, a
    finished-with solver of the same image under other settings.
    """

    def __init__(
        self,
        problem: Problem,
        kernels: Kernels,
        settings: Settings,
        x: Array,
        earlier: "DenoisingSolver | None",
    ) -> None:
        super().__init__(kernels)
        self.problem, self.settings = problem, settings
        self._mark = 0, math.inf
        self._start(x, earlier)

    @abc.abstractmethod
    def _start(self, x: Array, earlier: "DenoisingSolver | None") -> None:
        """Set up the method's own state."""

    @staticmethod
    def priority(job: Job) -> int:
        """Above 0 if "auto" should take it for this model before others, below 0 if after."""
        return 0

    @staticmethod
    @abc.abstractmethod
    def why_unsupported(job: Job) -> str | None:
        """Why this solver cannot minimise that model, or None if it can."""

    @staticmethod
    @abc.abstractmethod
    def work_arrays(job: Job, kernels: Kernels) -> float:
        """How many image-sized arrays it holds at most, beside the problem's own."""

    def _cost(self) -> float:
        return self.cost_of(self.image())

    def cost_of(self, x: Array) -> float:
        blur = self.problem.blur
        return self.kernels.cost(self.problem, x, blur and blur.forward(x))

    def restart_for_new_data(self) -> None:
        """Take note that y was changed in place."""
        self.sweeps, self.cached = 0, {}

    def error(self) -> float:
        """How far from done it is, on the scale of `tol`.

        With a gap, this bounds the root-mean-square distance to the minimiser in units of the
        noise, since J(x) - min J >= sum w (x - x*)**2 / 2. Without one, the excess is estimated:
        if it falls like 1 / sweeps or faster, it is at most the fall since the last call, times
        sweeps / (sweeps between). The error is `cost_tol_divisor` times its share of the cost, or for
        plain denoising the distance that it implies, if that is more.
        """
        problem, gap = self.problem, self.gap()
        mass = problem.pixel_count * problem.least_weight
        if mass == 0:
            return 0.0
        if gap is not None:
            return math.sqrt(2 * max(gap, 0) / mass) / problem.tol_sigma
        (then, before), cost = self._mark, self.cost()
        self._mark = self.sweeps, cost
        excess = abs(before - cost) * self.sweeps / (self.sweeps - then)
        floor = 1e-3 * mass * problem.sigma**self.settings.fit_power
        distance = math.sqrt(2 * excess / mass) / problem.tol_sigma * self.settings.is_l2_denoising
        return max(self.cost_tol_divisor * excess / max(cost, floor), distance)


class Descent(DenoisingSolver):
    """A method that improves an image in place. With momentum, each sweep starts from beyond the
    current iterate. If it ends at a higher cost, it is dropped and the momentum restarts."""

    monotone = True
    """Whether a sweep without momentum is sure not to raise the cost."""

    def _start(self, x: Array, earlier: DenoisingSolver | None) -> None:
        self.x = x
        self._spare: Array = None
        self._streak = 0
        self._least: float | None = None

    @abc.abstractmethod
    def _sweep(self, x: Array) -> None:
        """Improve `x` in place. It may start outside the bounds."""

    def image(self) -> Array:
        return self.x

    def _step(self) -> None:
        if not self.settings.momentum:
            self._sweep(self.x)
        elif not self._attempt() and self._streak:
            self._streak = 0
            self._attempt()

    def _attempt(self) -> bool:
        trial = self.kernels.xp.empty_like(self.x) if self._spare is None else self._spare
        self._spare = trial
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
        self.cached["cost"] = self._least
        return taken
