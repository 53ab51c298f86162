"""The model, stated again from its definition and minimised by SciPy and CVXPY.

Nothing here imports the package under test.
"""

import itertools

import numpy as np
import scipy.ndimage
import scipy.optimize
import scipy.sparse

SIGMA = 10.0


def scene(shape, seed=0, sigma=SIGMA):
    """A noisy box on a ramp, in float64."""
    grid = np.meshgrid(*[np.linspace(0, 1, size) for size in shape], indexing="ij")
    inside = np.all([(axis > 0.3) & (axis < 0.8) | (axis.max() == 0) for axis in grid], axis=0)
    return 50 + 30 * grid[-1] + 80 * inside + np.random.default_rng(seed).normal(0, sigma, shape)


def rmsd(a, b):
    return float(np.sqrt(np.nanmean((np.asarray(a, float) - b) ** 2)))


def curve(name, t, delta=1.0, power=1.2):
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


def slope(name, t, delta, power):
    """The derivative of `curve`, by central differences."""
    h = 1e-5 * delta
    return (curve(name, t + h, delta, power) - curve(name, t - h, delta, power)) / (2 * h)


class Model:
    """J for one image all of whose axes are smoothed, as sparse matrices on its present pixels."""

    def __init__(
        self, y, beta, *, potential="huber", delta=1.0, q=1.2, neighbors=None, spacing=None,
        distance_weighting=True, weights=1.0, kappa=1.0, bounds=(None, None), data_fit="l2",
        data_delta=1.0, p=1.5, psf=None,
    ):  # fmt: skip
        self.shape, self.beta, self.bounds = y.shape, beta, bounds
        self.psi, self.phi = (potential, delta, q), (data_fit, data_delta, p)
        self.present = np.isfinite(y).ravel()
        self.y = y.ravel()[self.present].astype(float)
        self.w = np.broadcast_to(weights, y.shape).ravel()[self.present]
        self.isotropic = potential.endswith("-iso")
        kappa = np.broadcast_to(kappa, y.shape).ravel()
        steps = np.ones(y.ndim) if spacing is None else np.divide(spacing, min(spacing))
        diagonals = neighbors in (8, 26)

        self.differences, self.couplings = [], []
        places = np.indices(y.shape).reshape(y.ndim, -1)
        for offset in itertools.product((-1, 0, 1), repeat=y.ndim):
            if offset <= (0,) * y.ndim or (not diagonals and np.abs(offset).sum() > 1):
                continue
            there = places + np.array(offset)[:, None]
            inside = ((there >= 0) & (there < np.array(y.shape)[:, None])).all(axis=0)
            other = np.ravel_multi_index(there, y.shape, mode="clip")
            exists = inside & self.present & self.present[other]
            distance = np.linalg.norm(steps * offset) if distance_weighting else 1.0
            eye = scipy.sparse.eye_array(y.size, format="csr")
            matrix = scipy.sparse.diags_array(exists * 1.0) @ (eye - eye[other])
            self.differences.append(matrix[:, self.present] / (distance if self.isotropic else 1))
            self.couplings.append(kappa**2 if self.isotropic else kappa * kappa[other] / distance)

        self.A = scipy.sparse.eye_array(self.y.size, format="csr")
        if psf is not None:
            full = psf.toarray() if scipy.sparse.issparse(psf) else blur_matrix(psf, y.shape)
            kept = full[self.present][:, self.present]
            rescale = abs(full[self.present]).sum(axis=1) / abs(kept).sum(axis=1)
            self.A = scipy.sparse.csr_array(rescale[:, None] * kept)

    def cost(self, x):
        x = np.asarray(x, float).ravel()
        x = x[self.present] if x.size == self.present.size else x
        ts = [matrix @ x for matrix in self.differences]
        if self.isotropic:
            ts = [np.linalg.norm(ts, axis=0)]
        penalty = sum(
            c @ curve(self.psi[0], t, *self.psi[1:])
            for c, t in zip(self.couplings, ts, strict=False)
        )
        return (
            self.w @ curve(self.phi[0], self.A @ x - self.y, *self.phi[1:])
            + 2 * self.beta * penalty
        )

    def _image(self, values):
        x = np.full(self.present.size, np.nan)
        x[self.present] = values
        return x.reshape(self.shape)

    def by_scipy(self, start=None):
        def gradient(x):
            g = self.A.T @ (self.w * slope(self.phi[0], self.A @ x - self.y, *self.phi[1:]))
            for c, matrix in zip(self.couplings, self.differences, strict=True):
                g += 2 * self.beta * matrix.T @ (c * slope(self.psi[0], matrix @ x, *self.psi[1:]))
            return g

        found = scipy.optimize.minimize(
            self.cost,
            self.y if start is None else start,
            jac=gradient,
            method="L-BFGS-B",
            bounds=[self.bounds] * self.A.shape[1],
            options={"ftol": 1e-16, "gtol": 1e-8, "maxiter": 5000, "maxcor": 30},
        )
        return self._image(found.x)

    def by_cvxpy(self, sparse=None):
        """`sparse` is a matrix, the l1 norm of whose product with x is added to the cost."""
        import cvxpy as cp

        def convex(name, delta, power, t):
            if name in ("quadratic", "l2"):
                return cp.square(t) / 2
            if name == "huber":
                return cp.huber(t, delta) / 2
            return cp.power(cp.abs(t), power) / power if name in ("lp", "lq-iso") else cp.abs(t)

        x = cp.Variable(self.A.shape[1])
        ts = [matrix @ x for matrix in self.differences]
        if self.isotropic:
            ts = [cp.norm(cp.vstack(ts), 2, axis=0)]
        penalty = sum(c @ convex(*self.psi, t) for c, t in zip(self.couplings, ts, strict=False))
        total = self.w @ convex(*self.phi, self.A @ x - self.y) + 2 * self.beta * penalty
        total += 0 if sparse is None else cp.norm1(sparse @ x)
        lo, hi = self.bounds
        limits = [x >= lo] if lo is not None else []
        limits += [x <= hi] if hi is not None else []
        problem = cp.Problem(cp.Minimize(total), limits)
        problem.solve(solver="CLARABEL")
        assert problem.status in ("optimal", "optimal_inaccurate")
        return self._image(x.value)


def blur_matrix(psf, shape):
    """The dense matrix of a kernel, or of Gaussian widths, with reflected borders."""

    def blur(x):
        if isinstance(psf, np.ndarray):
            return scipy.ndimage.convolve(x, psf, mode="reflect")
        return scipy.ndimage.gaussian_filter(x, psf, mode="reflect")

    return np.transpose([blur(unit.reshape(shape)).ravel() for unit in np.eye(np.prod(shape))])


def variations(shape):
    """Options that change the model, by name."""
    rng = np.random.default_rng(1)
    weights = rng.uniform(0.3, 2, shape)
    holes = weights * (rng.random(shape) > 0.15)
    each = {
        "plain": {},
        "diagonals": {"neighbors": 3 ** len(shape) - 1},
        "spacing": {"spacing": (2.5, 1.0, 1.4)[-len(shape) :]},
        "undistanced": {"distance_weighting": False, "neighbors": 3 ** len(shape) - 1},
        "weights": {"weights": weights},
        "holes": {"weights": holes},
        "kappa": {"kappa": rng.uniform(0.3, 1.5, shape) * (rng.random(shape) > 0.05)},
        "bounds": {"bounds": (62, 140)},
        "missing": {},
    }
    each["all"] = {**each["spacing"], **each["holes"], **each["bounds"], "kappa": weights**0.5}
    each["all"] |= each["diagonals"]
    return each


VARIATIONS = list(variations((2, 2)))


def case(shape, variation, potential):
    """An image, and the options of one variation."""
    y = scene(shape)
    if variation in ("missing", "all"):
        y.ravel()[3::17] = np.nan
        y.ravel()[5::53] = np.inf
    options = variations(shape)[variation] | {"potential": potential}
    return y, options | {"neighbors": None} if potential.endswith("-iso") else options
