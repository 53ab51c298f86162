"""All that is measured of the noise in one channel's sample, in order."""

import functools
import math

import numpy as np

from napari_gcd.model.noise_model import Repair
from napari_gcd.model.scale import estimate_scale, refuse_sentinels
from napari_gcd.noise import blanks, estimation, given, lone_pixels, repair_rule
from napari_gcd.noise.impulses import Impulses, impulses
from napari_gcd.noise.lone_pixels import LEAST_SIDE
from napari_gcd.noise.model import Noise
from napari_gcd.noise.tolerances import HARMLESS_RATIO, MIN_BITS, NEGLIGIBLE, TINY


class NoiseSurvey:
    """The sample `y` is (value - offset) / unit, so that float32 always serves.

    It has NaN for marks for no data, and its faulty pixels are repaired. With `robust`, all that a
    robust fit would take for impulses is. `noise_alone` is an array that the user gave.
    """

    def __init__(
        self, raw: np.ndarray, *, robust: bool = False, noise_alone: np.ndarray | None = None
    ) -> None:
        found = blanks.find(raw)
        raw = np.where(np.isin(raw, found.no_data), np.nan, raw) if found.no_data else raw
        values = raw[np.isfinite(raw)]
        self.offset = float(values.min()) if values.size else 0.0
        self.unit = (float(np.ptp(values)) if values.size else 0) or 1.0
        self._top = float(values.max()) if values.size else 0.0
        refuse_sentinels(raw.reshape(-1, 1, raw.shape[-1]), self.offset, self._top)
        step = found.step / self.unit
        self.blanks = found._replace(step=step if step > TINY else 0.0)
        self.y = self._scaled(raw)
        self._axes = tuple(np.flatnonzero(np.array(raw.shape) >= LEAST_SIDE)[-2:].tolist())
        self.impulses = impulses(self.y) if robust else Impulses(self.y, 0.0, 0.0)
        self.y = self.impulses.cleaned
        self._repair: Repair | None = None
        self.changed = np.zeros(raw.shape, bool)
        """The mask of the repaired pixels."""
        self.measured = self._estimate(self.y) if robust else self._estimate_and_repair()
        """The noise, unless the sample is too small or too plain to show it."""
        self._own_sigma = self.measured.sigma if self.measured else 0.0
        if noise_alone is not None:
            sample = self._cleaned(self._scaled(noise_alone))
            own, self.measured = self.measured, given.estimate(self.y, self.blanks, sample)
            # The user may know that some of what looks like noise is texture, but hardly all of it.
            if own and not own.doubtful and self.measured.sigma < own.sigma / HARMLESS_RATIO**2:
                self.measured = self.measured._replace(mismatch=self.measured.sigma / own.sigma)

    @functools.cached_property
    def noise(self) -> Noise:
        return self.measured or Noise.white(self.y, self._quick_sigma(self.y))

    def repair(self, noise: Noise) -> Repair | None:
        """Return the rule for lone pixels, in the image's unit and in the sigmas of `noise`.

        A more cautious model, or the user's, may have smaller sigmas than the image shows. That
        must not make more pixels stand out.
        """
        if self._repair is None:
            return None
        scale = max(self._own_sigma / noise.sigma, 1)
        # Far-out values that a detector can give are faults where they lie alone. In an image of
        # fractions, 65535 is a mark for no data.
        readings = [
            value
            for value in self.blanks.no_data
            if value >= 0 and (self.blanks.step or value < np.iinfo(np.uint16).max)
        ]
        extremes = [self._top if value else self.offset for value in self._repair.stuck]
        spared = None
        if self._repair.spared:  # a little wider, as the sample has not seen the extremes
            lo, hi = (self.offset + self.unit * value for value in self._repair.spared)
            spared = lo - (hi - lo) * NEGLIGIBLE, hi + (hi - lo) * NEGLIGIBLE
            spared = _rounded(spared[0], hi - lo), _rounded(spared[1], hi - lo)
        threshold, leniency = (round(scale * value, 2) for value in self._repair[1:3])
        return Repair(self._axes, threshold, leniency, (*extremes, *readings), spared)

    def cautious(self, noise: Noise) -> Noise:
        """Return the next more cautious model: white noise if any shows, or else half the sigma."""
        if noise.spectrum.size or noise.stripes:
            white = estimation.estimate(self.y, self.blanks, white=True)
            if white and not white.doubtful:
                return white
        return noise.weakened(1 / 2)

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        return ((values - self.offset) / self.unit).astype(np.float32)

    def _estimate(self, y: np.ndarray) -> Noise | None:
        found = self.blanks._replace(clipped=self.blanks.clipped & (y == self.y))
        return estimation.estimate(y, found)

    def _estimate_and_repair(self) -> Noise | None:
        """Return the noise, measured with the gross faults repaired, and again with all of them."""
        rough = self._cleaned(self.y)
        noise = self._estimate(rough)
        if noise is None or len(self._axes) < 2 or not noise.sigmas.any():
            return noise
        y = np.where(self.blanks.mask, np.nan, self.y) if self.blanks.padding else self.y
        table = noise.brightness, noise.variance
        self._repair = repair_rule.choose(y, table, self._axes)
        repairs = lone_pixels.find(y, table, self._repair)
        y, self.changed[repairs.at] = lone_pixels.repaired(self.y, repairs), True
        if np.nansum(np.square(y - rough)) > NEGLIGIBLE / 2 * np.sum(np.square(noise.sigmas)):
            noise = self._estimate(y)
        self.blanks = self.blanks._replace(clipped=self.blanks.clipped & (y == self.y))
        self.y = y
        return noise and repair_rule.with_tails(y, noise, self._repair)

    def _cleaned(self, y: np.ndarray) -> np.ndarray:
        """Return `y` without its gross faults, which can be found with no model of the noise."""
        if len(self._axes) < 2 or min(y.shape[axis] for axis in self._axes) < LEAST_SIDE:
            return y
        table = np.zeros(1), np.full(1, max(self._quick_sigma(y), self.blanks.step) ** 2)
        return lone_pixels.repaired(y, lone_pixels.find(y, table, repair_rule.gross(self._axes)))

    def _quick_sigma(self, y: np.ndarray) -> float:
        if self.blanks.drawn:
            return 2.0**-MIN_BITS / math.sqrt(12)  # that of rounding: still a scale for delta
        return estimate_scale(y.reshape(-1, 1, y.shape[-1]), 1.0).noise


def _rounded(value: float, scale: float) -> float:
    """Return `value` to about a thousandth of `scale`."""
    return round(value, 3 - math.floor(math.log10(scale or 1)))
