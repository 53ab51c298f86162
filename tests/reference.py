"""The cost function, stated again from its definition and minimised by SciPy and CVXPY.

Nothing here imports the package under test.
"""

import itertools

import numpy as np
import scipy.ndimage
import scipy.optimize
import scipy.sparse

SIGMA = 10.0


def scene(shape, seed=0, sigma=SIGMA):
    """Return a noisy box on a ramp, in float64."""
    grid = np.meshgrid(*[np.linspace(0, 1, size) for size in shape], indexing="ij")
    inside = np.all([(axis > 0.3) & (axis < 0.8) | (axis.max() == 0) for axis in grid], axis=0)
    return 50 + 30 * grid[-1] + 80 * inside + np.random.default_rng(seed).normal(0, sigma, shape)


def rmsd(a, b):
    """Return the root-mean-square difference, ignoring NaN."""
    return float(np.sqrt(np.nanmean((np.asarray(a, float) - b) ** 2)))


def potential_value(name, t, delta=1.0, power=1.2):
    """Return the potential or the data fit called `name`, at `t`."""
    u = abs(t) / delta
    return {
        "quadratic": lambda: t**2 / 2,
        "l2": lambda: t**2 / 2,
        "huber": lambda: np.where(u <= 1, t**2 / 2, delta * abs(t) - delta**2 / 2),
        "fair": lambda: delta**2 * (u - np.log1p(u)),
        "hyperbola": lambda: delta**2 * (np.sqrt(1 + u**2) - 1),
        "qgg": lambda: t**2 / 2 / (1 + u ** (2 - power)),
        "tv": lambda: abs(t),
        "tv-iso": lambda: abs(t),
        "l1": lambda: abs(t),
        "lp": lambda: abs(t) ** power / power,
        "lq-iso": lambda: abs(t) ** power / power,
    }[name]()


def potential_slope(name, t, delta, power):
    """Return the derivative of `potential_value`, by central differences."""
    h = 1e-5 * delta
    return (
        potential_value(name, t + h, delta, power) - potential_value(name, t - h, delta, power)
    ) / (2 * h)


class Model:
    """The cost J of one image, all of whose axes are smoothed.

    Its operators are sparse matrices on the valid pixels, which are those where `y` is finite.
    """

    def __init__(
        self, y, beta, *, potential="huber", delta=1.0, q=1.2, neighbors=None, spacing=None,
        distance_weighting=True, weights=1.0, kappa=1.0, bounds=(None, None), data_fit="l2",
        data_delta=1.0, p=1.5, psf=None,
    ):  # fmt: skip
        self.shape, self.beta, self.bounds = y.shape, beta, bounds
        self.psi, self.phi = (potential, delta, q), (data_fit, data_delta, p)
        self.valid = np.isfinite(y).ravel()
        self.y = y.ravel()[self.valid].astype(float)
        self.w = np.broadcast_to(weights, y.shape).ravel()[self.valid]
        self.isotropic = potential.endswith("-iso")
        kappa = np.broadcast_to(kappa, y.shape).ravel()
        steps = np.ones(y.ndim) if spacing is None else np.divide(spacing, min(spacing))
        diagonals = neighbors in (8, 26)

        self.differences, self.couplings = [], []
        coordinates = np.indices(y.shape).reshape(y.ndim, -1)
        for offset in itertools.product((-1, 0, 1), repeat=y.ndim):
            if offset <= (0,) * y.ndim or (not diagonals and np.abs(offset).sum() > 1):
                continue
            neighbour_coordinates = coordinates + np.array(offset)[:, None]
            inside = (
                (neighbour_coordinates >= 0) & (neighbour_coordinates < np.array(y.shape)[:, None])
            ).all(axis=0)
            neighbour = np.ravel_multi_index(neighbour_coordinates, y.shape, mode="clip")
            pair_exists = inside & self.valid & self.valid[neighbour]
            distance = np.linalg.norm(steps * offset) if distance_weighting else 1.0
            eye = scipy.sparse.eye_array(y.size, format="csr")
            matrix = scipy.sparse.diags_array(pair_exists * 1.0) @ (eye - eye[neighbour])
            self.differences.append(matrix[:, self.valid] / (distance if self.isotropic else 1))
            self.couplings.append(
                kappa**2 if self.isotropic else kappa * kappa[neighbour] / distance
            )

        self.A = scipy.sparse.eye_array(self.y.size, format="csr")
        if psf is not None:
            full_matrix = psf.toarray() if scipy.sparse.issparse(psf) else blur_matrix(psf, y.shape)
            valid_matrix = full_matrix[self.valid][:, self.valid]
            rescale = abs(full_matrix[self.valid]).sum(axis=1) / abs(valid_matrix).sum(axis=1)
            self.A = scipy.sparse.csr_array(rescale[:, None] * valid_matrix)

    def cost(self, x):
        x = np.asarray(x, float).ravel()
        x = x[self.valid] if x.size == self.valid.size else x
        differences = [matrix @ x for matrix in self.differences]
        if self.isotropic:
            differences = [np.linalg.norm(differences, axis=0)]
        penalty = sum(
            c @ potential_value(self.psi[0], t, *self.psi[1:])
            for c, t in zip(self.couplings, differences, strict=False)
        )
        return (
            self.w @ potential_value(self.phi[0], self.A @ x - self.y, *self.phi[1:])
            + 2 * self.beta * penalty
        )

    def _to_image(self, values):
        """Return the image with `values` at the valid pixels, and NaN elsewhere."""
        x = np.full(self.valid.size, np.nan)
        x[self.valid] = values
        return x.reshape(self.shape)

    def by_scipy(self, start=None):
        """Return the minimiser by L-BFGS-B, which needs a smooth cost that is not isotropic."""

        def gradient(x):
            g = self.A.T @ (
                self.w * potential_slope(self.phi[0], self.A @ x - self.y, *self.phi[1:])
            )
            for c, matrix in zip(self.couplings, self.differences, strict=True):
                g += (
                    2
                    * self.beta
                    * matrix.T
                    @ (c * potential_slope(self.psi[0], matrix @ x, *self.psi[1:]))
                )
            return g

        result = scipy.optimize.minimize(
            self.cost,
            self.y if start is None else start,
            jac=gradient,
            method="L-BFGS-B",
            bounds=[self.bounds] * self.A.shape[1],
            options={"ftol": 1e-16, "gtol": 1e-8, "maxiter": 5000, "maxcor": 30},
        )
        return self._to_image(result.x)

    def by_cvxpy(self, sparse=None):
        """Return the minimiser by CVXPY.

        If the matrix `sparse` is given, the l1 norm of `sparse @ x` is added to the cost.
        """
        import cvxpy as cp

        def convex(name, delta, power, t):
            if name in ("quadratic", "l2"):
                return cp.square(t) / 2
            if name == "huber":
                return cp.huber(t, delta) / 2
            return cp.power(cp.abs(t), power) / power if name in ("lp", "lq-iso") else cp.abs(t)

        x = cp.Variable(self.A.shape[1])
        differences = [matrix @ x for matrix in self.differences]
        if self.isotropic:
            differences = [cp.norm(cp.vstack(differences), 2, axis=0)]
        penalty = sum(
            c @ convex(*self.psi, t) for c, t in zip(self.couplings, differences, strict=False)
        )
        total = self.w @ convex(*self.phi, self.A @ x - self.y) + 2 * self.beta * penalty
        total += 0 if sparse is None else cp.norm1(sparse @ x)
        lo, hi = self.bounds
        constraints = [x >= lo] if lo is not None else []
        constraints += [x <= hi] if hi is not None else []
        problem = cp.Problem(cp.Minimize(total), constraints)
        problem.solve(solver="CLARABEL")
        assert problem.status in ("optimal", "optimal_inaccurate")
        return self._to_image(x.value)


def blur_matrix(psf, shape):
    """Return the dense matrix of a blur with reflected borders.

    `psf` is a kernel, or the widths of a Gaussian.
    """

    def blur(x):
        if isinstance(psf, np.ndarray):
            return scipy.ndimage.convolve(x, psf, mode="reflect")
        return scipy.ndimage.gaussian_filter(x, psf, mode="reflect")

    return np.transpose([blur(unit.reshape(shape)).ravel() for unit in np.eye(np.prod(shape))])


def variations(shape):
    """Return named sets of options, each of which varies the model."""
    rng = np.random.default_rng(1)
    weights = rng.uniform(0.3, 2, shape)
    weights_with_zeros = weights * (rng.random(shape) > 0.15)
    by_name = {
        "plain": {},
        "diagonals": {"neighbors": 3 ** len(shape) - 1},
        "spacing": {"spacing": (2.5, 1.0, 1.4)[-len(shape) :]},
        "undistanced": {"distance_weighting": False, "neighbors": 3 ** len(shape) - 1},
        "weights": {"weights": weights},
        "holes": {"weights": weights_with_zeros},
        "kappa": {"kappa": rng.uniform(0.3, 1.5, shape) * (rng.random(shape) > 0.05)},
        "bounds": {"bounds": (62, 140)},
        "missing": {},
    }
    by_name["all"] = {
        **by_name["spacing"],
        **by_name["holes"],
        **by_name["bounds"],
        "kappa": weights**0.5,
    }
    by_name["all"] |= by_name["diagonals"]
    return by_name


VARIATIONS = list(variations((2, 2)))


def case(shape, variation, potential):
    """Return an image, and the options of one variation with the given potential."""
    y = scene(shape)
    if variation in ("missing", "all"):
        y.ravel()[3::17] = np.nan
        y.ravel()[5::53] = np.inf
    options = variations(shape)[variation] | {"potential": potential}
    return y, options | {"neighbors": None} if potential.endswith("-iso") else options
