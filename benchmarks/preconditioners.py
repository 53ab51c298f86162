"""Compare the circulant preconditioners of chapter 3 of McGaffin's thesis with GCD.

A photograph is denoised with the Fair potential, by steepest descent with each preconditioner and
by group coordinate descent (GCD). The table gives the iterations needed to come within a fixed
root-mean-square distance (RMSD) of the minimiser. The preconditioners are plain NumPy, so their
times would mean nothing.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
import scipy.fft
import scipy.ndimage
from baselines import Curvature, neighbour_pairs, quadratic_surrogate
from common import camera, noisy, rmsd, table

from napari_gcd import denoise, iterate

BETAS, DELTA, TARGET_RMSD = (0.25, 0.5, 2.0), 10.0, 0.01
_ADMM_STEPS, _RECLASSIFY_STEPS = 200, 8
Filter = Callable[[np.ndarray], np.ndarray]


def circulant_diagonal_terms(matrix: np.ndarray, count: int) -> np.ndarray:
    """Return the sum of `count` circulant-times-diagonal products nearest to `matrix`, (3.10).

    With each column rolled up to its diagonal, such a product has rank one, so an SVD finds them.
    """
    i, j = np.ogrid[: len(matrix), : len(matrix)]
    u, s, vt = np.linalg.svd(matrix[(i + j) % len(matrix), j])
    return (u[:, :count] * s[:count] @ vt[:count])[(i - j) % len(matrix), j]


def differences_spectrum(shape: tuple[int, ...]) -> np.ndarray:
    """Return the spectrum of C'C, where C takes the differences between all neighbours."""
    frequencies = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n) for n in shape), indexing="ij")
    offsets = itertools.product((-1, 0, 1), repeat=len(shape))
    return sum(1 - np.cos(np.tensordot(offset, frequencies, 1)) for offset in offsets)


def short_filter(spectrum: np.ndarray, reach: int) -> np.ndarray:
    """Return the taps within `reach` whose frequency response is nearest to `spectrum`.

    The response is kept from being negative. This is (3.28) to (3.31), with the inverse DFT in
    (3.29) and f + gamma in (3.30).
    """
    support = np.ix_(*[np.arange(-reach, reach + 1)] * spectrum.ndim)
    h, gamma, f = scipy.fft.ifftn(spectrum).real, *np.zeros((2, *spectrum.shape))
    for _ in range(_ADMM_STEPS):
        f[support] = (h - gamma)[support]
        unconstrained = (spectrum + scipy.fft.fftn(f + gamma).real) / 2
        h = scipy.fft.ifftn(np.maximum(unconstrained, spectrum.min() / 2)).real
        gamma += f - h
    return f[support]


def preconditioner(curvature_sum: np.ndarray, classes: int, reach: int | None) -> Filter:
    """Return the filter sum_k D_k (I + alpha_k C'C)^-1 D_k.

    D_k selects the pixels in class k of the penalty's local curvature. Each inverse is applied by
    FFT if `reach` is None, and otherwise as a short filter.
    """
    alpha = curvature_sum / (3**curvature_sum.ndim - 1)
    labels = np.digitize(alpha, np.linspace(alpha.min(), alpha.max(), classes + 1)[1:-1])

    def inverse(mask: np.ndarray) -> Filter:
        shape = alpha.shape if reach is None else (8 * reach,) * alpha.ndim
        spectrum = 1 / (1 + alpha[mask].mean() * differences_spectrum(shape))
        if reach is None:
            return lambda g: mask * scipy.fft.ifftn(spectrum * scipy.fft.fftn(mask * g)).real
        taps = short_filter(spectrum, reach)
        return lambda g: mask * scipy.ndimage.convolve(mask * g, taps, mode="wrap")

    terms = [inverse(labels == k) for k in np.unique(labels)]
    return lambda g: sum(term(g) for term in terms)


def descent(
    y: np.ndarray, beta: float, curvature: Curvature, classes: int = 0, reach: int | None = None
) -> Iterator[np.ndarray]:
    """Yield the iterates of steepest descent, preconditioned if `classes` is not 0.

    The pixels are classified anew in each of the first steps, until the curvature is no longer that
    of noise.
    """
    x, precondition = y, np.asarray
    for step in itertools.count():
        gradient, curvature_sum, omegas = quadratic_surrogate(x, y, beta, curvature)
        if classes and step < _RECLASSIFY_STEPS:
            precondition = preconditioner(curvature_sum, classes, reach)
        direction = precondition(gradient)
        line_curvature = np.vdot(direction, direction)
        for omega, (here, there) in zip(omegas, neighbour_pairs(x.ndim), strict=True):
            line_curvature += np.sum(omega * (direction[here] - direction[there]) ** 2)
        yield (x := x - np.vdot(gradient, direction) / line_curvature * direction)


def fair(t: np.ndarray) -> np.ndarray:
    """Return Huber's curvature of the Fair potential."""
    return 1 / (1 + np.abs(t) / DELTA)


def count_iterations(beta: float) -> dict[str, int]:
    """Return how many iterations each method needs to reach `TARGET_RMSD`."""
    y = noisy(camera((512, 512))[100:356, 100:356]).astype(np.float64)
    model = {"potential": "fair", "delta": DELTA, "neighbors": 8, "distance_weighting": False}
    minimiser = denoise(y, beta, tol=1e-5, **model)
    methods = {
        "steepest descent": descent(y, beta, fair),
        "one circulant, by FFT": descent(y, beta, fair, 1),
        "one circulant, 11 x 11 taps": descent(y, beta, fair, 1, 5),
        "four circulants, by FFT": descent(y, beta, fair, 4),
        "four circulants, 11 x 11 taps": descent(y, beta, fair, 4, 5),
        "GCD": (record.image for record in iterate(y, beta, tol=0, **model)),
    }
    return {
        name: next(n for n, x in enumerate(iterates, 1) if rmsd(x, minimiser) < TARGET_RMSD)
        for name, iterates in methods.items()
    }


if __name__ == "__main__":
    counts = [count_iterations(beta) for beta in BETAS]
    header = [f"iterations to an RMSD of {TARGET_RMSD}", *(f"beta {beta}" for beta in BETAS)]
    table(header, ([name, *(column[name] for column in counts)] for name in counts[0]))
