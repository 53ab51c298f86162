"""Choosing beta, delta and the data fit's threshold from the noisy image."""

import functools
import math

import numpy as np

from napari_gcd.engine.measures import penalty, penalty_on_noise
from napari_gcd.model.settings import Settings
from napari_gcd.noise.impulses import MIN_IMPULSE
from napari_gcd.noise.tolerances import MAX_STEPS, NEGLIGIBLE, Z_SIGNIFICANT
from napari_gcd.tuning import deblurring
from napari_gcd.tuning.channel import ChannelSample
from napari_gcd.tuning.risk import minimise_on_log_scale, trial_solve

_DELTA = 0.3  # the first guess, in deviations of the noise
_DELTA_STEP = 3  # the factor to the other deltas that are tried: nearer ones give the same error
_WORTHWHILE = 0.002
"""In variances: the least gain for which another delta is taken, and the most that it may lose at
its first try for beta to be searched again."""
_FLAT, _FINE_STEP = 0.15, 1.3  # the error, in variances, below which beta is tuned in these steps
_STEPS = 0.3  # a subject is sharp if this share of its variation is in steps above the noise
_PENALTY = 0.25  # the first guess at beta charges this many variances per pixel for noise
_MARGIN, _CLUSTERING = 1.6, 4.0  # impulses cluster as their share grows, and then resist more


class StrengthSearch:
    """Every `Settings` here is a model for the channel's sample, in its unit."""

    def __init__(self, channel: ChannelSample) -> None:
        self.channel, self.psf = channel, channel.job.settings.psf
        self.y, self.impulses = channel.y, channel.survey.impulses

    @functools.cached_property
    def scale(self) -> float:
        """The size of the differences that the penalty chiefly meets."""
        return self.channel.sigma if self.psf is None else deblurring.detail(self.channel)

    def choose(self, wanted: Settings, match_strength_of: Settings | None = None) -> Settings:
        """`wanted` with every value. Given `match_strength_of`, beta smooths about as much as that does."""
        settings = wanted.replace(delta=wanted.delta or _DELTA * self.scale)
        if settings.beta is None and match_strength_of is not None:
            settings = settings.replace(beta=self._matching_beta(settings, match_strength_of))
        elif settings.beta is None:
            squares = self._least_squares(settings, "delta" in wanted.auto_fields)
            settings = self._for_data_fit(squares, settings)
        return settings.replace(data_delta=settings.data_delta or self._data_delta(settings))

    def _least_squares(self, settings: Settings, open_delta: bool) -> Settings:
        """beta and delta for a least-squares fit: by a rule, and then by SURE where that holds."""
        if self.psf is not None:
            return settings.replace(
                data_fit="l2", beta=deblurring.beta(self.channel, settings, self.scale)
            )
        charge = _PENALTY * self.channel.weighting * self.channel.sigma**2
        guess = settings.replace(
            data_fit="l2", beta=charge / penalty_on_noise(settings, self.scale)
        )
        return (
            self._tuned(guess, open_delta)
            if self.channel.measured and settings.fit_power > 1
            else guess
        )

    def _tuned(self, guess: Settings, open_delta: bool) -> Settings:
        risk, job = self.channel.halved.risk, self.channel.halved.trial(guess)

        @functools.cache
        def error(beta: float, delta: float) -> float:
            return risk(job.replace(beta=beta, delta=delta))

        def search(settings: Settings, start: float, step: float = 2) -> tuple[Settings, float]:
            beta, value = minimise_on_log_scale(
                lambda beta: error(beta, settings.delta), start, step
            )
            return settings.replace(beta=beta), value

        found, best = search(guess, guess.for_channel("beta", 0))
        if self.channel.job.settings.refines and not self._has_steps(risk.latest):
            return found  # the Wiener passes then carry the result, and delta hardly matters
        for factor in (1 / _DELTA_STEP, _DELTA_STEP) if open_delta else ():
            other = found.replace(delta=found.for_channel("delta", 0) * factor)
            if (
                error(start := self._equal_beta(other, found), other.delta)
                < best + _WORTHWHILE * risk.total
            ):
                other, value = search(other, start)
                if value < best - _WORTHWHILE * risk.total:
                    found, best = other, value
                    break
        if best > (1 + _FLAT) * risk.total or not self._has_steps(risk.latest):
            return found
        # On a flat subject with sharp edges so little error is left that a quick trial misleads.
        risk.finely = True
        error.cache_clear()
        found, best = search(found, found.for_channel("beta", 0) / _FINE_STEP, _FINE_STEP)
        # A delta that is slight beside the noise gains little, and takes many more sweeps.
        if (
            open_delta
            and (delta := found.for_channel("delta", 0) / _DELTA_STEP) > NEGLIGIBLE * self.scale
        ):
            other = found.replace(delta=delta)
            other, value = search(other, self._equal_beta(other, found) / _FINE_STEP, _FINE_STEP)
            return other if value < best else found
        return found

    def _has_steps(self, x: np.ndarray) -> bool:
        steps = np.nan_to_num(np.abs(np.diff(x)))
        return bool(steps[steps > self.scale].sum() > _STEPS * steps.sum())

    def _for_data_fit(self, squares: Settings, wanted: Settings) -> Settings:
        """Interpolate beta between that for least squares and that for the absolute value."""
        beta, p = squares.for_channel("beta", 0), wanted.fit_power
        absolute = beta / self.channel.sigma
        if self.psf is None:
            absolute = self.channel.weighting / self._largest_fit_slope(squares.replace(beta=1))
        return squares.replace(data_fit=wanted.data_fit, beta=absolute ** (2 - p) * beta ** (p - 1))

    def _data_delta(self, settings: Settings) -> float:
        most = self._largest_fit_slope(settings) / self.channel.weighting if self.psf is None else 0
        return min(Z_SIGNIFICANT * self.channel.sigma, most or math.inf)

    def _largest_fit_slope(self, settings: Settings) -> float:
        """The steepest data fit against which the penalty still flattens impulses."""
        height = max(self.impulses.height, MIN_IMPULSE * self.channel.sigma)
        x = np.zeros((3,) * self.y.ndim, np.float32)
        x.ravel()[x.size // 2] = height
        slope = (penalty(x, settings) - penalty(x / 2, settings)) / (height / 2)
        return slope / (_MARGIN + _CLUSTERING * self.impulses.fraction)

    def _equal_beta(self, settings: Settings, match_strength_of: Settings) -> float:
        """The beta at which `settings` charge as much for noise as `match_strength_of` does."""
        return (
            match_strength_of.for_channel("beta", 0)
            * penalty_on_noise(match_strength_of, self.scale)
            / penalty_on_noise(settings, self.scale)
        )

    def _matching_beta(self, settings: Settings, match_strength_of: Settings) -> float:
        """The beta at which `settings` remove as much as `match_strength_of` does, high edges included."""

        def removed(model: Settings) -> float:
            job = self.channel.trial(model)
            return math.sqrt(np.nansum(np.square(trial_solve(job) - job.image), dtype=np.float64))

        beta = self._equal_beta(settings, match_strength_of)
        if not self.channel.job.settings.is_l2_denoising or not (
            goal := removed(match_strength_of)
        ):
            return beta
        for _ in range(MAX_STEPS):
            if abs((ratio := removed(settings.replace(beta=beta)) / goal or 1) - 1) < NEGLIGIBLE:
                break
            beta /= ratio**1.5  # what is removed grows more slowly than beta
        return beta
