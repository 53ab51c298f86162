"""The iteratively reweighted norm (IRN) method: Rodriguez and Wohlberg (2009)."""

import math
from collections.abc import Callable

import numpy as np

from napari_gcd.kernels.interface import Kernels
from napari_gcd.model.checks import Array, on_host
from napari_gcd.model.job import Job
from napari_gcd.model.potentials import ABSOLUTE, POWER, Curve
from napari_gcd.operators.fit import Fit
from napari_gcd.solvers.denoising import DenoisingSolver, Descent

_FIT_QUANTILE, _PENALTY_QUANTILE = 0.01, 0.05
"""The fractions of the residuals and of the gradients that may lie below their thresholds."""
_MIN_THRESHOLD = 1e-3
"""The lowest threshold, in sigmas of the noise."""
_FORCING = 0.5, (1 + math.sqrt(5)) / 2
"""(a, b): the tolerance of conjugate gradients (CG) is a * (relative residual) ** b."""
_CG_TOL_RANGE = 0.1, 0.5
"""The lowest and the highest tolerance of CG."""
_MAX_CG_STEPS = 30


class IRN(Descent):
    """Minimises a sequence of weighted least-squares problems.

    Each sweep replaces the fit and the penalty by weighted squares that touch them at x, and takes
    conjugate gradient steps on (A'WA + C'SC) x = A'Wy. S is the paper's W_R.
    """

    first_check = 6
    cost_tol_divisor = 10

    def _start(self, x: Array, earlier: DenoisingSolver | None) -> None:
        super()._start(x, earlier)
        problem, kernels = self.problem, self.kernels
        self._fit, xp = Fit(problem, kernels), kernels.xp
        self._shifts = tuple(
            (problem.stencil.offsets @ (x.shape[1] * x.shape[2], x.shape[2], 1)).tolist()
        )
        self._pairs = [_pair_indices(offset) for offset in problem.stencil.offsets.tolist()]
        self._couplings = xp.zeros((len(self._pairs), *x.shape), dtype=x.dtype)
        """2 beta kappa for each pair, at its first pixel; 0 where there is no pair."""
        kappa = xp.ones_like(x) if problem.kappa is None else problem.kappa
        inverse_distances = problem.stencil.inverse_distance.tolist()
        pairs = zip(self._pairs, inverse_distances, strict=True)
        for k, ((first, second), inverse_distance) in enumerate(pairs):
            second_factor = kappa[first] * inverse_distance if problem.isotropic else kappa[second]
            exists = self._fit.valid[first] & self._fit.valid[second]
            self._couplings[k][first] = (
                2 * problem.beta * inverse_distance * kappa[first] * second_factor * exists
            )
        self._reweightings: int = min(earlier._reweightings, 3) if isinstance(earlier, IRN) else 0
        """The number of reweightings so far, with which the thresholds fall."""
        self._blur_diagonal = 1.0
        """The diagonal of A'A, taken to be the same everywhere."""
        if problem.blur is not None:
            signs = kernels.put(
                np.random.default_rng(0).choice(np.array([-1, 1], np.int8), x.shape), x.dtype
            )
            blurred = problem.blur.forward(signs)
            self._blur_diagonal = kernels.dot(blurred, blurred) / x.size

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
        filled = fit.filled(x)
        residual = fit.forward(filled) - fit.y
        curvatures = fit.curvatures(
            residual, self._with_threshold(problem.phi, residual, _FIT_QUANTILE)
        )
        pair_weights = self._pair_weights(filled)
        self._reweightings += 1

        zeros = xp.zeros_like(x)

        def apply_hessian(p: Array, out: Array) -> None:
            kernels.normal_product(
                curvatures if problem.blur is None else zeros, self._shifts, pair_weights, p, out
            )
            if problem.blur is not None:
                out += fit.adjoint(curvatures * fit.forward(p))

        minus_gradient = xp.empty_like(x)
        kernels.normal_product(zeros, self._shifts, pair_weights, filled, minus_gradient)
        kernels.combine(-1, fit.adjoint(curvatures * residual), -1, minus_gradient)

        # Jacobi's preconditioner. For denoising, the paper's substitution v = sqrt(W) x turns the
        # system into I + ..., which scales rows and columns; this diagonal holds that scaling.
        diagonal = (
            curvatures.copy()
            if problem.blur is None
            else self._blur_diagonal * fit.separable_curvatures(curvatures, xp.ones_like(x))
        )
        for pair_weight, (first, second) in zip(pair_weights, self._pairs, strict=True):
            diagonal[first] += pair_weight[first]
            diagonal[second] += pair_weight[first]
        free = (
            (diagonal > 0)
            & ~((filled <= lo) & (minus_gradient < 0))
            & ~((filled >= hi) & (minus_gradient > 0))
        )
        preconditioner = free / xp.where(free, diagonal, 1)

        right_side = fit.adjoint(curvatures * (fit.y - sum(problem.data_range) / 2))
        x += self._conjugate_gradients(
            apply_hessian,
            minus_gradient,
            preconditioner,
            kernels.dot(right_side, preconditioner * right_side),
        )
        xp.clip(x, lo, hi, out=x)

    def _pair_weights(self, x: Array) -> Array:
        """Return S: for each pair, its coupling times the potential's curvature at `x`."""
        problem, xp = self.problem, self.kernels.xp
        differences = xp.zeros_like(self._couplings)
        for difference, (first, second) in zip(differences, self._pairs, strict=True):
            xp.subtract(x[first], x[second], out=difference[first])
        if not problem.has_all_pixels:
            differences *= self._couplings > 0
        if problem.isotropic:
            squares = xp.zeros_like(x)
            inverse_distances = problem.stencil.inverse_distance.tolist()
            for difference, inverse_distance in zip(differences, inverse_distances, strict=True):
                squares += (inverse_distance * difference) ** 2
            differences = xp.sqrt(squares)
        if not self._pairs:
            return self._couplings
        psi = self._with_threshold(problem.psi, differences, _PENALTY_QUANTILE)
        return self._couplings * self.kernels.curvature(psi, differences)

    def _with_threshold(self, curve: Curve, values: Array, fraction: float) -> Curve:
        """Return `curve` with a threshold below which its weight stops growing, if it needs one.

        The paper's threshold is a low quantile of `values`, at `fraction`. Once many values are
        zero, that quantile is zero too, and holds those values at zero for good. So the threshold
        is also kept from falling faster than the iterates converge.
        """
        if curve.kind not in (ABSOLUTE, POWER):
            return curve
        magnitudes = np.abs(on_host(values.reshape(-1)[:: 1 + 2 * (values.size // 8192)]))
        lo, hi = self.problem.data_range
        floor = max(
            0.25 * (hi - lo) / (1 + self._reweightings) ** 3, _MIN_THRESHOLD * self.problem.sigma
        )
        quantile = float(np.quantile(magnitudes, fraction))
        return curve._replace(delta=max(min(quantile, 10 * floor), floor))

    def _conjugate_gradients(
        self,
        apply_hessian: Callable[[Array, Array], None],
        r: Array,
        preconditioner: Array,
        scale: float,
    ) -> Array:
        """Return the step from x, by preconditioned conjugate gradients.

        `r` is the system's residual at x, and is overwritten. `scale` is the squared norm of the
        system's right side, under the `preconditioner`.
        """
        kernels, xp = self.kernels, self.kernels.xp
        step, product, z = xp.zeros_like(r), xp.empty_like(r), preconditioner * r
        p, rz = z.copy(), kernels.dot(r, z)
        relative = math.sqrt(rz / scale) if scale > 0 else 1.0
        tolerance = _FORCING[0] * relative ** _FORCING[1]
        tolerance = min(max(tolerance, _CG_TOL_RANGE[0]), _CG_TOL_RANGE[1])
        target_rz = rz * tolerance**2
        for _ in range(_MAX_CG_STEPS):
            apply_hessian(p, product)
            if rz <= target_rz or (curvature := kernels.dot(p, product)) <= 0:
                break
            kernels.combine(rz / curvature, p, 1, step)
            kernels.combine(-rz / curvature, product, 1, r)
            xp.multiply(preconditioner, r, out=z)
            previous_rz, rz = rz, kernels.dot(r, z)
            kernels.combine(1, z, rz / previous_rz, p)
        return step


def _pair_indices(offset: list[int]) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """Return the indices of the first and of the second pixels of all pairs along `offset`."""
    slices = {-1: slice(1, None), 0: slice(None), 1: slice(None, -1)}
    return tuple(slices[shift] for shift in offset), tuple(slices[-shift] for shift in offset)
