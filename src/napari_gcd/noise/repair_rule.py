"""Choosing, once for each channel, which of its lone pixels are a detector's faults.

The rule sets how far a fault must stand out, and how much shoulder it may have by chance. Both
limits follow from how many lone pixels the sample holds, and from what they look like together.
Lone pixels may also be the subject: photons, or the finest detail of an image with no optical blur.
"""

import math

import numpy as np
import scipy

from napari_gcd.model.noise_model import Repair
from napari_gcd.noise.lone_pixels import (
    MIN_AREA_PIXELS,
    Candidates,
    Index,
    Repairs,
    VarianceTable,
    apply_repairs,
    find,
    find_candidates,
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
"""The thresholds to choose from, in sigmas. A pixel below the lowest leaves no spot in the result,
and noise never reaches the highest."""
_SURROUNDINGS_SIDE = 15
"""The side of a pixel's surroundings: enough to hold twenty photons, at a tenth of one a pixel."""
_MAX_WARM_FRACTION = 0.005
"""The largest fraction of a sound detector's pixels that are warm, and have their own long tail."""
_MAX_BLURRED_STEP = 0.6
"""Optics put at most this fraction of an edge's rise over three pixels between two adjacent
ones."""


def choose(y: np.ndarray, table: VarianceTable, axes: tuple[int, ...]) -> Repair:
    """Return the rule for images like the sample `y`, whose detector lies along the two `axes`."""
    lone = find_candidates(y, table, Repair(axes, Z_CERTAIN))
    heights = np.abs(lone.height)
    counts = np.count_nonzero(heights[:, None] > _THRESHOLDS, axis=0)
    # The noise of the surroundings adds a tenth to a height's variance.
    by_chance = np.isfinite(y).sum() * scipy.special.erfc(_THRESHOLDS / math.sqrt(2 * 1.1))
    # Take the least threshold at which only a negligible fraction of the repairs is due to chance.
    reliable = NEGLIGIBLE * (counts - 1) > by_chance
    threshold = float(_THRESHOLDS[np.argmax(reliable) if reliable.any() else -1])

    # The shoulders of faults are as often negative as positive. The surplus of positive shoulders
    # is due to narrow spots.
    beyond = heights > threshold
    fault_count = min(np.sum(1 - np.sign(lone.shoulder[beyond])), beyond.sum())
    odds = (fault_count + 1) / (beyond.sum() - fault_count + 1)
    leniency = round(float(np.clip(np.log2(odds), -Z_UNLIKELY, Z_UNLIKELY)), 1)
    values, repeats = np.unique(lone.value[beyond], return_counts=True)
    extreme = np.isin(values, [np.nanmin(y), np.nanmax(y)]) & (leniency > 0)
    stuck = values[extreme & (repeats > max(MIN_AREA_PIXELS, NEGLIGIBLE * beyond.sum()))]
    spared = (
        _spared_range(y, table, axes, lone.selected(beyond), stuck=bool(stuck.size))
        if beyond.any()
        else None
    )
    # Where lone pixels may be photons, they may reach the largest value without being stuck.
    stuck = stuck[stuck == np.nanmin(y)] if spared else stuck
    return Repair(axes, threshold, leniency, tuple(stuck.tolist()), spared)


def with_noisy_pixels(y: np.ndarray, noise: Noise, rule: Repair) -> Noise:
    """Return `noise` with a larger sigma at the noisy pixels that remain in the repaired `y`.

    If faults are found down to the lowest thresholds, there are also noisy pixels just below the
    threshold. With the usual sigma, SURE (Stein's unbiased risk estimate) would take them for
    signal, and choose filters that leave them as specks.
    """
    if rule.threshold > _THRESHOLDS[2] or rule.leniency <= 0 or rule.spared or noise.photon:
        return noise
    lower_rule = rule._replace(threshold=Z_UNLIKELY, stuck=())
    noisy = find(y, (noise.brightness, noise.variance), lower_rule)
    sigmas = noise.sigmas.copy()
    # The sigma is capped. A taller pixel is what is left of a cluster of faults, and would outweigh
    # all other pixels.
    heights = np.abs(y[noisy.at] - noisy.values)
    sigmas[noisy.at] = np.minimum(heights, _THRESHOLDS[-1] * sigmas[noisy.at])
    return noise._replace(sigmas=sigmas)


def gross_fault_rule(axes: tuple[int, ...]) -> Repair:
    """Return the rule for the faults that would spoil a first measurement of the noise."""
    return Repair(axes, float(_THRESHOLDS[-1]), Z_UNLIKELY)


def _spared_range(
    y: np.ndarray, table: VarianceTable, axes: tuple[int, ...], lone: Candidates, *, stuck: bool
) -> tuple[float, float] | None:
    """Return the range of values in which lone pixels belong to the subject, or None."""
    valid = np.isfinite(y)
    without_lone = np.where(
        valid, apply_repairs(y, Repairs(lone.at, lone.replacement)), y[valid].mean()
    )
    sides = np.array([_SURROUNDINGS_SIDE if axis in axes else 3 for axis in range(y.ndim)])
    with_lone = np.where(valid, y, without_lone)
    # A narrow spot brightens its own surroundings, and so is no evidence for photons.
    no_shoulder = (lone.height > 0) & (lone.shoulder < lone.height / Z_CERTAIN)
    # Where there is much light, shot noise is large, and no single photon stands far above it.
    darkest = np.quantile(without_lone.ravel()[::_SURROUNDINGS_SIDE], NEGLIGIBLE)
    lit = lone.replacement - darkest > Z_CERTAIN * np.sqrt(np.interp(lone.replacement, *table))
    bright = lone.selected(no_shoulder & ~(lit & (lone.height > 2 * _THRESHOLDS[-1]))).at
    amplified = _are_amplified(lone.height, int(valid.sum()))
    if amplified or _commoner_in_light(with_lone, bright, sides, axes):
        return float(without_lone.min()), float(with_lone.max())
    height = float(np.median(np.abs(lone.value - lone.replacement)))
    few = lone.value.size < _MAX_WARM_FRACTION * valid.sum() and not stuck
    if (
        few
        and _is_sharp(without_lone, axes[-1], height)
        and not _lie_in_flat_areas(without_lone, table, lone.at, 2 * sides - 1)
    ):
        return float(without_lone.min()), float(without_lone.max())
    return None


def _commoner_in_light(y: np.ndarray, at: Index, sides: np.ndarray, axes: tuple[int, ...]) -> bool:
    """Say whether the pixels `at` are commoner where the image is brighter, as photons are.

    A detector's faults do not depend on where the subject is.
    """
    # Nearby pixels share their surroundings, so each surrounding box counts as at most one trial.
    positions = np.unique(np.ravel_multi_index([at[n] for n in axes], [y.shape[n] for n in axes]))
    trials, margin = min(positions.size, y.size / sides.prod()), Z_CERTAIN / math.sqrt(12)
    if margin >= math.sqrt(trials) / 2:
        return False
    # A fault goes through every slice, so its own column of pixels is left out of the light.
    column_sides = np.where(np.isin(np.arange(y.ndim), axes), 1, sides)
    light = box_mean(y, sides) - box_mean(y, column_sides) * (column_sides.prod() / sides.prod())
    sorted_light = np.sort(light.ravel()[::_SURROUNDINGS_SIDE])
    ranks = np.searchsorted(sorted_light, light[at]) / sorted_light.size
    return bool(ranks.mean() - 1 / 2 > margin / math.sqrt(trials))


def _is_sharp(y: np.ndarray, axis: int, height: float) -> bool:
    """Say whether the subject steps by half of `height` from one pixel to the next, unblurred."""
    y = np.moveaxis(y, axis, -1)
    steps, wide_steps = np.abs(y[..., 2:-1] - y[..., 1:-2]), np.abs(y[..., 3:] - y[..., :-3])
    steepest = steps >= max(np.quantile(steps, EXTREME_QUANTILE), height / 2)
    if np.count_nonzero(steepest) < (1 - EXTREME_QUANTILE) * steps.size / 2:
        return False
    return bool(np.median(steps[steepest] - _MAX_BLURRED_STEP * wide_steps[steepest]) > 0)


def _lie_in_flat_areas(y: np.ndarray, table: VarianceTable, at: Index, sides: np.ndarray) -> bool:
    """Say whether the pixels `at` lie in flat areas at least half as often as other pixels do.

    A flat area is one whose variance the noise explains.
    """
    mean = box_mean(y, sides)
    moments = np.stack([mean, box_mean(y**2, sides) - mean**2], axis=-1)
    lone_on_flat, others_on_flat = (
        pairs[:, 1] < HARMLESS_RATIO * np.interp(pairs[:, 0], *table)
        for pairs in (moments[at], moments.reshape(-1, 2)[::_SURROUNDINGS_SIDE])
    )
    return bool(lone_on_flat.sum() > 1 and lone_on_flat.mean() > others_on_flat.mean() / 2)


def _are_amplified(heights: np.ndarray, pixels: int) -> bool:
    """Say whether lone pixels are many, bright, and exponentially distributed in height.

    A photomultiplier or an electron-multiplying CCD gives photons such heights. Their sigma then
    equals their mean, whereas it is under 0.6 of the mean for heights that are spread evenly.
    """
    above = heights[heights > 0] - heights[heights > 0].min(initial=np.inf)
    many = above.size > max(_MAX_WARM_FRACTION * pixels, (1 - NEGLIGIBLE) * heights.size)
    return bool(many and above.std() > (1 + 0.6) / 2 * above.mean())
