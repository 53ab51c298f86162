"""The automatic deconvolution beside Richardson and Lucy's (RL), for its error and for its time.

    python benchmarks/deconvolution.py [IMAGE...]

Each subject is blurred with light from beyond the field of view, and gets shot noise. The plain RL
that it is compared with also estimates the subject beyond the edges, and is stopped at its best
iterate, which takes the truth. RedLionfish and psfmodels are compared too, if they are installed.
"""

import importlib.util
import itertools
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy
import skimage.data
import skimage.restoration
import subjects
from common import parser, read_image, table

from napari_gcd import Optics, denoise
from napari_gcd.model import diffraction
from napari_gcd.model.psf import gaussian_taps

VOXEL = 0.2, 0.1, 0.1
Case = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The data, the truth and the PSF."""


def gaussian(width: float) -> np.ndarray:
    return np.outer(gaussian_taps(width), gaussian_taps(width))


def optical(mode: str, shape: tuple[int, ...] = (31, 63, 63)) -> np.ndarray:
    """Return a microscope's PSF, cut to at most `shape`."""
    psf = diffraction.kernel(Optics(1.3, 0.52, mode=mode), VOXEL)
    cuts = [max(0, (n - m) // 2) for n, m in zip(psf.shape, shape, strict=True)]
    psf = psf[tuple(slice(cut, n - cut) for cut, n in zip(cuts, psf.shape, strict=True))]
    return psf / psf.sum()


def fibres_and_vesicles(shape: tuple[int, ...], psf: np.ndarray) -> np.ndarray:
    """Return a subject that is large enough for an image of `shape` under `psf`."""
    shape, rng = tuple(np.add(shape, psf.shape) - 1), np.random.default_rng(0)
    fibres = subjects.fibres(shape, rng, 25_000, 0.8)
    return fibres + subjects.beads(shape, rng, 8000, 1.4) + 0.005


def imaged(subject: np.ndarray, psf: np.ndarray, photons: float) -> Case:
    """Return the case in which the brightest pixel of the blurred `subject` gets `photons`."""
    light = scipy.signal.fftconvolve(subject, psf, "valid").clip(0)
    truth = subject[tuple(slice(n // 2, -(n // 2)) for n in psf.shape)] * photons / light.max()
    y = np.random.default_rng(1).poisson(light * photons / light.max())
    return y.astype(np.float32), truth, psf


def least_error(iterates: Iterator[np.ndarray], truth: np.ndarray) -> tuple[float, int]:
    """Return the least squared error of the `iterates`, and how many it takes."""
    errors: list[float] = []
    for x in itertools.islice(iterates, 3000):
        errors.append(float(np.mean(np.square(x - truth))))
        if len(errors) > 1.1 * np.argmin(errors) + 5:
            break
    return min(errors), int(np.argmin(errors)) + 1


def plain_rl(y: np.ndarray, psf: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the iterates of RL on a subject that extends beyond the edges of `y`."""
    psf, convolve = psf.astype(np.float32), scipy.signal.fftconvolve
    coverage = np.maximum(convolve(np.ones_like(y), np.flip(psf)), 1e-3)
    x = np.full(coverage.shape, y.mean())
    while True:
        ratio = y / np.maximum(convolve(x, psf, "valid"), 1e-6)
        x = x * np.maximum(1 + convolve(ratio - 1, np.flip(psf)) / coverage, 0)
        yield x[tuple(slice(n // 2, -(n // 2)) for n in psf.shape)]


def skimage_rl(y: np.ndarray, psf: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the iterates of scikit-image's RL, which itself returns only the last."""
    psf, convolve, x = psf.astype(np.float32), scipy.signal.fftconvolve, np.full_like(y, 0.5)
    while True:
        yield (x := x * convolve(y / (convolve(x, psf, "same") + 1e-12), np.flip(psf), "same"))


def gain_over_rl(case: Case) -> float:
    y, truth, psf = case
    ours = np.mean(np.square(denoise(y, psf=psf) - truth))
    return float(10 * np.log10(least_error(plain_rl(y, psf), truth)[0] / ours))


def planes(paths: list[Path]) -> dict[str, np.ndarray]:
    rng, shape = np.random.default_rng(2), (200, 200)
    real = {path.stem: subjects.subject_from_image(read_image(path))[:268, :268] for path in paths}
    return real | {
        "Photograph": skimage.data.camera()[80:348, 150:418].astype(float),
        "Cells": subjects.cells(shape, rng) + 0.05,
        "Fibres": subjects.fibres(shape, rng) + 0.02,
        "Beads": subjects.beads(shape, rng) + 0.01,
    }


def gains(paths: list[Path]) -> Iterator[list[str]]:
    cases = {
        f"{name}, Gaussian": (subject, gaussian(1.5)) for name, subject in planes(paths).items()
    }
    for mode in ("widefield", "confocal"):
        psf = optical(mode)
        cases[f"Fibres and vesicles, {mode}"] = fibres_and_vesicles((24, 64, 64), psf), psf
    for name, (subject, psf) in cases.items():
        yield [name, *(f"{gain_over_rl(imaged(subject, psf, n)):.2f}" for n in (30, 200, 2000))]


def times() -> Iterator[list[str]]:
    psf = optical("widefield")
    y, truth, _ = imaged(fibres_and_vesicles((64, 256, 256), psf), psf, 200)
    denoise(y[:16, :64, :64], psf=psf)  # compiles
    # Unpadded, the peers ring even more at the edges.
    padded = np.pad(y, [(n // 2,) for n in psf.shape], "reflect")
    inner = tuple(slice(n // 2, -(n // 2)) for n in psf.shape)
    iterations = least_error((x[inner] for x in skimage_rl(padded, psf)), truth)[1]
    methods = {
        "Ours, automatic": lambda: denoise(y, psf=psf),
        f"scikit-image, {iterations} iterations": lambda: skimage.restoration.richardson_lucy(
            padded, psf.astype(np.float32), iterations, clip=False
        )[inner],
    }
    if importlib.util.find_spec("RedLionfishDeconv"):
        from RedLionfishDeconv import doRLDeconvolutionFromNpArrays as red_lionfish

        methods["RedLionfish on the CPU, as many"] = lambda: red_lionfish(
            padded, psf, niter=iterations, method="cpu"
        )[inner]
    for name, method in methods.items():
        started, x = time.perf_counter(), method()
        seconds = time.perf_counter() - started
        ratio = np.mean(np.square(y - truth)) / np.mean(np.square(x - truth))
        yield [name, f"{seconds:.0f}", f"{10 * np.log10(ratio):.1f}"]
    started, stamps = time.perf_counter(), []
    stamped = (stamps.append(time.perf_counter()) or x for x in plain_rl(y, psf))
    error, iterations = least_error(stamped, truth)
    gain = 10 * np.log10(np.mean(np.square(y - truth)) / error)
    seconds = stamps[iterations - 1] - started
    yield [f"Plain RL beyond the edges, {iterations} iterations", f"{seconds:.0f}", f"{gain:.1f}"]


def models() -> Iterator[list[str]]:
    """Yield how much of the light our PSF puts elsewhere than that of psfmodels does."""
    import psfmodels

    for optics in (Optics(1.3, 0.52), Optics(0.75, 0.6), Optics(1.2, 0.52, sample=1.33, depth=10)):
        n, errors = optics.immersion, []
        psf = diffraction.kernel(optics, (0.2, 0.08, 0.08))
        psf = psf[
            tuple(
                slice(n // 2 - r, n // 2 + r + 1)
                for n, r in zip(psf.shape, (5, 10, 10), strict=True)
            )
        ]
        for focus in np.arange(1, 1.3, 0.005) * optics.depth if optics.depth else [0]:
            other = psfmodels.vectorial_psf(
                focus + 0.2 * np.arange(-5, 6), 21, 0.08, optics.depth, optics.wavelength,
                {"NA": optics.na, "ni": n, "ni0": n, "ns": optics.sample or n},
            )  # fmt: skip
            errors.append(np.abs(psf / psf.sum() - other / other.sum()).sum() / 2)
        yield [repr(optics), f"{min(errors):.1%}"]


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("images", nargs="*", type=Path, help="clean 2D images")
    arguments.add_argument("--no-times", action="store_true", help="leave out the large volume")
    given = arguments.parse_args()
    warnings.simplefilter("ignore")
    if importlib.util.find_spec("psfmodels"):
        table(["Optics", "Light that differs from psfmodels"], models())
    table(["dB over the best RL", "30 photons", "200", "2000"], gains(given.images))
    if not given.no_times:
        table(["Method", "Seconds", "dB over the input"], times())


if __name__ == "__main__":
    main()
