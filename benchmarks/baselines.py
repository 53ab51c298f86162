"""The methods that the paper on group coordinate descent (GCD) compares with, in plain NumPy.

Each method yields its iterates. They are not tuned for speed, so only their counts of iterations
mean anything. All neighbours count equally, as in the paper.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

Curvature = Callable[[np.ndarray], np.ndarray]
"""Huber's curvature psi'(t) / t of a potential psi, as a function of the differences t."""
_SLICE_BY_OFFSET = {-1: slice(1, None), 0: slice(None), 1: slice(None, -1)}


def neighbour_pairs(ndim: int) -> list[tuple[tuple[slice, ...], tuple[slice, ...]]]:
    """Return, for each direction, the indices of the pixels and of their neighbours."""
    offsets = [o for o in itertools.product((-1, 0, 1), repeat=ndim) if o > (0,) * ndim]
    return [
        (tuple(_SLICE_BY_OFFSET[m] for m in o), tuple(_SLICE_BY_OFFSET[-m] for m in o))
        for o in offsets
    ]


def quadratic_surrogate(
    x: np.ndarray, y: np.ndarray, beta: float, curvature: Curvature
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Return the cost's gradient at `x`, and the curvatures of the penalty's quadratic majorizer.

    The curvatures come twice: summed at each pixel, and for each direction of `neighbour_pairs`.
    """
    gradient, curvature_sum, omegas = x - y, np.zeros_like(x), []
    for here, there in neighbour_pairs(x.ndim):
        t = x[here] - x[there]
        omegas.append(omega := 2 * beta * curvature(t))
        gradient[here] += omega * t
        gradient[there] -= omega * t
        curvature_sum[here] += omega
        curvature_sum[there] += omega
    return gradient, curvature_sum, omegas


def sqs(
    y: np.ndarray, beta: float, curvature: Curvature, bounds: tuple[float, float], momentum: bool
) -> Iterator[np.ndarray]:
    """Yield the iterates of separable quadratic surrogates (SQS). `momentum` is Nesterov's."""
    x = extrapolated = y.clip(*bounds)
    for k in itertools.count():
        gradient, curvature_sum, _ = quadratic_surrogate(extrapolated, y, beta, curvature)
        previous, x = x, (extrapolated - gradient / (1 + 2 * curvature_sum)).clip(*bounds)
        extrapolated = x + momentum * k / (k + 3) * (x - previous)
        yield x


def chambolle_pock(y: np.ndarray, beta: float, bounds: tuple[float, float]) -> Iterator[np.ndarray]:
    """Yield the iterates of Chambolle and Pock's accelerated Algorithm 2.

    The penalty is anisotropic total variation with 8 neighbours.
    """
    x = extrapolated = y.clip(*bounds)
    duals = [np.zeros_like(y[here]) for here, _ in neighbour_pairs(2)]
    tau, sigma = 1.0, 1 / 12  # the norm of the differences, squared, is at most 12
    while True:
        adjoint_of_duals = np.zeros_like(y)
        for v, (here, there) in zip(duals, neighbour_pairs(2), strict=True):
            np.clip(
                v + sigma * (extrapolated[here] - extrapolated[there]), -2 * beta, 2 * beta, out=v
            )
            adjoint_of_duals[here] += v
            adjoint_of_duals[there] -= v
        previous, x = x, ((x + tau * (y - adjoint_of_duals)) / (1 + tau)).clip(*bounds)
        theta = (1 + tau) ** -0.5
        tau, sigma, extrapolated = tau * theta, sigma / theta, x + theta * (x - previous)
        yield x


def pcg(y: np.ndarray, beta: float, curvature: Curvature) -> Iterator[np.ndarray]:
    """Yield the iterates of Polak-Ribiere preconditioned conjugate gradients (PCG).

    The preconditioner is diagonal, and the line search is one step on a quadratic surrogate.
    """
    x = y
    direction = np.zeros_like(y)
    previous_gradient = np.zeros_like(y)
    previous_product = np.inf
    while True:
        gradient, curvature_sum, omegas = quadratic_surrogate(x, y, beta, curvature)
        preconditioned = gradient / (1 + curvature_sum)
        direction = (
            max(0, np.vdot(preconditioned, gradient - previous_gradient) / previous_product)
            * direction
            - preconditioned
        )
        previous_gradient, previous_product = gradient, np.vdot(preconditioned, gradient)
        line_curvature = np.vdot(direction, direction)
        for omega, (here, there) in zip(omegas, neighbour_pairs(x.ndim), strict=True):
            line_curvature += np.sum(omega * (direction[here] - direction[there]) ** 2)
        x = x - np.vdot(gradient, direction) / line_curvature * direction
        yield x
