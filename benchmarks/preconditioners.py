"""The circulant preconditioners of chapter 3 of McGaffin's thesis, beside GCD, in denoising.

They are plain NumPy, so only their counts of iterations mean anything.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
import scipy.fft
import scipy.ndimage
from baselines import Curvature, pairs, parabolas
from common import camera, noisy, rmsd, table

from napari_gcd import denoise, iterate

BETAS, DELTA, TARGET = (0.25, 0.5, 2.0), 10.0, 0.01
_ADMM_STEPS, _SETTLING = 200, 8
Filter = Callable[[np.ndarray], np.ndarray]


def circulant_diagonal_terms(matrix: np.ndarray, count: int) -> np.ndarray:
    """The nearest sum of `count` products of a circulant and a diagonal matrix, (3.10). With each
    column rolled up to its diagonal, such a product has rank one."""
    i, j = np.ogrid[: len(matrix), : len(matrix)]
    u, s, vt = np.linalg.svd(matrix[(i + j) % len(matrix), j])
    return (u[:, :count] * s[:count] @ vt[:count])[(i - j) % len(matrix), j]


def differences_spectrum(shape: tuple[int, ...]) -> np.ndarray:
    """That of C'C, for all neighbours."""
    frequencies = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n) for n in shape), indexing="ij")
    offsets = itertools.product((-1, 0, 1), repeat=len(shape))
    return sum(1 - np.cos(np.tensordot(offset, frequencies, 1)) for offset in offsets)


def short_filter(spectrum: np.ndarray, reach: int) -> np.ndarray:
    """The taps within `reach` that are nearest to `spectrum` and have no negative frequency
    response: (3.28) to (3.31), with the inverse DFT in (3.29) and f + gamma in (3.30)."""
    box = np.ix_(*[np.arange(-reach, reach + 1)] * spectrum.ndim)
    h, gamma, f = scipy.fft.ifftn(spectrum).real, *np.zeros((2, *spectrum.shape))
    for _ in range(_ADMM_STEPS):
        f[box] = (h - gamma)[box]
        wanted = (spectrum + scipy.fft.fftn(f + gamma).real) / 2
        h = scipy.fft.ifftn(np.maximum(wanted, spectrum.min() / 2)).real
        gamma += f - h
    return f[box]


def preconditioner(bend: np.ndarray, classes: int, reach: int | None) -> Filter:
    """The sum of D_k (I + alpha_k C'C)^-1 D_k over classes of the penalty's local curvature."""
    alpha = bend / (3**bend.ndim - 1)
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
    """Steepest descent, preconditioned if there are `classes`. Those are found anew in the first
    steps, until the curvature is no longer that of noise."""
    x, filtered = y, np.asarray
    for step in itertools.count():
        gradient, bend, omegas = parabolas(x, y, beta, curvature)
        if classes and step < _SETTLING:
            filtered = preconditioner(bend, classes, reach)
        direction = filtered(gradient)
        along = np.vdot(direction, direction)
        for omega, (here, there) in zip(omegas, pairs(x.ndim), strict=True):
            along += np.sum(omega * (direction[here] - direction[there]) ** 2)
        yield (x := x - np.vdot(gradient, direction) / along * direction)


def fair(t: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.abs(t) / DELTA)


def iterations(beta: float) -> dict[str, int]:
    y = noisy(camera((512, 512))[100:356, 100:356]).astype(np.float64)
    model = {"potential": "fair", "delta": DELTA, "neighbors": 8, "distance_weighting": False}
    best = denoise(y, beta, tol=1e-5, **model)
    methods = {
        "steepest descent": descent(y, beta, fair),
        "one circulant, by FFT": descent(y, beta, fair, 1),
        "one circulant, 11 x 11 taps": descent(y, beta, fair, 1, 5),
        "four circulants, by FFT": descent(y, beta, fair, 4),
        "four circulants, 11 x 11 taps": descent(y, beta, fair, 4, 5),
        "GCD": (record.image for record in iterate(y, beta, tol=0, **model)),
    }
    return {
        name: next(n for n, x in enumerate(iterates, 1) if rmsd(x, best) < TARGET)
        for name, iterates in methods.items()
    }


if __name__ == "__main__":
    counts = [iterations(beta) for beta in BETAS]
    header = [f"iterations to an RMSD of {TARGET}", *(f"beta {beta}" for beta in BETAS)]
    table(header, ([name, *(each[name] for each in counts)] for name in counts[0]))
