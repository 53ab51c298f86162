"""Does the default ever harm an image? Clean subjects, from 3 to 30,000 photons at their peak.

Each result is set beside its input, and beside the best Gaussian filter, whose width is tuned
against the clean subject. Clean images that are given, or the middle frames of movies with
--frames, take the place of the built-in subjects.
"""

import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import subjects
from common import parser, read, rmsd, table
from scipy import ndimage

from napari_gcd import denoise

PHOTONS = 3, 10, 30, 100, 300, 1000, 3000, 10_000, 30_000
WORSE, BEHIND = 0.1, 0.3
"""In dB: by how much a result may be worse than its input, and than the best Gaussian."""


class Gains(NamedTuple):
    """In dB."""

    over_input: float
    over_gaussian: float

    @property
    def kept(self) -> bool:
        return self.over_input >= -WORSE and self.over_gaussian >= -BEHIND


def best_gaussian(y: np.ndarray, clean: np.ndarray) -> float:
    """Return the least error of a Gaussian filter. The narrowest changes nothing."""
    found = scipy.optimize.minimize_scalar(
        lambda log: rmsd(ndimage.gaussian_filter(y.astype(float), np.exp(log)), clean),
        bounds=np.log([0.2, 16]),
        options={"xatol": 0.03},
    )
    return min(found.fun, rmsd(y, clean))


def quietly(y: np.ndarray, **options: Any) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return denoise(y, **options)


def gains(y: np.ndarray, clean: np.ndarray, **options: Any) -> Gains:
    error = rmsd(quietly(y.astype(np.float32), **options), clean)
    return Gains(*(20 * np.log10(e / error) for e in (rmsd(y, clean), best_gaussian(y, clean))))


def summary(name: str, found: Iterable[Gains]) -> list[str]:
    found = list(found)
    figures = [f(column) for column in np.transpose(found) for f in (np.mean, np.min)]
    missed = sum(not each.kept for each in found)
    return [name, *(f"{figure:.2f}" for figure in figures), f"{missed} of {len(found)}"]


def spot_sums(ndim: int, width: float, sigmas: float) -> tuple[float, float]:
    """Return the fractions of their sum and height that spots keep, on a ground of 10 photons."""
    rng, grid = np.random.default_rng(0), (2, 8, 8) if ndim == 3 else (20, 20)
    places = np.argwhere(rng.random(grid) < 0.5) * 16 + 8
    at, spots = (
        tuple((places + rng.integers(-2, 3, places.shape)).T),
        np.zeros(np.multiply(grid, 16)),
    )
    spots[at] = 1
    spots = sigmas * np.sqrt(10) * subjects.scaled(ndimage.gaussian_filter(spots, width))
    result = quietly(rng.poisson(spots + 10)) - 10
    kept, true = (ndimage.uniform_filter(a, 7)[at].mean() for a in (result, spots))
    return kept / true, result[at].mean() / spots[at].mean()


def false_spots(shape: tuple[int, ...], photons: float) -> float:
    """Return the spots above one sigma, in 100,000 pixels of an sCMOS camera's empty field."""
    y, clean = subjects.scmos(np.full(shape, photons), np.random.default_rng(0))
    sigma = np.median(np.abs(y - clean)) / 0.6745
    return ndimage.label(quietly(y) - clean > sigma)[1] / y.size * 1e5


def main(clean: dict[str, np.ndarray], randoms: int, device: str) -> None:
    rng = np.random.default_rng(0)

    def climbed(subject: np.ndarray, noise: str, rungs: Iterable[float]) -> list[Gains]:
        return [gains(*subjects.NOISES[noise](n * subject, rng), device=device) for n in rungs]

    figures = ["over the input, mean", "worst", "over the Gaussian, mean", "worst", "missed"]
    rows = {name: climbed(subject, "shot", PHOTONS) for name, subject in clean.items()}
    rows["all"] = [each for row in rows.values() for each in row]
    if randoms:
        rows["random subjects"] = [
            climbed(subjects.at_random(rng, 192), noise, [3 * 10 ** rng.uniform(0, 4)])[0]
            for noise in rng.choice(["shot", "shot and read"], randoms)
        ]
    table(["subject", *figures], (summary(*row) for row in rows.items()))

    kinds = [(name, (10, 100, 1000)) for name in subjects.NOISES if name != "shot"]
    table(
        ["noise, and photons", *figures],
        (
            summary(
                f"{noise}, {rungs}", (g for s in clean.values() for g in climbed(s, noise, rungs))
            )
            for noise, rungs in [("shot", (0.1, 0.3, 1)), *kinds]
        ),
    )
    heights = 3, 6, 13, 25
    table(
        ["spots: sum, height", *(f"{n} sigmas" for n in heights)],
        (
            [f"{ndim}D, width {width}"]
            + ["{:.0%}, {:.0%}".format(*spot_sums(ndim, width, n)) for n in heights]
            for ndim in (2, 3)
            for width in (1, 1.3, 2)
        ),
    )
    fields = ((1024, 1024), 0), ((1024, 1024), 3), ((32, 256, 256), 2)
    table(["sCMOS field", "false spots"], ([each, f"{false_spots(*each):.1f}"] for each in fields))


if __name__ == "__main__":
    flags = parser(__doc__)
    flags.add_argument("images", nargs="*", type=Path)
    flags.add_argument("--frames", nargs="*", type=Path, default=[])
    flags.add_argument("--random", type=int, default=200, help="how many random subjects")
    given = flags.parse_args()
    real = {path.stem: read(path) for path in given.images}
    real |= {path.stem: (movie := read(path))[len(movie) // 2] for path in given.frames}
    clean = {name: subjects.as_seen(image) for name, image in real.items()}
    main(clean or subjects.ladder(), 0 if clean else given.random, given.device)
