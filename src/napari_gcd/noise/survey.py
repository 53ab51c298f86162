"""Running every measurement of the noise on one channel's sample, in order."""

import functools
import math

import numpy as np

from napari_gcd.model.noise_model import Repair
from napari_gcd.model.scale import estimate_scale, refuse_sentinels
from napari_gcd.noise import blanks, estimation, lone_pixels, repair_rule, user_noise
from napari_gcd.noise.impulses import Impulses, find_impulses
from napari_gcd.noise.lone_pixels import MIN_SIDE
from napari_gcd.noise.model import Noise
from napari_gcd.noise.tolerances import HARMLESS_RATIO, MIN_BITS, NEGLIGIBLE, TINY


class NoiseSurvey:
    """The blanks, the faulty pixels and the noise of one channel's sample.

    The attribute `y` is the sample as (value - offset) / unit, so that float32 always serves. Its
    sentinels are NaN, and its faulty pixels are repaired. With `robust`, the pixels that a robust
    fit would take for impulses are replaced instead. `noise_alone` is the user's array of noise.
    """

    def __init__(
        self, raw: np.ndarray, *, robust: bool = False, noise_alone: np.ndarray | None = None
    ) -> None:
        blank_pixels = blanks.find(raw)
        if blank_pixels.no_data:
            raw = np.where(np.isin(raw, blank_pixels.no_data), np.nan, raw)
        values = raw[np.isfinite(raw)]
        self.offset = float(values.min()) if values.size else 0.0
        self.unit = (float(np.ptp(values)) if values.size else 0) or 1.0
        self._maximum = float(values.max()) if values.size else 0.0
        refuse_sentinels(raw.reshape(-1, 1, raw.shape[-1]), self.offset, self._maximum)
        step = blank_pixels.step / self.unit
        self.blanks = blank_pixels._replace(step=step if step > TINY else 0.0)
        self.y = self._to_sample_unit(raw)
        self._axes = tuple(np.flatnonzero(np.array(raw.shape) >= MIN_SIDE)[-2:].tolist())
        self.impulses = find_impulses(self.y) if robust else Impulses(self.y, 0.0, 0.0)
        self.y = self.impulses.cleaned
        self._rule: Repair | None = None
        self.repaired_mask = np.zeros(raw.shape, bool)
        """The mask of the repaired pixels."""
        self.measured = self._estimate(self.y) if robust else self._estimate_and_repair()
        """The noise, or None if the sample is too small or too plain to show it."""
        self._image_sigma = self.measured.sigma if self.measured else 0.0
        if noise_alone is not None:
            sample = self._repair_gross_faults(self._to_sample_unit(noise_alone))
            from_image = self.measured
            self.measured = user_noise.estimate(self.y, self.blanks, sample)
            # The user may know that some of what looks like noise is texture, but hardly all of it.
            if (
                from_image
                and not from_image.doubtful
                and self.measured.sigma < from_image.sigma / HARMLESS_RATIO**2
            ):
                mismatch = self.measured.sigma / from_image.sigma
                self.measured = self.measured._replace(mismatch=mismatch)

    @functools.cached_property
    def noise(self) -> Noise:
        """The measured noise, or else white noise with a quick estimate of sigma."""
        return self.measured or Noise.white(self.y, self._quick_sigma(self.y))

    def repair_rule_for(self, noise: Noise) -> Repair | None:
        """Return the rule for lone pixels, in the image's unit and in the sigmas of `noise`.

        A more cautious model, or the user's, may have smaller sigmas than the image shows. That
        must not make more pixels stand out.
        """
        if self._rule is None:
            return None
        scale = max(self._image_sigma / noise.sigma, 1)
        # A sentinel that a detector can give as a reading is a fault where it lies alone. In an
        # image whose values are not rounded, 65535 can only stand for missing data.
        readings = [
            value
            for value in self.blanks.no_data
            if value >= 0 and (self.blanks.step or value < np.iinfo(np.uint16).max)
        ]
        extremes = [self._maximum if value else self.offset for value in self._rule.stuck]
        spared = None
        # The range is widened a little, because the sample may lack the image's extremes.
        if self._rule.spared:
            lo, hi = (self.offset + self.unit * value for value in self._rule.spared)
            spared = lo - (hi - lo) * NEGLIGIBLE, hi + (hi - lo) * NEGLIGIBLE
            spared = _round_to_scale(spared[0], hi - lo), _round_to_scale(spared[1], hi - lo)
        threshold, leniency = (round(scale * value, 2) for value in self._rule[1:3])
        return Repair(self._axes, threshold, leniency, (*extremes, *readings), spared)

    def more_cautious(self, noise: Noise) -> Noise:
        """Return the next more cautious model: white noise if any shows, or else half the sigma."""
        if noise.spectrum.size or noise.stripes:
            white = estimation.estimate(self.y, self.blanks, white=True)
            if white and not white.doubtful:
                return white
        return noise.weakened(1 / 2)

    def _to_sample_unit(self, values: np.ndarray) -> np.ndarray:
        return ((values - self.offset) / self.unit).astype(np.float32)

    def _estimate(self, y: np.ndarray) -> Noise | None:
        """Return the noise in `y`, a repaired `self.y`. Repaired pixels do not count as clipped."""
        blank_pixels = self.blanks._replace(clipped=self.blanks.clipped & (y == self.y))
        return estimation.estimate(y, blank_pixels)

    def _estimate_and_repair(self) -> Noise | None:
        """Repair `self.y`, and return its noise.

        The noise is first measured with only the gross faults repaired. It is measured again if the
        other repairs change the sample enough to matter.
        """
        roughly_repaired = self._repair_gross_faults(self.y)
        noise = self._estimate(roughly_repaired)
        if noise is None or len(self._axes) < 2 or not noise.sigmas.any():
            return noise
        y = np.where(self.blanks.mask, np.nan, self.y) if self.blanks.padding else self.y
        table = noise.brightness, noise.variance
        self._rule = repair_rule.choose(y, table, self._axes)
        repairs = lone_pixels.find(y, table, self._rule)
        y, self.repaired_mask[repairs.at] = lone_pixels.apply_repairs(self.y, repairs), True
        repair_energy = np.nansum(np.square(y - roughly_repaired))
        if repair_energy > NEGLIGIBLE / 2 * np.sum(np.square(noise.sigmas)):
            noise = self._estimate(y)
        self.blanks = self.blanks._replace(clipped=self.blanks.clipped & (y == self.y))
        self.y = y
        return noise and repair_rule.with_noisy_pixels(y, noise, self._rule)

    def _repair_gross_faults(self, y: np.ndarray) -> np.ndarray:
        """Return `y` without its gross faults, which can be found with no model of the noise."""
        if len(self._axes) < 2 or min(y.shape[axis] for axis in self._axes) < MIN_SIDE:
            return y
        table = np.zeros(1), np.full(1, max(self._quick_sigma(y), self.blanks.step) ** 2)
        repairs = lone_pixels.find(y, table, repair_rule.gross_fault_rule(self._axes))
        return lone_pixels.apply_repairs(y, repairs)

    def _quick_sigma(self, y: np.ndarray) -> float:
        if self.blanks.is_drawing:
            # A drawing has no noise, but the sigma of rounding still gives delta a scale.
            return 2.0**-MIN_BITS / math.sqrt(12)
        return estimate_scale(y.reshape(-1, 1, y.shape[-1]), 1.0).noise


def _round_to_scale(value: float, scale: float) -> float:
    """Return `value` to about a thousandth of `scale`."""
    return round(value, 3 - math.floor(math.log10(scale or 1)))
