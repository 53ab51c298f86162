"""The result with no options, beside peers that know the clean image or the true noise.

Give a folder of NAME_noisy and NAME_clean pairs, and clean pictures or volumes, to which
Gaussian and Poisson noise is added. With neither, scikit-image's camera and sharp phantoms are
used. Scores are in dB over the best Gaussian filter. BM3D and BM4D run if their packages, bm3d and
bm4d, are installed. Those are for non-commercial use, and no dependency.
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
from common import camera, noisy, parser, psnr, read, rmsd, table
from skimage.restoration import denoise_nl_means

from napari_gcd import denoise
from napari_gcd.samples import phantom

SIGMA = 20.0
SCALED_APART = "w2s", "hagen", "fmd_widefield"
PHOTON = 4.0  # grey levels for each count


class Case(NamedTuple):
    name: str
    y: np.ndarray
    clean: np.ndarray
    photon: float = 0.0
    stretched: bool = False
    """The two images were scaled apart, as those of W2S were, so each result is fitted."""

    simulated: bool = True
    """If not, there is no true noise to tell BM3D."""

    @property
    def colour(self) -> bool:
        return self.y.shape[2:] == (3,)

    def score(self, x: np.ndarray) -> float:
        if self.colour:  # as such results are published
            return float(20 * np.log10(255 / rmsd(x, self.clean)))
        return psnr(fitted(x, self.clean) if self.stretched else x, self.clean)


def fitted(x: np.ndarray, target: np.ndarray) -> np.ndarray:
    return np.polyval(np.polyfit(x.ravel().astype(float), target.ravel().astype(float), 1), x)


def pairs(folder: Path) -> Iterator[Case]:
    """Yield each pair. A TIFF's channels are cases of their own, and a photograph is one."""
    for path in sorted(folder.glob("*_noisy.*")):
        name, y = path.stem.removesuffix("_noisy"), read(path)
        clean = read(path.with_name(path.name.replace("_noisy", "_clean")))
        if path.suffix == ".png":
            yield Case(name, y, clean, simulated=False)
            continue
        if y.ndim == 3 and y.shape[-1] < y.shape[0]:
            y, clean = np.moveaxis(y, -1, 0), np.moveaxis(clean, -1, 0)
        stretched, planes = name.startswith(SCALED_APART), (-1, *y.shape[-2:])
        for n, (own, truth) in enumerate(
            zip(y.reshape(planes), clean.reshape(planes), strict=True)
        ):
            label = f"{name}, channel {n}" if y.ndim == 3 else name
            yield Case(
                label, own, fitted(truth, own) if stretched else truth, 0.0, stretched, False
            )


def with_noise(name: str, clean: np.ndarray) -> Iterator[Case]:
    if clean.ndim == 3:  # volumes come in any unit
        lo, hi = np.percentile(clean, [0.1, 99.9])
        clean = (5 + 200 * np.maximum(clean - lo, 0) / (hi - lo)).astype(np.float32)
    yield Case(f"{name}, Gaussian", noisy(clean, SIGMA), clean)
    counts = np.random.default_rng(0).poisson(clean / PHOTON).astype(np.float32)
    yield Case(f"{name}, Poisson", PHOTON * counts, clean, PHOTON)


def sharp() -> Iterator[Case]:
    yield Case("sample phantom", *phantom())
    for name, clean in {
        "Shepp-Logan": 255 * skimage.data.shepp_logan_phantom(),
        "blobs": 100 * skimage.data.binary_blobs(384, rng=0),
        "blobs in 3D": 100 * skimage.data.binary_blobs(64, n_dim=3, rng=0),
    }.items():
        yield Case(name, noisy(clean.astype(np.float32), SIGMA), clean)


def tuned(case: Case, method: Callable[[float], np.ndarray], lo: float, hi: float) -> float:
    found = scipy.optimize.minimize_scalar(
        lambda log: -case.score(method(float(np.exp(log)))),
        bounds=np.log([lo, hi]),
        options={"xatol": 0.03},
    )
    return -found.fun


def block_matching(case: Case) -> np.ndarray:
    """Given the true sigma, or after Anscombe's transform with its unbiased inverse."""
    name = f"bm{case.y.ndim + 1}d"
    method = getattr(importlib.import_module(name), name)
    if not case.photon:
        return method(case.y, rmsd(case.y, case.clean))
    d = np.maximum(method(2 * np.sqrt(case.y / case.photon + 3 / 8), 1.0), 2 * (3 / 8) ** 0.5)
    return case.photon * (d**2 / 4 - 1 / 8 + 1.5**0.5 * (2 / d + 5 / d**3) / 8 - 11 / 8 / d**2)


def timed(case: Case, method: Callable[[], np.ndarray]) -> tuple[float, float]:
    started, result = time.perf_counter(), method()
    return time.perf_counter() - started, case.score(result)


def row(case: Case, device: str, peers: bool) -> list[Any]:
    y, sigma = case.y, rmsd(case.y, case.clean)
    axes, options = range(y.ndim - case.colour), {"channel_axis": -1 if case.colour else None}
    gaussian = tuned(case, lambda width: scipy.ndimage.gaussian_filter(y, width, axes=axes), 0.3, 6)
    seconds, ours = timed(case, lambda: denoise(y, device=device, **options))
    scores = [ours, case.score(denoise(y, refine=False, device=device, **options)), None, None]
    if peers and y.ndim == 2:
        scores[2] = tuned(
            case, lambda h: denoise_nl_means(y, 5, 6, h, sigma=sigma), 0.1 * sigma, 3 * sigma
        )
    ratio = ""
    if peers and case.simulated and importlib.util.find_spec("bm3d"):
        theirs, scores[3] = timed(case, lambda: block_matching(case))
        ratio = f"{theirs / seconds:.0f}"
    gains = ["" if score is None else f"{score - gaussian:.2f}" for score in scores]
    return [case.name, f"{gaussian:.2f}", *gains, f"{seconds:.2f}", ratio]


if __name__ == "__main__":
    flags = parser(__doc__)
    flags.add_argument("--pairs", type=Path)
    flags.add_argument("--no-peers", dest="peers", action="store_false")
    flags.add_argument("images", nargs="*", type=Path)
    given = flags.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    cases = [*pairs(given.pairs)] if given.pairs else []
    cases += [case for path in given.images for case in with_noise(path.stem, read(path))]
    cases = cases or [*with_noise("camera", camera((512, 512))), *sharp()]
    denoise(noisy(camera((200, 200))), device=given.device)
    header = ["image", "Gaussian, PSNR", "**ours**", "minimiser", "tuned NLM", "BM3D or BM4D"]
    rows = (row(case, given.device, given.peers) for case in cases)
    table([*header, "our s", "their time over ours"], rows)
