"""Score `denoise` with no options against peers that know the clean image or the true noise.

Scores are peak signal-to-noise ratios (PSNR), in dB over that of the best Gaussian filter. That
filter and non-local means (NLM) are tuned against the clean image.

Give --pairs a folder of NAME_noisy and NAME_clean files. Or give clean images or volumes, to which
Gaussian and Poisson noise is added. With neither, scikit-image's camera and sharp phantoms are
used.

BM3D and BM4D run if the packages bm3d and bm4d are installed. These are for non-commercial use, and
napari-gcd does not depend on them.
"""

import importlib
import importlib.util
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
import scipy.optimize
import skimage.data
from common import camera, noisy, parser, psnr, read_image, rmsd, table
from skimage.restoration import denoise_nl_means

from napari_gcd import denoise
from napari_gcd.samples import phantom

SIGMA = 20.0
SEPARATELY_SCALED_SETS = "w2s", "hagen", "fmd_widefield"
"""The prefixes of the data sets whose noisy and clean images were scaled separately."""
LEVELS_PER_PHOTON = 4.0  # grey levels


class Case(NamedTuple):
    name: str
    y: np.ndarray
    clean: np.ndarray
    levels_per_photon: float = 0.0
    """The gain of simulated Poisson noise, or 0 for any other noise."""
    separately_scaled: bool = False
    """Whether `y` and `clean` differ in scale, as in W2S, so that results are fitted first."""

    simulated: bool = True
    """Whether the noise was simulated. If not, there is no true sigma to give to BM3D."""

    @property
    def colour(self) -> bool:
        return self.y.shape[2:] == (3,)

    def score(self, x: np.ndarray) -> float:
        if self.colour:  # published results on colour photographs use a peak of 255
            return float(20 * np.log10(255 / rmsd(x, self.clean)))
        return psnr(fit_linearly(x, self.clean) if self.separately_scaled else x, self.clean)


def fit_linearly(x: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return `x` with the gain and offset that best match `target`, by least squares."""
    return np.polyval(np.polyfit(x.ravel().astype(float), target.ravel().astype(float), 1), x)


def cases_from_pairs(folder: Path) -> Iterator[Case]:
    """Yield a case for each pair in `folder`, or for each of its channels unless it is a PNG."""
    for path in sorted(folder.glob("*_noisy.*")):
        name, y = path.stem.removesuffix("_noisy"), read_image(path)
        clean = read_image(path.with_name(path.name.replace("_noisy", "_clean")))
        if path.suffix == ".png":
            yield Case(name, y, clean, simulated=False)
            continue
        if y.ndim == 3 and y.shape[-1] < y.shape[0]:
            y, clean = np.moveaxis(y, -1, 0), np.moveaxis(clean, -1, 0)
        separately_scaled = name.startswith(SEPARATELY_SCALED_SETS)
        planes_shape = (-1, *y.shape[-2:])
        for n, (plane, clean_plane) in enumerate(
            zip(y.reshape(planes_shape), clean.reshape(planes_shape), strict=True)
        ):
            label = f"{name}, channel {n}" if y.ndim == 3 else name
            yield Case(
                label,
                plane,
                fit_linearly(clean_plane, plane) if separately_scaled else clean_plane,
                0.0,
                separately_scaled,
                False,
            )


def cases_with_noise(name: str, clean: np.ndarray) -> Iterator[Case]:
    if clean.ndim == 3:  # volumes come in any unit
        lo, hi = np.percentile(clean, [0.1, 99.9])
        clean = (5 + 200 * np.maximum(clean - lo, 0) / (hi - lo)).astype(np.float32)
    yield Case(f"{name}, Gaussian", noisy(clean, SIGMA), clean)
    counts = np.random.default_rng(0).poisson(clean / LEVELS_PER_PHOTON).astype(np.float32)
    yield Case(f"{name}, Poisson", LEVELS_PER_PHOTON * counts, clean, LEVELS_PER_PHOTON)


def sharp_cases() -> Iterator[Case]:
    yield Case("sample phantom", *phantom())
    for name, clean in {
        "Shepp-Logan": 255 * skimage.data.shepp_logan_phantom(),
        "blobs": 100 * skimage.data.binary_blobs(384, rng=0),
        "blobs in 3D": 100 * skimage.data.binary_blobs(64, n_dim=3, rng=0),
    }.items():
        yield Case(name, noisy(clean.astype(np.float32), SIGMA), clean)


def best_score(case: Case, method: Callable[[float], np.ndarray], lo: float, hi: float) -> float:
    """Return the best score of `method`, for a parameter between `lo` and `hi`."""
    search = scipy.optimize.minimize_scalar(
        lambda log_parameter: -case.score(method(float(np.exp(log_parameter)))),
        bounds=np.log([lo, hi]),
        options={"xatol": 0.03},
    )
    return -search.fun


def run_bm3d_or_bm4d(case: Case) -> np.ndarray:
    """Return the result of BM3D or BM4D, which is given the true sigma.

    Poisson noise goes through Anscombe's transform first, and its unbiased inverse afterwards.
    """
    name = f"bm{case.y.ndim + 1}d"
    method = getattr(importlib.import_module(name), name)
    if not case.levels_per_photon:
        return method(case.y, rmsd(case.y, case.clean))
    d = np.maximum(
        method(2 * np.sqrt(case.y / case.levels_per_photon + 3 / 8), 1.0), 2 * (3 / 8) ** 0.5
    )
    return case.levels_per_photon * (
        d**2 / 4 - 1 / 8 + 1.5**0.5 * (2 / d + 5 / d**3) / 8 - 11 / 8 / d**2
    )


def time_and_score(case: Case, method: Callable[[], np.ndarray]) -> tuple[float, float]:
    started, result = time.perf_counter(), method()
    return time.perf_counter() - started, case.score(result)


def row(case: Case, device: str, peers: bool) -> list[Any]:
    y, sigma = case.y, rmsd(case.y, case.clean)
    axes, options = range(y.ndim - case.colour), {"channel_axis": -1 if case.colour else None}
    gaussian_score = best_score(
        case, lambda width: scipy.ndimage.gaussian_filter(y, width, axes=axes), 0.3, 6
    )
    seconds, default_score = time_and_score(case, lambda: denoise(y, device=device, **options))
    scores = [
        default_score,
        case.score(denoise(y, refine=False, device=device, **options)),
        None,
        None,
    ]
    if peers and y.ndim == 2:
        scores[2] = best_score(
            case, lambda h: denoise_nl_means(y, 5, 6, h, sigma=sigma), 0.1 * sigma, 3 * sigma
        )
    ratio = ""
    if peers and case.simulated and importlib.util.find_spec("bm3d"):
        peer_seconds, scores[3] = time_and_score(case, lambda: run_bm3d_or_bm4d(case))
        ratio = f"{peer_seconds / seconds:.0f}"
    gains = ["" if score is None else f"{score - gaussian_score:.2f}" for score in scores]
    return [case.name, f"{gaussian_score:.2f}", *gains, f"{seconds:.2f}", ratio]


if __name__ == "__main__":
    flags = parser(__doc__)
    flags.add_argument("--pairs", type=Path)
    flags.add_argument("--no-peers", dest="peers", action="store_false")
    flags.add_argument("images", nargs="*", type=Path)
    arguments = flags.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    cases = [*cases_from_pairs(arguments.pairs)] if arguments.pairs else []
    cases += [
        case for path in arguments.images for case in cases_with_noise(path.stem, read_image(path))
    ]
    cases = cases or [*cases_with_noise("camera", camera((512, 512))), *sharp_cases()]
    denoise(noisy(camera((200, 200))), device=arguments.device)
    header = ["image", "Gaussian, PSNR", "**ours**", "minimiser", "tuned NLM", "BM3D or BM4D"]
    rows = (row(case, arguments.device, arguments.peers) for case in cases)
    table([*header, "our s", "their time over ours"], rows)
