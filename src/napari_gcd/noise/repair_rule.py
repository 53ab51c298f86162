"""Choosing, once for each channel, which of its lone pixels are a detector's faults.

How far such a pixel must stand out, and how much shoulder chance may give it, follows from how many
the sample holds and from what they look like together. They may also be the subject: photons, or
the finest detail of a picture that no optics have blurred.
"""

import math

import numpy as np
import scipy

from napari_gcd.model.noise_model import Repair
from napari_gcd.noise.lone_pixels import (
    AREA,
    Candidates,
    Index,
    Repairs,
    Table,
    candidates,
    find,
    repaired,
)
from napari_gcd.noise.model import Noise
from napari_gcd.noise.smoothing import box_mean
from napari_gcd.noise.tolerances import (
    EXTREME_QUANTILE,
    HARMLESS_RATIO,
    NEGLIGIBLE,
    Z_CERTAIN,
    Z_UNLIKELY,
)

_THRESHOLDS = np.arange(Z_CERTAIN, 7.1, 0.25)
"""In sigmas. A pixel below the first leaves no spot, and noise never reaches the last."""
_SURROUNDINGS = 15  # pixels across: enough to hold twenty photons, at a tenth of one in each
_MOST_WARM = 0.005  # of a sound detector's pixels: its warm ones, with their own long tail
_BLURRED = 0.6  # of the step over three pixels: the most that optics put between two


def choose(y: np.ndarray, table: Table, axes: tuple[int, ...]) -> Repair:
    """Return the rule for images like the sample `y`, whose detector lies along the two `axes`."""
    found = candidates(y, table, Repair(axes, Z_CERTAIN))
    heights = np.abs(found.height)
    counts = np.count_nonzero(heights[:, None] > _THRESHOLDS, axis=0)
    # The noise of the surroundings adds a tenth to a height's variance.
    by_chance = np.isfinite(y).sum() * scipy.special.erfc(_THRESHOLDS / math.sqrt(2 * 1.1))
    # The least threshold at which only a slight part of the repairs is due to chance.
    sure = NEGLIGIBLE * (counts - 1) > by_chance
    threshold = float(_THRESHOLDS[np.argmax(sure) if sure.any() else -1])

    # The shoulders of faults are as often negative as positive. The others are narrow spots.
    chosen = heights > threshold
    faults = min(np.sum(1 - np.sign(found.shoulder[chosen])), chosen.sum())
    odds = (faults + 1) / (chosen.sum() - faults + 1)
    leniency = round(float(np.clip(np.log2(odds), -Z_UNLIKELY, Z_UNLIKELY)), 1)
    values, repeats = np.unique(found.value[chosen], return_counts=True)
    extreme = np.isin(values, [np.nanmin(y), np.nanmax(y)]) & (leniency > 0)
    stuck = values[extreme & (repeats > max(AREA, NEGLIGIBLE * chosen.sum()))]
    spared = (
        _spared(y, table, axes, found.selected(chosen), stuck=bool(stuck.size))
        if chosen.any()
        else None
    )
    stuck = stuck[stuck == np.nanmin(y)] if spared else stuck  # photons may reach the top
    return Repair(axes, threshold, leniency, tuple(stuck.tolist()), spared)


def with_tails(y: np.ndarray, noise: Noise, rule: Repair) -> Noise:
    """Return `noise` with the sigma of each pixel in the repaired `y` that may be a noisy one.

    Where faults go on down to the least thresholds, so do noisy pixels below it. With the usual
    sigma SURE would take them for signal, and choose filters that leave them as specks.
    """
    if rule.threshold > _THRESHOLDS[2] or rule.leniency <= 0 or rule.spared or noise.photon:
        return noise
    found = find(
        y, (noise.brightness, noise.variance), rule._replace(threshold=Z_UNLIKELY, stuck=())
    )
    sigmas = noise.sigmas.copy()
    # A taller one is what is left of a cluster of faults, and would outweigh all other pixels.
    heights = np.abs(y[found.at] - found.values)
    sigmas[found.at] = np.minimum(heights, _THRESHOLDS[-1] * sigmas[found.at])
    return noise._replace(sigmas=sigmas)


def gross(axes: tuple[int, ...]) -> Repair:
    """Return the rule for the faults that would spoil a first measurement of the noise."""
    return Repair(axes, float(_THRESHOLDS[-1]), Z_UNLIKELY)


def _spared(
    y: np.ndarray, table: Table, axes: tuple[int, ...], found: Candidates, *, stuck: bool
) -> tuple[float, float] | None:
    """Return the range of values in which lone pixels belong to the subject, if they do."""
    known = np.isfinite(y)
    rest = np.where(known, repaired(y, Repairs(found.at, found.replacement)), y[known].mean())
    sides = np.array([_SURROUNDINGS if axis in axes else 3 for axis in range(y.ndim)])
    whole = np.where(known, y, rest)
    # A narrow spot makes its own light, and proves nothing.
    alone = (found.height > 0) & (found.shoulder < found.height / Z_CERTAIN)
    # Where there is much light, shot noise is large, and no single photon stands far above it.
    darkest = np.quantile(rest.ravel()[::_SURROUNDINGS], NEGLIGIBLE)
    lit = found.replacement - darkest > Z_CERTAIN * np.sqrt(np.interp(found.replacement, *table))
    bright = found.selected(alone & ~(lit & (found.height > 2 * _THRESHOLDS[-1]))).at
    amplified = _are_amplified(found.height, int(known.sum()))
    if amplified or _follow_the_light(whole, bright, sides, axes):
        return float(rest.min()), float(whole.max())
    height = float(np.median(np.abs(found.value - found.replacement)))
    few = found.value.size < _MOST_WARM * known.sum() and not stuck
    if (
        few
        and _is_sharp(rest, axes[-1], height)
        and not _lie_on_flats(rest, table, found.at, 2 * sides - 1)
    ):
        return float(rest.min()), float(rest.max())
    return None


def _follow_the_light(y: np.ndarray, at: Index, sides: np.ndarray, axes: tuple[int, ...]) -> bool:
    """Say whether the pixels `at` are commoner where it is brighter, as photons are.

    A detector's faults do not know where the subject is.
    """
    # Nearby pixels share their surroundings, so at most one in each counts as a trial.
    places = np.unique(np.ravel_multi_index([at[n] for n in axes], [y.shape[n] for n in axes]))
    trials, needed = min(places.size, y.size / sides.prod()), Z_CERTAIN / math.sqrt(12)
    if needed >= math.sqrt(trials) / 2:
        return False
    # A fault goes through every slice, and is no light for itself.
    through = np.where(np.isin(np.arange(y.ndim), axes), 1, sides)
    light = box_mean(y, sides) - box_mean(y, through) * (through.prod() / sides.prod())
    everywhere = np.sort(light.ravel()[::_SURROUNDINGS])
    ranks = np.searchsorted(everywhere, light[at]) / everywhere.size
    return bool(ranks.mean() - 1 / 2 > needed / math.sqrt(trials))


def _is_sharp(y: np.ndarray, axis: int, height: float) -> bool:
    """Say whether the subject steps by half of `height` from one pixel to the next, unblurred."""
    y = np.moveaxis(y, axis, -1)
    steps, wide = np.abs(y[..., 2:-1] - y[..., 1:-2]), np.abs(y[..., 3:] - y[..., :-3])
    steepest = steps >= max(np.quantile(steps, EXTREME_QUANTILE), height / 2)
    if np.count_nonzero(steepest) < (1 - EXTREME_QUANTILE) * steps.size / 2:
        return False
    return bool(np.median(steps[steepest] - _BLURRED * wide[steepest]) > 0)


def _lie_on_flats(y: np.ndarray, table: Table, at: Index, sides: np.ndarray) -> bool:
    """Say whether the pixels `at` have their share of the places that hold noise alone."""
    mean = box_mean(y, sides)
    moments = np.stack([mean, box_mean(y**2, sides) - mean**2], axis=-1)
    theirs, others = (
        each[:, 1] < HARMLESS_RATIO * np.interp(each[:, 0], *table)
        for each in (moments[at], moments.reshape(-1, 2)[::_SURROUNDINGS])
    )
    return bool(theirs.sum() > 1 and theirs.mean() > others.mean() / 2)


def _are_amplified(heights: np.ndarray, pixels: int) -> bool:
    """Say whether lone pixels are many, bright, and exponentially distributed in height.

    A photomultiplier or an EMCCD gives photons such heights. Their spread then equals their mean,
    and is under 0.6 of it for heights that are spread evenly.
    """
    above = heights[heights > 0] - heights[heights > 0].min(initial=np.inf)
    many = above.size > max(_MOST_WARM * pixels, (1 - NEGLIGIBLE) * heights.size)
    return bool(many and above.std() > (1 + 0.6) / 2 * above.mean())
