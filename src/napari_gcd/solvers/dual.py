"""Group coordinate ascent on the differences: McGaffin's thesis, sections 6.2.3 and 6.2.4."""

import functools
import math

import numpy as np

from napari_gcd.kernels.interface import Duals, Kernels
from napari_gcd.model.checks import Array
from napari_gcd.model.job import Job
from napari_gcd.model.problem import Problem
from napari_gcd.solvers.base import momentum_after
from napari_gcd.solvers.denoising import DenoisingSolver

_MIN_WEIGHT_FRACTION = 0.1
"""A weight below this fraction of the mean is topped up by a pull towards an anchor image."""
_ANCHOR_PERIOD = 8  # sweeps between two moves of the anchor
_RESTART_PERIOD = 16  # sweeps between two checks of whether the momentum must restart
_TV_BOUND_DIVISOR = 2
"""Under total variation (TV), the distance that the gap proves is divided by at least this.

There the gap grows with the error itself, not with its square. Over many images and strengths, the
proven distance was at least 2.4 times the true one.
"""
_DAMPING = 1.6
"""The divisor of a step with momentum, where full steps would oscillate.

They do so where pairs form many loops (diagonal neighbours), or where the dual variables are pulled
towards zero (Huber's potential).
"""
_undamped_momentum_after = functools.partial(momentum_after, ahead=5, a=3)
"""The momentum for problems that need no damping, where it takes a tenth fewer sweeps."""


class Dual(DenoisingSolver):
    """Exact for total variation, with the duality gap as proof. It needs no starting image.

    The dual variables v, one for each pair, imply x = y - C'v / w, which is (6.17) with w for mu.
    For pairs k = (j, l) that share no pixel, with h = 1 / w_j + 1 / w_l and b = 2 beta kappa_jl:

        gamma = v_k + (x_j - x_l) / h                                       (6.34)
        TV:     v_k = clip(gamma, -b, b)                                    (6.35)
        Huber:  v_k = clip(h b gamma / (h b + 1), -b delta, b delta)        (6.38)
        x -= C' (the change in v) / w                                       (6.44)

    The method divides by the weights. Where they are small or zero, it solves a sequence of
    problems in which those pixels are also drawn to where they last were: proximal point steps.
    """

    first_check = 8

    def _start(self, x: Array, earlier: DenoisingSolver | None) -> None:
        problem, kernels, settings = self.problem, self.kernels, self.settings
        floor = _MIN_WEIGHT_FRACTION * problem.mean_weight
        self._anchored = problem.weights is not None and float(problem.weights.min()) < floor
        earlier_duals = (
            earlier.duals
            if isinstance(earlier, Dual) and _duals_compatible(earlier.problem, problem)
            else None
        )
        may_oscillate = problem.stencil.diagonals or settings.psi.smooth
        damping = _DAMPING if settings.momentum and may_oscillate else 1.0
        self.duals: Duals = kernels.Duals(
            problem, settings.momentum, x if self._anchored else None, floor, damping, earlier_duals
        )
        self._x, self._x_sweep = x, 0  # the image, and the sweep after which it was computed
        self._sweeps_since_restart, self._max_momentum = 0, float(settings.momentum)
        self._momentum = momentum_after if may_oscillate else _undamped_momentum_after
        self._checked_gap = math.inf
        # A check costs several sweeps, and where no damping is needed the gap does not rise early.
        self._first_restart = (
            _RESTART_PERIOD * (1 if may_oscillate else 2) if settings.momentum else math.inf
        )

    @staticmethod
    def why_unsupported(job: Job) -> str | None:
        if job.settings.is_l2_denoising and job.settings.potential in ("tv", "tv-iso", "huber"):
            return None
        return "it handles 'tv', 'tv-iso' and 'huber', with data_fit 'l2' or 'huber'"

    @staticmethod
    def work_arrays(job: Job, kernels: Kernels) -> float:
        settings = job.settings
        state_arrays = 1 + len(job.layout.stencil.offsets) * (1 + settings.momentum)
        copies = 2 * (settings.weights is not None) + (settings.kappa is not None)
        return 1 + (state_arrays + copies) * kernels.Duals.padding(next(job.layout.parts()).shape)

    def advance(self, sweeps: int) -> None:
        """Run `sweeps` sweeps, in batches as long as possible, which the kernels may fuse."""
        end, stride = self.sweeps + sweeps, _ANCHOR_PERIOD if self._anchored else _RESTART_PERIOD
        while self.sweeps < end:
            if self.sweeps >= self._first_restart and self.sweeps % _RESTART_PERIOD == 0:
                self._restart_if_gap_rose()
            if self.sweeps and self.sweeps % stride == 0 and self._anchored:
                self.duals.move_anchor()
            count = min(end - self.sweeps, stride - self.sweeps % stride)
            sweep_numbers = range(
                self._sweeps_since_restart + 1, self._sweeps_since_restart + count + 1
            )
            self.cached = {}
            self._x_sweep = -1
            self.duals.sweep([min(self._momentum(k), self._max_momentum) for k in sweep_numbers])
            self.sweeps += count
            self._sweeps_since_restart += count

    def _restart_if_gap_rose(self) -> None:
        """Restart the momentum if the gap has grown, and cap it if the gap grew soon.

        Coordinate ascent is sure to be stable only without momentum. Under a smooth potential,
        every restart lowers the cap.
        """
        gap, last_gap = self.gap() or 0.0, self._checked_gap
        self._checked_gap = gap
        if gap > last_gap:
            if self._sweeps_since_restart <= 2 * _RESTART_PERIOD or self.settings.psi.smooth:
                momentum = min(self._max_momentum, self._momentum(self._sweeps_since_restart))
                self._max_momentum = 0.85 * momentum
            self.duals.restart()
            self._sweeps_since_restart = 0

    def restart_for_new_data(self) -> None:
        super().restart_for_new_data()
        self.duals.restart()
        self._sweeps_since_restart, self._checked_gap = 0, math.inf

    def image(self) -> Array:
        if self._x_sweep != self.sweeps:
            self.duals.image(self._x)
            self._x_sweep = self.sweeps
        return self._x

    def _gap(self) -> float | None:
        return max(0.0, self.duals.gap())

    def error(self) -> float:
        # When x is the one that the dual variables imply, the primal and the dual half of the
        # gap each bound the distance from x to the minimiser, which gains a factor of sqrt(2).
        problem, error = self.problem, super().error() / (1 if self._anchored else math.sqrt(2))
        if self.settings.psi.smooth:
            return error
        return error / max(_TV_BOUND_DIVISOR, problem.sigma / problem.tol_sigma)


def _duals_compatible(a: Problem, b: Problem) -> bool:
    """Say whether the dual variables of one problem mean the same in the other."""
    same = (a.y.shape, a.y.dtype, a.isotropic) == (b.y.shape, b.y.dtype, b.isotropic)
    return same and np.array_equal(a.stencil.offsets, b.stencil.offsets)
