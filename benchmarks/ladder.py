"""Check whether `denoise` with no options ever harms an image.

Noise is added to clean subjects, on a ladder of exposures from 3 to 30,000 photons at their peak.
Each result's error is compared, in dB, with that of its input and with that of the best Gaussian
filter, whose width is tuned against the clean subject. Further tables cover other kinds of noise,
how much of small spots is kept, and false spots in an empty field.

Clean images on the command line, or the middle frames of the movies after --frames, take the place
of the built-in subjects.
"""

import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import subjects
from common import parser, read_image, rmsd, table
from scipy import ndimage

from napari_gcd import denoise

PHOTONS = 3, 10, 30, 100, 300, 1000, 3000, 10_000, 30_000
MAX_LOSS_TO_INPUT, MAX_LOSS_TO_GAUSSIAN = 0.1, 0.3
"""By how many dB a result may be worse than its input, and worse than the best Gaussian filter."""


class Gains(NamedTuple):
    """By how many dB a result's error is below that of its input, and of the best Gaussian."""

    over_input: float
    over_gaussian: float

    @property
    def kept(self) -> bool:
        """Whether the result does no harm: neither gain is more negative than is allowed."""
        return self.over_input >= -MAX_LOSS_TO_INPUT and self.over_gaussian >= -MAX_LOSS_TO_GAUSSIAN


def best_gaussian(y: np.ndarray, clean: np.ndarray) -> float:
    """Return the least error of a Gaussian filter of any width, including no filter at all."""
    search = scipy.optimize.minimize_scalar(
        lambda log_width: rmsd(ndimage.gaussian_filter(y.astype(float), np.exp(log_width)), clean),
        bounds=np.log([0.2, 16]),
        options={"xatol": 0.03},
    )
    return min(search.fun, rmsd(y, clean))


def quietly(y: np.ndarray, **options: Any) -> np.ndarray:
    """Return the result of `denoise`, with its warnings hidden."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return denoise(y, **options)


def gains(y: np.ndarray, clean: np.ndarray, **options: Any) -> Gains:
    """Denoise `y`, and return the result's gains."""
    error = rmsd(quietly(y.astype(np.float32), **options), clean)
    return Gains(*(20 * np.log10(e / error) for e in (rmsd(y, clean), best_gaussian(y, clean))))


def summary_row(name: str, results: Iterable[Gains]) -> list[str]:
    """Return a table row: the mean and the worst of each gain, and how many results did harm."""
    results = list(results)
    figures = [f(column) for column in np.transpose(results) for f in (np.mean, np.min)]
    missed = sum(not result.kept for result in results)
    return [name, *(f"{figure:.2f}" for figure in figures), f"{missed} of {len(results)}"]


def spot_sums(ndim: int, width: float, height_in_sigmas: float) -> tuple[float, float]:
    """Return the fractions of their sum and of their height that small spots keep when denoised.

    The spots are Gaussians of the given `width`, on a background of 10 photons.
    """
    rng, grid = np.random.default_rng(0), (2, 8, 8) if ndim == 3 else (20, 20)
    sites = np.argwhere(rng.random(grid) < 0.5) * 16 + 8
    centres = tuple((sites + rng.integers(-2, 3, sites.shape)).T)
    spots = np.zeros(np.multiply(grid, 16))
    spots[centres] = 1
    spots = height_in_sigmas * np.sqrt(10) * subjects.scaled(ndimage.gaussian_filter(spots, width))
    result = quietly(rng.poisson(spots + 10)) - 10
    result_sum, true_sum = (ndimage.uniform_filter(a, 7)[centres].mean() for a in (result, spots))
    return result_sum / true_sum, result[centres].mean() / spots[centres].mean()


def false_spots(shape: tuple[int, ...], photons: float) -> float:
    """Return the false spots per 100,000 pixels in an sCMOS camera's denoised empty field.

    A false spot is a connected region that is more than one sigma of the noise too bright.
    """
    y, clean = subjects.scmos(np.full(shape, photons), np.random.default_rng(0))
    sigma = np.median(np.abs(y - clean)) / 0.6745
    return ndimage.label(quietly(y) - clean > sigma)[1] / y.size * 1e5


def main(clean: dict[str, np.ndarray], random_count: int, device: str) -> None:
    rng = np.random.default_rng(0)

    def gains_at(subject: np.ndarray, noise: str, exposures: Iterable[float]) -> list[Gains]:
        return [gains(*subjects.NOISES[noise](n * subject, rng), device=device) for n in exposures]

    columns = ["over the input, mean", "worst", "over the Gaussian, mean", "worst", "missed"]
    rows = {name: gains_at(subject, "shot", PHOTONS) for name, subject in clean.items()}
    rows["all"] = [case for row in rows.values() for case in row]
    if random_count:
        rows["random subjects"] = [
            gains_at(subjects.random_subject(rng, 192), noise, [3 * 10 ** rng.uniform(0, 4)])[0]
            for noise in rng.choice(["shot", "shot and read"], random_count)
        ]
    table(["subject", *columns], (summary_row(*row) for row in rows.items()))

    other_noises = [(name, (10, 100, 1000)) for name in subjects.NOISES if name != "shot"]
    table(
        ["noise, and photons", *columns],
        (
            summary_row(
                f"{noise}, {exposures}",
                (g for s in clean.values() for g in gains_at(s, noise, exposures)),
            )
            for noise, exposures in [("shot", (0.1, 0.3, 1)), *other_noises]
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
    table(["sCMOS field", "false spots"], ([case, f"{false_spots(*case):.1f}"] for case in fields))


if __name__ == "__main__":
    flags = parser(__doc__)
    flags.add_argument("images", nargs="*", type=Path)
    flags.add_argument("--frames", nargs="*", type=Path, default=[])
    flags.add_argument("--random", type=int, default=200, help="how many random subjects")
    arguments = flags.parse_args()
    images = {path.stem: read_image(path) for path in arguments.images}
    images |= {path.stem: (movie := read_image(path))[len(movie) // 2] for path in arguments.frames}
    clean = {name: subjects.subject_from_image(image) for name, image in images.items()}
    main(clean or subjects.ladder(), 0 if clean else arguments.random, arguments.device)
