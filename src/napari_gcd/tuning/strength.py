"""Choosing beta, delta and the data fit's threshold from the noisy image.

Errors are measured by Stein's unbiased risk estimate (SURE): see `risk`.
"""

import functools
import math

import numpy as np

from napari_gcd.engine.measures import penalty, penalty_on_noise
from napari_gcd.model.settings import Settings
from napari_gcd.noise.impulses import MIN_IMPULSE_HEIGHT
from napari_gcd.noise.tolerances import MAX_STEPS, NEGLIGIBLE, Z_SIGNIFICANT
from napari_gcd.tuning import deblurring
from napari_gcd.tuning.channel import ChannelSample
from napari_gcd.tuning.risk import minimise_on_log_scale, trial_solve

_FIRST_DELTA = 0.3  # the first guess at delta, in sigmas of the noise
_DELTA_STEP = 3  # the factor to the other deltas that are tried: nearer ones give the same error
_MIN_GAIN = 0.002
"""In noise variances. Another delta is taken only if it gains this much. Beta is searched for
another delta only if the first try with that delta is within this much of the best error."""
_SMALL_ERROR, _FINE_STEP = 0.15, 1.3
"""If the error is below `_SMALL_ERROR` noise variances, beta is tuned by factors of
`_FINE_STEP`."""
_SHARP_FRACTION = 0.3
"""A subject is sharp if this fraction of its total variation lies in steps above the noise."""
_FIRST_PENALTY = 0.25
"""The first guess at beta makes the penalty on noise this many noise variances per pixel."""
_IMPULSE_MARGIN, _CLUSTER_MARGIN = 1.6, 4.0
"""The penalty's slope must exceed the data fit's by a factor: `_IMPULSE_MARGIN`, plus
`_CLUSTER_MARGIN` times the fraction of impulses. Impulses cluster as that fraction grows, and then
are harder to flatten."""


class StrengthSearch:
    """The search on one channel. Every `Settings` here is for the channel's sample, in its unit."""

    def __init__(self, channel: ChannelSample) -> None:
        self.channel, self.psf = channel, channel.job.settings.psf
        self.y, self.impulses = channel.y, channel.survey.impulses

    @functools.cached_property
    def scale(self) -> float:
        """The size of the differences that the penalty chiefly meets."""
        return self.channel.sigma if self.psf is None else deblurring.detail_scale(self.channel)

    def choose(self, requested: Settings, match_strength_of: Settings | None = None) -> Settings:
        """Return `requested` with beta and the two deltas chosen where they are automatic.

        If `match_strength_of` is given, beta is chosen to smooth about as much as those settings
        do.
        """
        settings = requested.replace(delta=requested.delta or _FIRST_DELTA * self.scale)
        if settings.beta is None and match_strength_of is not None:
            settings = settings.replace(beta=self._equal_removal_beta(settings, match_strength_of))
        elif settings.beta is None:
            l2_settings = self._choose_for_least_squares(settings, "delta" in requested.auto_fields)
            settings = self._convert_to_data_fit(l2_settings, settings)
        return settings.replace(data_delta=settings.data_delta or self._data_delta(settings))

    def _choose_for_least_squares(self, settings: Settings, auto_delta: bool) -> Settings:
        """Choose beta and delta for a least-squares fit: by a rule, then by SURE if it applies."""
        if self.psf is not None:
            return settings.replace(
                data_fit="l2", beta=deblurring.choose_beta(self.channel, settings, self.scale)
            )
        target_penalty = _FIRST_PENALTY * self.channel.weighting * self.channel.sigma**2
        guess = settings.replace(
            data_fit="l2", beta=target_penalty / penalty_on_noise(settings, self.scale)
        )
        return (
            self._tune_by_sure(guess, auto_delta)
            if self.channel.measured and settings.fit_power > 1
            else guess
        )

    def _tune_by_sure(self, guess: Settings, auto_delta: bool) -> Settings:
        """Return `guess` with the beta, and with `auto_delta` the delta, that minimise SURE."""
        risk, job = self.channel.half_sample.risk, self.channel.half_sample.sample_job(guess)

        @functools.cache
        def error(beta: float, delta: float) -> float:
            return risk(job.replace(beta=beta, delta=delta))

        def search(settings: Settings, start: float, step: float = 2) -> tuple[Settings, float]:
            beta, value = minimise_on_log_scale(
                lambda beta: error(beta, settings.delta), start, step
            )
            return settings.replace(beta=beta), value

        tuned, best_error = search(guess, guess.for_channel("beta", 0))
        if self.channel.job.settings.refines and not self._has_steps(risk.last_minimiser):
            return tuned  # the Wiener passes then carry the result, and delta hardly matters
        for factor in (1 / _DELTA_STEP, _DELTA_STEP) if auto_delta else ():
            other = tuned.replace(delta=tuned.for_channel("delta", 0) * factor)
            if (
                error(start := self._equal_penalty_beta(other, tuned), other.delta)
                < best_error + _MIN_GAIN * risk.noise_energy
            ):
                other, value = search(other, start)
                if value < best_error - _MIN_GAIN * risk.noise_energy:
                    tuned, best_error = other, value
                    break
        if best_error > (1 + _SMALL_ERROR) * risk.noise_energy or not self._has_steps(
            risk.last_minimiser
        ):
            return tuned
        # On a flat subject with sharp edges so little error is left that a quick trial misleads.
        risk.precise = True
        error.cache_clear()
        tuned, best_error = search(tuned, tuned.for_channel("beta", 0) / _FINE_STEP, _FINE_STEP)
        # A delta that is slight beside the noise gains little, and takes many more sweeps.
        if (
            auto_delta
            and (delta := tuned.for_channel("delta", 0) / _DELTA_STEP) > NEGLIGIBLE * self.scale
        ):
            other = tuned.replace(delta=delta)
            other, value = search(
                other, self._equal_penalty_beta(other, tuned) / _FINE_STEP, _FINE_STEP
            )
            return other if value < best_error else tuned
        return tuned

    def _has_steps(self, x: np.ndarray) -> bool:
        """Say whether much of the variation along the rows of `x` lies in sharp steps."""
        steps = np.nan_to_num(np.abs(np.diff(x)))
        return bool(steps[steps > self.scale].sum() > _SHARP_FRACTION * steps.sum())

    def _convert_to_data_fit(self, l2_settings: Settings, requested: Settings) -> Settings:
        """Interpolate beta between that for least squares and that for the absolute value."""
        beta, p = l2_settings.for_channel("beta", 0), requested.fit_power
        l1_beta = beta / self.channel.sigma
        if self.psf is None:
            l1_beta = self.channel.weighting / self._largest_fit_slope(l2_settings.replace(beta=1))
        return l2_settings.replace(
            data_fit=requested.data_fit, beta=l1_beta ** (2 - p) * beta ** (p - 1)
        )

    def _data_delta(self, settings: Settings) -> float:
        """Return the threshold of Huber's data fit, low enough for impulses to be flattened."""
        limit = (
            self._largest_fit_slope(settings) / self.channel.weighting if self.psf is None else 0
        )
        return min(Z_SIGNIFICANT * self.channel.sigma, limit or math.inf)

    def _largest_fit_slope(self, settings: Settings) -> float:
        """Return the data fit's largest slope against which the penalty flattens impulses."""
        height = max(self.impulses.height, MIN_IMPULSE_HEIGHT * self.channel.sigma)
        x = np.zeros((3,) * self.y.ndim, np.float32)
        x.ravel()[x.size // 2] = height
        slope = (penalty(x, settings) - penalty(x / 2, settings)) / (height / 2)
        return slope / (_IMPULSE_MARGIN + _CLUSTER_MARGIN * self.impulses.fraction)

    def _equal_penalty_beta(self, settings: Settings, reference: Settings) -> float:
        """Return the beta at which `settings` penalise noise as much as `reference` does."""
        return (
            reference.for_channel("beta", 0)
            * penalty_on_noise(reference, self.scale)
            / penalty_on_noise(settings, self.scale)
        )

    def _equal_removal_beta(self, settings: Settings, reference: Settings) -> float:
        """Return the beta at which `settings` remove as much from the sample as `reference`.

        Unlike `_equal_penalty_beta`, this also counts what is removed at high edges.
        """

        def removed(model: Settings) -> float:
            job = self.channel.sample_job(model)
            return math.sqrt(np.nansum(np.square(trial_solve(job) - job.image), dtype=np.float64))

        beta = self._equal_penalty_beta(settings, reference)
        if not self.channel.job.settings.is_l2_denoising or not (goal := removed(reference)):
            return beta
        for _ in range(MAX_STEPS):
            if abs((ratio := removed(settings.replace(beta=beta)) / goal or 1) - 1) < NEGLIGIBLE:
                break
            beta /= ratio**1.5  # what is removed grows more slowly than beta
        return beta
