"""Impulse noise, FAD, deblurring, and the race that `solver="auto"` follows."""

import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.ndimage
from common import camera, fewest, noisy, parser, psnr, race, read, table
from skimage.restoration import denoise_tv_chambolle, richardson_lucy, wiener

from napari_gcd import cost, denoise, iterate
from napari_gcd.model.psf import gaussian_taps

Rows = Iterator[tuple[Any, ...]]


def timed(function: Callable[[], np.ndarray]) -> tuple[np.ndarray, str]:
    result = function()
    return result, f"{race(function, repeats=2)[0]:.2f} s"


def peppered(clean: np.ndarray) -> np.ndarray:
    chance = np.random.default_rng(0).random(clean.shape)
    return np.where(chance < 0.1, 255 * (chance < 0.05), clean).astype(np.float32)


def impulses(clean: np.ndarray, device: str) -> Rows:
    y, options = peppered(clean), {"data_fit": "l1", "potential": "tv-iso", "device": device}
    calls = {
        f"l1-TV, lambda {lam}": lambda lam=lam: denoise(y, lam / 2, **options)
        for lam in (0.5, 0.75, 1, 1.25)
    }
    calls["l1-TV, automatic"] = lambda: denoise(y, **options)
    calls["Huber fit, automatic"] = lambda: denoise(y, data_fit="huber", device=device)
    calls["3 x 3 median"] = lambda: scipy.ndimage.median_filter(y, 3)
    for name, call in calls.items():
        x, seconds = timed(call)
        yield name, f"{10 * np.log10(clean.var() / np.mean((x - clean) ** 2)):.1f}", seconds


def blocks(side: int, device: str) -> tuple[Any, ...]:
    """Eight random blocks, as in the FAD paper. The others run until they match FAD's cost."""
    rng, clean = np.random.default_rng(0), np.zeros((side, side), np.float32)
    for _ in range(8):
        (top, left), (height, width) = (
            rng.integers(0, 0.7 * side, 2),
            rng.integers(0.1 * side, 0.3 * side, 2),
        )
        clean[top : top + height, left : left + width] = rng.uniform(0.2, 1)
    y, options = noisy(clean, 0.2), {"beta": 0.35 / 2, "potential": "tv-iso", "device": device}
    *_, last = iterate(y, solver="fad", **options)
    goal = last.cost
    sweeps = next(r.iteration for r in iterate(y, tol=0, **options) if r.cost <= goal)

    def chambolle(n: int) -> np.ndarray:
        return denoise_tv_chambolle(y, 0.35, eps=0, max_num_iter=n)

    n = fewest(lambda n: cost(chambolle(n), y, **options) <= goal, 100_000)
    times = race(
        lambda: denoise(y, solver="fad", **options),
        lambda: denoise(y, tol=0, max_iterations=sweeps, **options),
        lambda: chambolle(n),
        repeats=1,
    )
    return side, *(
        f"{t:.3g} s ({count})" for t, count in zip(times, (last.iteration, sweeps, n), strict=True)
    )


def deblurring(clean: np.ndarray, width: float, sigma: float, device: str) -> tuple[Any, ...]:
    """The peers are tuned against the clean image, and get reflected borders. Ours is automatic."""
    y, kernel = (
        noisy(scipy.ndimage.gaussian_filter(clean, width), sigma),
        np.outer(gaussian_taps(width), gaussian_taps(width)),
    )
    padded, inside = np.pad(y, 32, "symmetric").clip(0), np.s_[32:-32, 32:-32]

    def best(method: Callable[[Any], np.ndarray], values: Any) -> Callable[[], np.ndarray]:
        value = max(values, key=lambda v: psnr(method(v)[inside], clean))
        return lambda: method(value)[inside]

    calls = [
        lambda: denoise(y, psf=width, device=device),
        lambda: denoise(y, psf=width, potential="tv-iso", device=device),
        best(
            lambda n: richardson_lucy(padded, kernel, n, clip=False),
            (2, 3, 5, 8, 12, 20, 30, 50, 80),
        ),
        best(
            lambda balance: wiener(padded, kernel, balance, clip=False), np.geomspace(1e-4, 10, 21)
        ),
    ]
    return (
        f"{width}, {sigma}",
        f"{psnr(y, clean):.2f}",
        *(f"{psnr(x, clean):.2f} ({t})" for x, t in map(timed, calls)),
    )


def solvers(device: str) -> Rows:
    """Seconds until the cost is within 0.1% of the least that any solver reached."""
    clean = camera((512, 512))[100:356, 100:356]
    grainy, blurred = noisy(clean, 10), noisy(scipy.ndimage.gaussian_filter(clean, 1.5), 2)
    spotted, robust = peppered(grainy), {"data_fit": "huber", "data_delta": 15}
    models = {
        "huber": (grainy, {"beta": 1.2, "delta": 3}),
        "tv-iso": (grainy, {"beta": 3.5, "potential": "tv-iso"}),
        "huber, Huber fit": (spotted, {"beta": 1.2, "delta": 3, **robust}),
        "tv-iso, Huber fit": (spotted, {"beta": 4, "potential": "tv-iso", **robust}),
        "huber, psf": (blurred, {"beta": 0.03, "delta": 3, "psf": 1.5}),
        "qgg, psf": (blurred, {"beta": 0.03, "delta": 3, "psf": 1.5, "potential": "qgg"}),
        "huber, Huber fit, psf": (
            peppered(blurred),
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
        goal = 1.001 * min(value for curve in curves.values() for _, value in curve)
        started = time.perf_counter()
        denoise(y, device=device, **options)
        whole = time.perf_counter() - started
        cells = [
            next((f"{s:.3f}" for s, value in curve if value <= goal), "-")
            for curve in curves.values()
        ]
        yield name, *cells, f"{whole:.3f}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    flags = parser(__doc__)
    flags.add_argument(
        "image", nargs="?", type=Path, help="8-bit grey (default: scikit-image's camera)"
    )
    given = flags.parse_args()
    image = read(given.image) if given.image else camera((512, 512))
    table(["10% salt and pepper", "SNR, dB", "time"], impulses(image, given.device))
    table(
        ["model", "gcd", "dual", "fad", "irn", "auto, to the default stop"], solvers(given.device)
    )
    header = ["blur, noise", "blurred", "Huber", "tv-iso", "Richardson-Lucy", "Wiener"]
    table(header, (deblurring(image, *case, given.device) for case in ((1, 2), (2, 2), (2, 8))))
    table(["side", "FAD", "dual", "Chambolle"], (blocks(side, given.device) for side in (100, 300)))
