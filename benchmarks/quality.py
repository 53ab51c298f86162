"""PSNR of the automatic strength, beside peers that are tuned against the clean image.

Give a folder of NAME_noisy.tif and NAME_clean.tif pairs, and clean 8-bit pictures, to which
Gaussian and Poisson noise is added. With neither, scikit-image's camera is used.
"""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.optimize
from common import camera, noisy, parser, psnr, read, rmsd, table
from skimage.restoration import calibrate_denoiser, denoise_nl_means, denoise_tv_chambolle

from napari_gcd import denoise


def cases(pairs: Path | None, pictures: list[Path]) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    for path in sorted(pairs.glob("*_noisy.tif")) if pairs else ():
        clean = path.with_name(path.name.replace("_noisy", "_clean"))
        yield path.stem.removesuffix("_noisy"), read(path), read(clean)
    cleans = {path.stem: read(path) for path in pictures} or (
        {} if pairs else {"camera": camera((512, 512))}
    )
    for name, clean in cleans.items():
        yield f"{name}, Gaussian 20", noisy(clean), clean
        yield (
            f"{name}, Poisson",
            4 * np.random.default_rng(0).poisson(clean / 4).astype(np.float32),
            clean,
        )


def tuned(method: Callable[[float], np.ndarray], clean: np.ndarray, lo: float, hi: float) -> float:
    found = scipy.optimize.minimize_scalar(
        lambda log: -psnr(method(float(np.exp(log))), clean),
        bounds=np.log([lo, hi]),
        options={"xatol": 0.05},
    )
    return -found.fun


def row(name: str, y: np.ndarray, clean: np.ndarray, device: str) -> tuple[Any, ...]:
    sigma, started = rmsd(y, clean), time.perf_counter()
    ours = psnr(denoise(y, device=device), clean)
    seconds = time.perf_counter() - started
    tv = tuned(lambda w: denoise_tv_chambolle(y, w), clean, 0.1 * sigma, 6 * sigma)
    grid = {"weight": sigma * np.geomspace(0.1, 6, 12)}
    weight = min(
        zip(
            *calibrate_denoiser(y, denoise_tv_chambolle, grid, extra_output=True)[1][::-1],
            strict=True,
        ),
        key=lambda found: found[0],
    )[1]
    scores = [
        psnr(y, clean),
        ours,
        psnr(denoise(y, potential="tv-iso", device=device), clean),
        tv,
        psnr(denoise_tv_chambolle(y, **weight), clean),
        tuned(lambda width: scipy.ndimage.gaussian_filter(y, width), clean, 0.3, 4),
        tuned(lambda h: denoise_nl_means(y, 5, 6, h, sigma=sigma), clean, 0.1 * sigma, 3 * sigma),
    ]
    return name, *(f"{score:.2f}" for score in scores), f"{ours - tv:+.2f}", f"{seconds:.1f}"


if __name__ == "__main__":
    flags = parser(__doc__)
    flags.add_argument("--pairs", type=Path)
    flags.add_argument("pictures", nargs="*", type=Path)
    given = flags.parse_args()
    denoise(noisy(camera((64, 64))), device=given.device)
    header = [
        "image",
        "noisy",
        "**ours**",
        "ours, tv-iso",
        "tuned TV",
        "calibrated TV",
        "tuned Gaussian",
        "tuned NLM",
        "ours - tuned TV",
        "our s",
    ]
    table(header, (row(*case, given.device) for case in cases(given.pairs, given.pictures)))
