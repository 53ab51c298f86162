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

_FLOOR = 0.1
"""A weight below this share of the mean is topped up by a pull towards an anchor."""
_ANCHORED_SWEEPS = 8
_PERIOD = 16
_CAUTION = 2
"""Under total variation the gap grows with the error itself, not with its square. The distance that
it proves was at least 2.4 times the true one, over many images and strengths."""
_DAMPING = 1.6
"""Full steps with momentum oscillate where pairs form many loops, or are pulled towards zero."""
_bold_momentum_after = functools.partial(momentum_after, ahead=5, a=3)
"""Where they do not, this takes a tenth fewer sweeps."""


class Dual(DenoisingSolver):
    """Exact for total variation, with the duality gap as proof. It has no use for a start.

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
        floor = _FLOOR * problem.mean_weight
        self._anchored = problem.weights is not None and float(problem.weights.min()) < floor
        carried = (
            earlier.duals
            if isinstance(earlier, Dual) and _alike(earlier.problem, problem)
            else None
        )
        loopy = problem.stencil.diagonals or settings.psi.smooth
        damping = _DAMPING if settings.momentum and loopy else 1.0
        self.duals: Duals = kernels.Duals(
            problem, settings.momentum, x if self._anchored else None, floor, damping, carried
        )
        self._x, self._x_is_at = x, 0
        self._streak, self._most_momentum = 0, float(settings.momentum)
        self._momentum = momentum_after if loopy else _bold_momentum_after
        self._checked_gap = math.inf
        # A check costs several sweeps, and without loops the gap does not rise early.
        self._first_restart = _PERIOD * (1 if loopy else 2) if settings.momentum else math.inf

    @staticmethod
    def why_unsupported(job: Job) -> str | None:
        if job.settings.is_l2_denoising and job.settings.potential in ("tv", "tv-iso", "huber"):
            return None
        return "it handles 'tv', 'tv-iso' and 'huber', with data_fit 'l2' or 'huber'"

    @staticmethod
    def work_arrays(job: Job, kernels: Kernels) -> float:
        settings = job.settings
        own = 1 + len(job.layout.stencil.offsets) * (1 + settings.momentum)
        copies = 2 * (settings.weights is not None) + (settings.kappa is not None)
        return 1 + (own + copies) * kernels.Duals.padding(next(job.layout.parts()).shape)

    def advance(self, sweeps: int) -> None:
        """Hand the kernels as many sweeps at once as can be, which they may fuse."""
        end, stride = self.sweeps + sweeps, _ANCHORED_SWEEPS if self._anchored else _PERIOD
        while self.sweeps < end:
            if self.sweeps >= self._first_restart and self.sweeps % _PERIOD == 0:
                self._restart_if_gap_rose()
            if self.sweeps and self.sweeps % stride == 0 and self._anchored:
                self.duals.move_anchor()
            count = min(end - self.sweeps, stride - self.sweeps % stride)
            streaks = range(self._streak + 1, self._streak + count + 1)
            self.cached = {}
            self._x_is_at = -1
            self.duals.sweep([min(self._momentum(k), self._most_momentum) for k in streaks])
            self.sweeps, self._streak = self.sweeps + count, self._streak + count

    def _restart_if_gap_rose(self) -> None:
        """Restart the momentum if the gap has grown, and lower it if that came quickly.

        Momentum is not sure to be stable on coordinate ascent. Ascent without it is.
        """
        gap, before = self.gap() or 0.0, self._checked_gap
        self._checked_gap = gap
        if gap > before:
            if self._streak <= 2 * _PERIOD or self.settings.psi.smooth:
                self._most_momentum = 0.85 * min(self._most_momentum, self._momentum(self._streak))
            self.duals.restart()
            self._streak = 0

    def restart_for_new_data(self) -> None:
        super().restart_for_new_data()
        self.duals.restart()
        self._streak, self._checked_gap = 0, math.inf

    def image(self) -> Array:
        if self._x_is_at != self.sweeps:
            self.duals.image(self._x)
            self._x_is_at = self.sweeps
        return self._x

    def _gap(self) -> float | None:
        return max(0.0, self.duals.gap())

    def error(self) -> float:
        # When x is the one that the dual variables imply, the primal and the dual half of the
        # gap each bound its distance.
        problem, error = self.problem, super().error() / (1 if self._anchored else math.sqrt(2))
        if self.settings.psi.smooth:
            return error
        return error / max(_CAUTION, problem.sigma / problem.tol_sigma)


def _alike(a: Problem, b: Problem) -> bool:
    """Whether the dual variables of one problem mean the same in the other."""
    same = (a.y.shape, a.y.dtype, a.isotropic) == (b.y.shape, b.y.dtype, b.isotropic)
    return same and np.array_equal(a.stencil.offsets, b.stencil.offsets)
