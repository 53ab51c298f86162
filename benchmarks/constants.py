"""Fit the constants again. Each is scaled by a few factors, while the others stay as they are.

A cell holds two scores in dB: the mean over the cases, and the worst. The best factor has the
highest mean among those whose worst score is no lower than at the factor 1. Give the names of
constants to fit only those.
"""

import contextlib
import functools
import importlib
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import deconvolution
import ladder
import numpy as np
import skimage.data
import subjects
from common import noisy, parser, rmsd, table

from napari_gcd.model.scale import estimate_scale

FACTORS = 0.7, 0.85, 1, 1.15, 1.4
SEED = 1  # the ladder and the tests use 0


@functools.cache
def _noisy_cases() -> list[tuple[np.ndarray, np.ndarray, float]]:
    """Return noisy images, their clean ones and the best Gaussian's errors."""
    rng, clean = np.random.default_rng(SEED), list(subjects.ladder(192).values())
    pairs = [subjects.camera(n * subject, rng) for subject in clean for n in (10, 300, 10_000)]
    pairs += [
        subjects.NOISES[kind](10 ** rng.uniform(1, 3) * subject, rng)
        for kind in ("demosaicked", "enlarged", "shifted", "slow amplifier", "CT")
        for subject in clean[::2]
    ]
    return [(y.astype(np.float32), truth, ladder.best_gaussian(y, truth)) for y, truth in pairs]


def denoising() -> list[float]:
    """Return the gains over the best Gaussian, under white and correlated noise."""
    return [
        20 * np.log10(best / rmsd(ladder.quietly(y), clean)) for y, clean, best in _noisy_cases()
    ]


def deblurring() -> list[float]:
    """Return the gains over blurred, noisy photographs and micrographs."""
    images = skimage.data.camera(), skimage.data.coins(), skimage.data.immunohistochemistry()
    gains = []
    for image in images:
        clean = np.atleast_3d(image)[100:292, 100:292, 0].astype(np.float32)
        for width, sigma in (1, 2), (2, 2), (2, 8):
            y = noisy(subjects.blur(clean, width), sigma)
            gains.append(
                20
                * np.log10(rmsd(y, clean) / rmsd(ladder.quietly(y, psf=width, refine=False), clean))
            )
    return gains


def deconvolving() -> list[float]:
    """Return the gains over Richardson and Lucy's best iterate."""
    return [
        deconvolution.gain_over_rl(deconvolution.imaged(subject, deconvolution.gaussian(width), n))
        for subject in deconvolution.planes([]).values()
        for width in (1.2, 2.5)
        for n in (20, 200, 5000)
    ]


def quick_sigma() -> list[float]:
    """Return minus the errors of the quick estimate of sigma, on textures with little noise."""
    scores = []
    for image in skimage.data.grass(), skimage.data.gravel(), skimage.data.brick():
        for sigma in 2, 5, 10:
            scale = estimate_scale(noisy(image.astype(np.float32), sigma)[:, None], 1.0)
            scores.append(-abs(20 * np.log10(scale.noise / scale.texture / sigma)))
    return scores


class Constant(NamedTuple):
    """A constant to fit, the function that scores it, and how a factor is applied to it."""

    module: str
    name: str
    score: Callable[[], list[float]]
    scaled: Callable[[Any, float], Any] = np.multiply


CONSTANTS = [
    # These two ratios must stay above 1, so they are raised to the power of the factor.
    Constant("noise.tolerances", "SAME_RATIO", denoising, np.power),
    Constant("noise.tolerances", "SIMILAR_RATIO", denoising, np.power),
    Constant("noise.spectrum", "_STRONG_FILTER_FALL", denoising),
    Constant("noise.spectrum", "_STEEP_RATIO", denoising),
    Constant("noise.residual", "_MAX_EXPLAINED", denoising),
    *(
        Constant("refine.wiener", "GAINS", denoising, lambda gains, f, n=n: gains * f**n)
        for n in np.eye(6).reshape(6, 3, 2)
    ),
    Constant("tuning.deblurring", "_PENALTY_VARIANCES", deblurring),
    Constant("tuning.deblurring", "_DETAIL_FACTOR", deblurring),
    Constant("tuning.deconvolution", "_RESTORED_FACTOR", deconvolving),
    Constant("model.scale", "_TEXTURE_POWER", quick_sigma),
]


@contextlib.contextmanager
def scaled(constant: Constant, factor: float) -> Iterator[Any]:
    """Scale a constant in its own module, and in every module that has imported it."""
    value = getattr(importlib.import_module(f"napari_gcd.{constant.module}"), constant.name)
    new = constant.scaled(np.array(value), factor).round(4).tolist()
    with contextlib.ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            if name.startswith("napari_gcd") and vars(module).get(constant.name) is value:
                stack.enter_context(mock.patch.object(module, constant.name, new))
        yield new


def row(constant: Constant, baseline: list[float]) -> list[Any]:
    """Return the table's row for `constant`, given the scores with no constant changed."""
    by_factor = {}
    for factor in FACTORS:
        with scaled(constant, factor) as value:
            scores = baseline if factor == 1 else constant.score()
        by_factor[factor] = np.mean(scores), np.min(scores), value
    best = max(
        (entry for entry in by_factor.values() if entry[1] >= min(baseline)),
        key=lambda entry: entry[0],
    )
    cells = (f"{mean:.2f}, {worst:.2f}" for mean, worst, _ in by_factor.values())
    return [constant.name, by_factor[1][2], *cells, best[2]]


if __name__ == "__main__":
    flags = parser(__doc__)
    flags.add_argument("names", nargs="*")
    names = flags.parse_args().names
    baseline = functools.cache(lambda score: score())  # which also imports every module
    table(
        ["constant", "today", *(f"times {factor}" for factor in FACTORS), "best"],
        (
            row(constant, baseline(constant.score))
            for constant in CONSTANTS
            if not names or constant.name in names
        ),
    )
