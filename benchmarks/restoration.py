"""Measure robust fits, deblurring and the choice of solver, in four tables.

- Salt and pepper noise: the signal-to-noise ratio and time of robust fits, and of a median filter.
- Solvers: the seconds until each is within 0.1% of the least cost. `solver="auto"` follows this.
- Deblurring: the PSNR and time of automatic settings, beside tuned Richardson-Lucy and Wiener.
- The FAD solver: its time, and that of the dual method and of Chambolle's to reach the same cost.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.ndimage
from common import best_times, camera, fewest_iterations, noisy, parser, psnr, read_image, table
from skimage.restoration import denoise_tv_chambolle, richardson_lucy, wiener

from napari_gcd import cost, denoise, iterate
from napari_gcd.model.psf import gaussian_taps

Rows = Iterator[tuple[Any, ...]]


def result_and_time(function: Callable[[], np.ndarray]) -> tuple[np.ndarray, str]:
    result = function()
    return result, f"{best_times(function, repeats=2)[0]:.2f} s"


def add_salt_and_pepper(clean: np.ndarray) -> np.ndarray:
    """Return `clean` with 5% of its pixels set to 0, and 5% to 255."""
    chance = np.random.default_rng(0).random(clean.shape)
    return np.where(chance < 0.1, 255 * (chance < 0.05), clean).astype(np.float32)


def impulse_rows(clean: np.ndarray, device: str) -> Rows:
    y = add_salt_and_pepper(clean)
    options = {"data_fit": "l1", "potential": "tv-iso", "device": device}
    calls = {
        f"l1-TV, lambda {lam}": lambda lam=lam: denoise(y, lam / 2, **options)
        for lam in (0.5, 0.75, 1, 1.25)
    }
    calls["l1-TV, automatic"] = lambda: denoise(y, **options)
    calls["Huber fit, automatic"] = lambda: denoise(y, data_fit="huber", device=device)
    calls["3 x 3 median"] = lambda: scipy.ndimage.median_filter(y, 3)
    for name, call in calls.items():
        x, seconds = result_and_time(call)
        yield name, f"{10 * np.log10(clean.var() / np.mean((x - clean) ** 2)):.1f}", seconds


def fad_row(side: int, device: str) -> tuple[Any, ...]:
    """Time FAD on eight random rectangles, as in its paper, and other solvers to FAD's cost."""
    rng, clean = np.random.default_rng(0), np.zeros((side, side), np.float32)
    for _ in range(8):
        top, left = rng.integers(0, 0.7 * side, 2)
        height, width = rng.integers(0.1 * side, 0.3 * side, 2)
        clean[top : top + height, left : left + width] = rng.uniform(0.2, 1)
    y, options = noisy(clean, 0.2), {"beta": 0.35 / 2, "potential": "tv-iso", "device": device}
    *_, last_record = iterate(y, solver="fad", **options)
    target_cost = last_record.cost
    sweeps = next(r.iteration for r in iterate(y, tol=0, **options) if r.cost <= target_cost)

    def chambolle(n: int) -> np.ndarray:
        return denoise_tv_chambolle(y, 0.35, eps=0, max_num_iter=n)

    n = fewest_iterations(lambda n: cost(chambolle(n), y, **options) <= target_cost, 100_000)
    times = best_times(
        lambda: denoise(y, solver="fad", **options),
        lambda: denoise(y, tol=0, max_iterations=sweeps, **options),
        lambda: chambolle(n),
        repeats=1,
    )
    return side, *(
        f"{t:.3g} s ({count})"
        for t, count in zip(times, (last_record.iteration, sweeps, n), strict=True)
    )


def deblurring_row(clean: np.ndarray, width: float, sigma: float, device: str) -> tuple[Any, ...]:
    """Return the PSNR and time of each method, for a Gaussian blur of `width` and noise `sigma`.

    The peers are tuned against the clean image, and get reflected borders. `denoise` is automatic.
    """
    y = noisy(scipy.ndimage.gaussian_filter(clean, width), sigma)
    kernel = np.outer(gaussian_taps(width), gaussian_taps(width))
    padded, inside = np.pad(y, 32, "symmetric").clip(0), np.s_[32:-32, 32:-32]

    def tune(method: Callable[[Any], np.ndarray], values: Any) -> Callable[[], np.ndarray]:
        value = max(values, key=lambda v: psnr(method(v)[inside], clean))
        return lambda: method(value)[inside]

    calls = [
        lambda: denoise(y, psf=width, refine=False, device=device),
        lambda: denoise(y, psf=width, refine=False, potential="tv-iso", device=device),
        tune(
            lambda n: richardson_lucy(padded, kernel, n, clip=False),
            (2, 3, 5, 8, 12, 20, 30, 50, 80),
        ),
        tune(
            lambda balance: wiener(padded, kernel, balance, clip=False), np.geomspace(1e-4, 10, 21)
        ),
    ]
    return (
        f"{width}, {sigma}",
        f"{psnr(y, clean):.2f}",
        *(f"{psnr(x, clean):.2f} ({t})" for x, t in map(result_and_time, calls)),
    )


def solver_rows(device: str) -> Rows:
    """Yield, for each model, each solver's seconds to within 0.1% of the least cost reached."""
    clean = camera((512, 512))[100:356, 100:356]
    gaussian_noisy, blurred = noisy(clean, 10), noisy(scipy.ndimage.gaussian_filter(clean, 1.5), 2)
    impulse_noisy = add_salt_and_pepper(gaussian_noisy)
    robust = {"data_fit": "huber", "data_delta": 15}
    models = {
        "huber": (gaussian_noisy, {"beta": 1.2, "delta": 3}),
        "tv-iso": (gaussian_noisy, {"beta": 3.5, "potential": "tv-iso"}),
        "huber, Huber fit": (impulse_noisy, {"beta": 1.2, "delta": 3, **robust}),
        "tv-iso, Huber fit": (impulse_noisy, {"beta": 4, "potential": "tv-iso", **robust}),
        "huber, psf": (blurred, {"beta": 0.03, "delta": 3, "psf": 1.5}),
        "qgg, psf": (blurred, {"beta": 0.03, "delta": 3, "psf": 1.5, "potential": "qgg"}),
        "huber, Huber fit, psf": (
            add_salt_and_pepper(blurred),
            {"beta": 0.1, "delta": 3, "psf": 1.5, **robust},
        ),
        "tv-iso, psf": (blurred, {"beta": 0.07, "psf": 1.5, "potential": "tv-iso"}),
    }
    for name, (y, options) in models.items():
        curves: dict[str, list[tuple[float, float]]] = {}
        for solver in ("gcd", "dual", "fad", "irn"):
            try:
                for _ in range(2):  # the first may compile
                    records = iterate(
                        y, solver=solver, tol=0.003, max_iterations=500, device=device, **options
                    )
                    curves[solver] = [(record.seconds, record.cost) for record in records]
            except ValueError:
                curves[solver] = []
        target_cost = 1.001 * min(value for curve in curves.values() for _, value in curve)
        started = time.perf_counter()
        denoise(y, device=device, **options)
        auto_seconds = time.perf_counter() - started
        cells = [
            next((f"{s:.3f}" for s, value in curve if value <= target_cost), "-")
            for curve in curves.values()
        ]
        yield name, *cells, f"{auto_seconds:.3f}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    flags = parser(__doc__)
    flags.add_argument(
        "image", nargs="?", type=Path, help="8-bit grey (default: scikit-image's camera)"
    )
    arguments = flags.parse_args()
    image = read_image(arguments.image) if arguments.image else camera((512, 512))
    table(["10% salt and pepper", "SNR, dB", "time"], impulse_rows(image, arguments.device))
    table(
        ["model", "gcd", "dual", "fad", "irn", "auto, to the default stop"],
        solver_rows(arguments.device),
    )
    header = ["blur, noise", "blurred", "Huber", "tv-iso", "Richardson-Lucy", "Wiener"]
    table(
        header,
        (deblurring_row(image, *case, arguments.device) for case in ((1, 2), (2, 2), (2, 8))),
    )
    table(
        ["side", "FAD", "dual", "Chambolle"],
        (fad_row(side, arguments.device) for side in (100, 300)),
    )
