"""FAD (fast ADMM) for isotropic total variation in 2D: Wang, Li, Yang, Fan and Ye (2014).

ADMM is the alternating direction method of multipliers.
"""

import math

from napari_gcd.kernels.interface import Kernels
from napari_gcd.model.checks import Array
from napari_gcd.model.job import Job
from napari_gcd.solvers.denoising import DenoisingSolver

_GAMMA = 10.0
"""The paper's penalty parameter, for weights of 1."""
_RESIDUAL_MARGIN = 5
"""The factor from ADMM's residuals to the error.

Residuals do not bound the distance to the minimiser. With this margin, that distance stayed below
the tolerance in trials.
"""


class FAD(DenoisingSolver):
    """ADMM on a colouring of the pixels with three colours.

    The paper gives each colour a copy X of the image and a multiplier Theta. Within a colour,
    the stars (a pixel and the two ahead of it) are disjoint, and each is solved exactly:
    X = V - G'v, with V = Z - Theta, G the star's differences, and v the nearest point in a ball.

    Every pixel is in one star of each colour, and its X + Theta there is Z - G'v. So X and Theta
    follow from v and from the last two values of Z, which are all that is stored:

        V = 2 Z - Z_before + G'v_before,    Z_next = (w y + gamma (3 Z - C'v)) / (w + 3 gamma).
    """

    first_check = 20

    def _start(self, x: Array, earlier: DenoisingSolver | None) -> None:
        self._gamma, self._z = _GAMMA * self.problem.mean_weight, x
        self._extrapolated = [x.copy(), x.copy()]
        """2 Z - Z_before, for this sweep and the one before. `_vs` holds v in that order too."""
        self._vs = [self.kernels.xp.zeros((2, *x.shape), dtype=x.dtype) for _ in range(2)]
        if isinstance(earlier, FAD) and earlier._vs[0].dtype == x.dtype:
            self._vs = earlier._vs

    @staticmethod
    def why_unsupported(job: Job) -> str | None:
        if job.settings.potential != "tv-iso" or not job.settings.is_l2_denoising:
            return "it handles 'tv-iso' only, with data_fit 'l2' or 'huber'"
        return "it is a method for 2D images" if len(job.layout.nonsingleton_axes) > 2 else None

    @staticmethod
    def work_arrays(job: Job, kernels: Kernels) -> float:
        return 9

    def image(self) -> Array:
        return self._z

    def _step(self) -> None:
        problem, kernels = self.problem, self.kernels
        kernels.fad_stars(problem, 2 * problem.beta / self._gamma, self._extrapolated[0], *self._vs)
        self._vs.reverse()
        self._extrapolated.reverse()
        kernels.fad_pixels(problem, self._gamma, self._vs[0], self._z, self._extrapolated[0])

    def error(self) -> float:
        """Return the larger of ADMM's dual and primal residuals, on the scale of `tol`.

        Gamma turns a residual into a gradient, which is divided by the smallest weight and by the
        noise's sigma.
        """

        def distance(a: Array, b: Array) -> float:
            difference = a - b
            squared_norm = self.kernels.dot(difference, difference)
            return math.sqrt(3 * squared_norm / max(self.problem.pixel_count, 1))

        dual = distance(self._extrapolated[0], self._z)
        primal = distance(self._extrapolated[1], self._z) + distance(*self._vs)
        scale = self.problem.min_weight * self.problem.tol_sigma
        return _RESIDUAL_MARGIN * self._gamma * max(dual, primal) / scale
