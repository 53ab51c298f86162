"""Compare the designed majorizers of chapter 7 of McGaffin's thesis with simpler ones.

A majorizer M of H gives the steps x -= M^-1 (Hx + g), whose rate of convergence depends on the
condition number of M^-1 H. H is the thesis's weighted Toeplitz matrix. For each M, the table gives
the largest eigenvalue and the condition number of M^-1 H, and the error left by 1000 steps.

napari-gcd uses none of these majorizers: the best needs a solve of its own at every step.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize
from common import table

_POWER_STEPS = 2000


def weighted_toeplitz(size: int) -> np.ndarray:
    """Return H = F'F, with the F of (7.41)."""
    i, j = np.ogrid[:size, :size]
    f = (0.1 + np.cos(2 * np.pi * i / size) ** 2) / np.sqrt(1 + np.abs(i - j))
    return f.T @ f


def scale_to_majorize(m: np.ndarray, h: np.ndarray) -> np.ndarray:
    """Return the least multiple of `m` that majorizes `h`, found by power iteration.

    The thesis's factor of at most 3 rests on (7.18), which is false in general.
    """
    step, x = np.linalg.solve(m, h), np.random.default_rng(0).standard_normal(len(h))
    for _ in range(_POWER_STEPS):
        x = step @ x
        x /= np.linalg.norm(x)
    return m * (x @ h @ x) / (x @ m @ x)


def design_majorizer(h: np.ndarray, k: np.ndarray) -> np.ndarray:
    """Return K' diag(|Kx|^2) K, scaled to majorize H, where x maximises x'Hx - sum |Kx|^4 / 2."""

    def negated_objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        squares = np.abs(kx := k @ x) ** 2
        return squares @ squares / 2 - x @ h @ x, 2 * ((k.conj().T @ (squares * kx)).real - h @ x)

    start = np.random.default_rng(0).standard_normal(len(h))
    x = scipy.optimize.minimize(negated_objective, start, jac=True, method="L-BFGS-B").x
    return scale_to_majorize((k.conj().T * np.abs(k @ x) ** 2 @ k).real, h)


def majorizers(h: np.ndarray) -> dict[str, np.ndarray]:
    """Return each majorizer of `h`, by its name in the table."""
    eye, dft = np.eye(len(h)), scipy.linalg.dft(len(h), "sqrtn")
    nearest_circulant = dft.conj().T * np.diag(dft @ h @ dft.conj().T).real @ dft
    return {
        "Lipschitz": scale_to_majorize(eye, h),
        "SQS": np.diag(np.abs(h).sum(axis=1)),
        "designed, K = I": design_majorizer(h, eye),
        "nearest circulant": scale_to_majorize(nearest_circulant.real, h),
        "designed, K = [DFT; I]": design_majorizer(h, np.vstack([dft, eye])),
    }


def rows(size: int) -> Iterator[tuple[Any, ...]]:
    h = weighted_toeplitz(size)
    for name, m in majorizers(h).items():
        spectrum = scipy.linalg.eigvalsh(h, m)
        error_left = np.sqrt(np.mean((1 - spectrum) ** 2000))
        yield name, f"{spectrum[-1]:.3f}", f"{spectrum[-1] / spectrum[0]:,.0f}", f"{error_left:.2f}"


if __name__ == "__main__":
    table(
        ["majorizer", "largest eigenvalue", "condition number", "error left by 1000 steps"],
        rows(128),
    )
