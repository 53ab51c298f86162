"""The methods that the GCD paper compares with, in plain NumPy. Each yields its iterates.

They are not tuned for speed, so only their counts of iterations mean anything. All neighbours
count equally, as in the paper.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

Curvature = Callable[[np.ndarray], np.ndarray]
_CUTS = {-1: slice(1, None), 0: slice(None), 1: slice(None, -1)}


def pairs(ndim: int) -> list[tuple[tuple[slice, ...], tuple[slice, ...]]]:
    offsets = [o for o in itertools.product((-1, 0, 1), repeat=ndim) if o > (0,) * ndim]
    return [(tuple(_CUTS[m] for m in o), tuple(_CUTS[-m] for m in o)) for o in offsets]


def parabolas(
    x: np.ndarray, y: np.ndarray, beta: float, curvature: Curvature
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """The cost's gradient, the sum of Huber's curvatures at each pixel, and those of the pairs."""
    gradient, bend, omegas = x - y, np.zeros_like(x), []
    for here, there in pairs(x.ndim):
        t = x[here] - x[there]
        omegas.append(omega := 2 * beta * curvature(t))
        gradient[here] += omega * t
        gradient[there] -= omega * t
        bend[here] += omega
        bend[there] += omega
    return gradient, bend, omegas


def sqs(
    y: np.ndarray, beta: float, curvature: Curvature, bounds: tuple[float, float], momentum: bool
) -> Iterator[np.ndarray]:
    """Separable quadratic surrogates, with Nesterov's acceleration or without."""
    x = extrapolated = y.clip(*bounds)
    for k in itertools.count():
        gradient, bend, _ = parabolas(extrapolated, y, beta, curvature)
        before, x = x, (extrapolated - gradient / (1 + 2 * bend)).clip(*bounds)
        extrapolated = x + momentum * k / (k + 3) * (x - before)
        yield x


def chambolle_pock(y: np.ndarray, beta: float, bounds: tuple[float, float]) -> Iterator[np.ndarray]:
    """Their accelerated Algorithm 2, for anisotropic TV with 8 neighbours."""
    x = extrapolated = y.clip(*bounds)
    duals = [np.zeros_like(y[here]) for here, _ in pairs(2)]
    tau, sigma = 1.0, 1 / 12  # the norm of the differences, squared, is at most 12
    while True:
        flow = np.zeros_like(y)
        for v, (here, there) in zip(duals, pairs(2), strict=True):
            np.clip(
                v + sigma * (extrapolated[here] - extrapolated[there]), -2 * beta, 2 * beta, out=v
            )
            flow[here] += v
            flow[there] -= v
        before, x = x, ((x + tau * (y - flow)) / (1 + tau)).clip(*bounds)
        theta = (1 + tau) ** -0.5
        tau, sigma, extrapolated = tau * theta, sigma / theta, x + theta * (x - before)
        yield x


def pcg(y: np.ndarray, beta: float, curvature: Curvature) -> Iterator[np.ndarray]:
    """Polak-Ribiere conjugate gradients, with a diagonal preconditioner and one surrogate step."""
    x, direction, last, size = y, np.zeros_like(y), np.zeros_like(y), np.inf
    while True:
        gradient, bend, omegas = parabolas(x, y, beta, curvature)
        scaled = gradient / (1 + bend)
        direction = max(0, np.vdot(scaled, gradient - last) / size) * direction - scaled
        last, size = gradient, np.vdot(scaled, gradient)
        along = np.vdot(direction, direction)
        for omega, (here, there) in zip(omegas, pairs(x.ndim), strict=True):
            along += np.sum(omega * (direction[here] - direction[there]) ** 2)
        x = x - np.vdot(gradient, direction) / along * direction
        yield x
