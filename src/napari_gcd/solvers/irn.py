"""Iteratively reweighted norms: Rodriguez and Wohlberg (2009)."""

import math
from collections.abc import Callable

import numpy as np

from napari_gcd.kernels.interface import Kernels
from napari_gcd.model.checks import Array, on_host
from napari_gcd.model.job import Job
from napari_gcd.model.potentials import ABSOLUTE, POWER, Curve
from napari_gcd.operators.fit import Fit
from napari_gcd.solvers.denoising import DenoisingSolver, Descent

_FIT_SHARE, _PENALTY_SHARE = 0.01, 0.05
"""The shares of residuals and of gradients that may lie below their thresholds."""
_LEAST_THRESHOLD = 1e-3
"""In units of the noise."""
_FORCING = 0.5, (1 + math.sqrt(5)) / 2
"""The tolerance is the first times the relative residual to the power of the second."""
_TOLERANCES = 0.1, 0.5
_MOST_CG_STEPS = 30


class IRN(Descent):
    """Each sweep replaces the fit and the penalty by weighted squares that touch them at x, and
    takes conjugate gradient steps on (A'WA + C'SC) x = A'Wy. S is the paper's W_R."""

    first_check = 6
    cost_tol_divisor = 10

    def _start(self, x: Array, earlier: DenoisingSolver | None) -> None:
        super()._start(x, earlier)
        problem, kernels = self.problem, self.kernels
        self._fit, xp = Fit(problem, kernels), kernels.xp
        self._shifts = tuple(
            (problem.stencil.offsets @ (x.shape[1] * x.shape[2], x.shape[2], 1)).tolist()
        )
        self._pairs = [_pair(offset) for offset in problem.stencil.offsets.tolist()]
        self._couplings = xp.zeros((len(self._pairs), *x.shape), dtype=x.dtype)
        """2 beta kappa for each pair, at its first pixel; 0 where there is none."""
        kappa = xp.ones_like(x) if problem.kappa is None else problem.kappa
        for k, ((here, there), inverse_distance) in enumerate(
            zip(self._pairs, problem.stencil.inverse_distance.tolist(), strict=True)
        ):
            other = kappa[here] * inverse_distance if problem.isotropic else kappa[there]
            exists = self._fit.present[here] & self._fit.present[there]
            self._couplings[k][here] = (
                2 * problem.beta * inverse_distance * kappa[here] * other * exists
            )
        self._age: int = min(earlier._age, 3) if isinstance(earlier, IRN) else 0
        self._gain = 1.0
        """The diagonal of A'A, taken to be the same everywhere."""
        if problem.blur is not None:
            signs = kernels.put(
                np.random.default_rng(0).choice(np.array([-1, 1], np.int8), x.shape), x.dtype
            )
            blurred = problem.blur.forward(signs)
            self._gain = kernels.dot(blurred, blurred) / x.size

    @staticmethod
    def priority(job: Job) -> int:
        return int(job.settings.psf is not None)

    @staticmethod
    def why_unsupported(job: Job) -> str | None:
        return None

    @staticmethod
    def work_arrays(job: Job, kernels: Kernels) -> float:
        return 14 + 2 * len(job.layout.stencil.offsets) + 3 * (job.settings.psf is not None)

    def _sweep(self, x: Array) -> None:
        problem, fit, kernels, xp = self.problem, self._fit, self.kernels, self.kernels.xp
        lo, hi = problem.data_range if problem.blur is None else problem.bounds
        xp.clip(x, lo, hi, out=x)
        now = fit.filled(x)
        residual = fit.forward(now) - fit.y
        curvatures = fit.curvatures(residual, self._capped(problem.phi, residual, _FIT_SHARE))
        pair_weights = self._pair_weights(now)
        self._age += 1

        nothing = xp.zeros_like(x)

        def times(p: Array, out: Array) -> None:
            kernels.normal_product(
                curvatures if problem.blur is None else nothing, self._shifts, pair_weights, p, out
            )
            if problem.blur is not None:
                out += fit.adjoint(curvatures * fit.forward(p))

        force = xp.empty_like(x)
        kernels.normal_product(nothing, self._shifts, pair_weights, now, force)
        kernels.combine(-1, fit.adjoint(curvatures * residual), -1, force)

        # Jacobi's preconditioner. For denoising, the paper's substitution v = sqrt(W) x turns the
        # system into I + ..., which scales rows and columns; this diagonal holds that scaling.
        diagonal = (
            curvatures.copy()
            if problem.blur is None
            else self._gain * fit.separable_curvatures(curvatures, xp.ones_like(x))
        )
        for pair_weight, (here, there) in zip(pair_weights, self._pairs, strict=True):
            diagonal[here] += pair_weight[here]
            diagonal[there] += pair_weight[here]
        free = (diagonal > 0) & ~((now <= lo) & (force < 0)) & ~((now >= hi) & (force > 0))
        inverse = free / xp.where(free, diagonal, 1)

        data = fit.adjoint(curvatures * (fit.y - sum(problem.data_range) / 2))
        x += self._conjugate_gradients(times, force, inverse, kernels.dot(data, inverse * data))
        xp.clip(x, lo, hi, out=x)

    def _pair_weights(self, x: Array) -> Array:
        problem, xp = self.problem, self.kernels.xp
        differences = xp.zeros_like(self._couplings)
        for difference, (here, there) in zip(differences, self._pairs, strict=True):
            xp.subtract(x[here], x[there], out=difference[here])
        if not problem.has_all_pixels:
            differences *= self._couplings > 0
        if problem.isotropic:
            squares = xp.zeros_like(x)
            for difference, inverse_distance in zip(
                differences, problem.stencil.inverse_distance.tolist(), strict=True
            ):
                squares += (inverse_distance * difference) ** 2
            differences = xp.sqrt(squares)
        if not self._pairs:
            return self._couplings
        return self._couplings * self.kernels.curvature(
            self._capped(problem.psi, differences, _PENALTY_SHARE), differences
        )

    def _capped(self, curve: Curve, values: Array, share: float) -> Curve:
        """`curve` with a threshold below which its weight stops growing, if it needs one.

        The paper takes a low quantile. Once many values are zero that is zero too, and holds them
        there for good, so the threshold is also kept from falling faster than the iterates settle.
        """
        if curve.kind not in (ABSOLUTE, POWER):
            return curve
        sample = np.abs(on_host(values.reshape(-1)[:: 1 + 2 * (values.size // 8192)]))
        lo, hi = self.problem.data_range
        slowest = max(
            0.25 * (hi - lo) / (1 + self._age) ** 3, _LEAST_THRESHOLD * self.problem.sigma
        )
        return curve._replace(
            delta=max(min(float(np.quantile(sample, share)), 10 * slowest), slowest)
        )

    def _conjugate_gradients(
        self, times: Callable[[Array, Array], None], r: Array, inverse: Array, scale: float
    ) -> Array:
        """The step from x, whose residual is `r`. `scale` is the right side's squared norm."""
        kernels, xp = self.kernels, self.kernels.xp
        step, product, z = xp.zeros_like(r), xp.empty_like(r), inverse * r
        p, size = z.copy(), kernels.dot(r, z)
        relative = math.sqrt(size / scale) if scale > 0 else 1.0
        tolerance = min(max(_FORCING[0] * relative ** _FORCING[1], _TOLERANCES[0]), _TOLERANCES[1])
        enough = size * tolerance**2
        for _ in range(_MOST_CG_STEPS):
            times(p, product)
            if size <= enough or (hessian := kernels.dot(p, product)) <= 0:
                break
            kernels.combine(size / hessian, p, 1, step)
            kernels.combine(-size / hessian, product, 1, r)
            xp.multiply(inverse, r, out=z)
            before, size = size, kernels.dot(r, z)
            kernels.combine(1, z, size / before, p)
        return step


def _pair(offset: list[int]) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """The indices of the first and of the second pixels of all the pairs in one direction."""
    cuts = {-1: slice(1, None), 0: slice(None), 1: slice(None, -1)}
    return tuple(cuts[move] for move in offset), tuple(cuts[-move] for move in offset)
