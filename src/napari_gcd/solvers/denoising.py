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

    The solver may overwrite the starting image `x`. It may also take over the arrays of `earlier`,
    a discarded solver of the same image under other settings.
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
        self._last_check = 0, math.inf
        self._start(x, earlier)

    @abc.abstractmethod
    def _start(self, x: Array, earlier: "DenoisingSolver | None") -> None:
        """Set up the method's own state."""

    @staticmethod
    def priority(job: Job) -> int:
        """Return this solver's rank for `job`. "auto" takes the highest, and 0 is neutral."""
        return 0

    @staticmethod
    @abc.abstractmethod
    def why_unsupported(job: Job) -> str | None:
        """Return why this solver cannot minimise the cost of `job`, or None if it can."""

    @staticmethod
    @abc.abstractmethod
    def work_arrays(job: Job, kernels: Kernels) -> float:
        """Return the most image-sized arrays that the solver holds, beside the problem's own."""

    def _cost(self) -> float:
        return self.cost_of(self.image())

    def cost_of(self, x: Array) -> float:
        blur = self.problem.blur
        return self.kernels.cost(self.problem, x, blur and blur.forward(x))

    def restart_for_new_data(self) -> None:
        """Start again from the current state, after `problem.y` was changed in place."""
        self.sweeps, self.cached = 0, {}

    def error(self) -> float:
        """Return how far the iterate is from the minimiser, on the scale of `tol`.

        With a gap, the error bounds the root-mean-square distance to the minimiser in units of the
        noise, since J(x) - min J >= sum w (x - x*)**2 / 2.

        Without a gap, the excess J(x) - min J is estimated. If the excess falls like 1 / sweeps or
        faster, it is at most the fall in cost since the last call, times sweeps / (sweeps since
        that call). The error is `cost_tol_divisor` times the excess as a fraction of the cost. For
        plain denoising it is the distance that the excess implies, if that is larger.
        """
        problem, gap = self.problem, self.gap()
        total_weight = problem.pixel_count * problem.min_weight
        if total_weight == 0:
            return 0.0
        if gap is not None:
            return math.sqrt(2 * max(gap, 0) / total_weight) / problem.tol_sigma
        (last_sweeps, last_cost), cost = self._last_check, self.cost()
        self._last_check = self.sweeps, cost
        excess = abs(last_cost - cost) * self.sweeps / (self.sweeps - last_sweeps)
        cost_floor = 1e-3 * total_weight * problem.sigma**self.settings.fit_power
        distance = (
            math.sqrt(2 * excess / total_weight) / problem.tol_sigma * self.settings.is_l2_denoising
        )
        return max(self.cost_tol_divisor * excess / max(cost, cost_floor), distance)


class Descent(DenoisingSolver):
    """A method that improves an image in place.

    With momentum, each sweep starts from a point extrapolated beyond the current iterate. A sweep
    that ends at a higher cost is dropped, and the momentum restarts.
    """

    monotone = True
    """Whether a sweep without momentum is sure not to raise the cost."""

    def _start(self, x: Array, earlier: DenoisingSolver | None) -> None:
        self.x = x
        self._trial_buffer: Array = None
        self._sweeps_since_restart = 0
        self._accepted_cost: float | None = None

    @abc.abstractmethod
    def _sweep(self, x: Array) -> None:
        """Improve `x` in place. `x` may start outside the bounds."""

    def image(self) -> Array:
        return self.x

    def _step(self) -> None:
        if not self.settings.momentum:
            self._sweep(self.x)
        elif not self._try_sweep() and self._sweeps_since_restart:
            self._sweeps_since_restart = 0
            self._try_sweep()

    def _try_sweep(self) -> bool:
        """Sweep from the extrapolated iterate, and say whether the result was accepted."""
        trial = (
            self.kernels.xp.empty_like(self.x) if self._trial_buffer is None else self._trial_buffer
        )
        self._trial_buffer = trial
        if self._sweeps_since_restart:
            self.kernels.extrapolate(self.x, trial, momentum_after(self._sweeps_since_restart))
        else:
            self.kernels.xp.copyto(trial, self.x)
        self._sweep(trial)
        cost = self.cost_of(trial)
        # A rise that is only rounding must not stop a sweep that is known to help.
        accepted = (
            self._accepted_cost is None
            or cost <= self._accepted_cost
            or (self.monotone and not self._sweeps_since_restart)
        )
        if accepted:
            self.x, self._trial_buffer, self._accepted_cost = trial, self.x, cost
            self._sweeps_since_restart += 1
        self.cached["cost"] = self._accepted_cost
        return accepted
