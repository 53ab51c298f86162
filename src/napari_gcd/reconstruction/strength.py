"""Choosing beta by cross-validation: the best beta's image best predicts held-out measurements."""

import dataclasses
from typing import Any

import numpy as np

from napari_gcd.model.layout import crop_settings
from napari_gcd.model.settings import Settings
from napari_gcd.reconstruction.measurements import Measurement
from napari_gcd.reconstruction.run import Reconstruction
from napari_gcd.reconstruction.scales import typical_beta
from napari_gcd.reconstruction.scan import Scan
from napari_gcd.tuning.risk import minimise_on_log_scale

_TRIAL_SLICES = 8
"""The slices on which strengths are tried. This many take only about as long as two."""
_DELTA_FRACTION = 0.005
"""The default delta over the peak. It is so small that the penalty is nearly total variation."""
_SEARCH_FACTOR = 2.0
_TRIAL_TOL = 0.05
_BOOST_LIMITS, _BOOST_POWER = (1.15, 2.0), 0.3
"""Prediction rewards fitting what voxels cannot represent, so the best image has a larger beta than
the best prediction. Beta is multiplied by lower limit * excess ** power, up to the upper limit. The
excess is the least held-out error over the error that noise alone gives."""


def choose(measurement: Measurement, settings: Settings) -> Settings:
    """Return `settings` with values chosen for `beta` and `delta`, where those are automatic."""
    if not settings.auto_fields:
        return settings
    sample, trial_settings = _trial_problem(measurement, settings)
    if not sample.weights.any():
        raise ValueError("Every measurement is NaN, or has the weight 0. Pass some that count.")
    held = sample.held_out(np.random.default_rng(0)) & (settings.beta is None)
    run = Reconstruction(
        dataclasses.replace(sample, weights=sample.weights * ~held), trial_settings
    )
    if "delta" in settings.auto_fields:
        settings = settings.replace(delta=_round_to_3_digits(_DELTA_FRACTION * run.peak))
    if settings.beta is not None:
        return settings
    with run.device.active():
        held_out_weights = run.device.kernels.put(sample.weights * held, sample.dtype)

    def error(beta: float) -> float:
        run.use(trial_settings.replace(beta=beta, delta=settings.delta))
        run.finish()
        with run.device.active():
            return float(run.solver.misfit(held_out_weights))

    beta, min_error = minimise_on_log_scale(
        error, typical_beta(sample, settings, run.peak), _SEARCH_FACTOR
    )
    noise_error = sample.noise() ** 2 * np.count_nonzero(sample.weights * held) / 2
    excess = max(min_error / noise_error, 1) if noise_error else 1
    boost = min(_BOOST_LIMITS[0] * excess**_BOOST_POWER, _BOOST_LIMITS[1])
    return settings.replace(beta=_round_to_3_digits(beta * boost))


def _trial_problem(measurement: Measurement, settings: Settings) -> tuple[Any, Settings]:
    """Return the loaded measurement and the settings with which strengths are tried."""
    settings = settings.replace(
        initial=None, tol=_TRIAL_TOL, max_iterations=measurement.trial_passes
    )
    if isinstance(measurement, Scan) and len(measurement.shape) == 3:
        rows = measurement.typical_slices(_TRIAL_SLICES)
        settings = crop_settings(settings, (rows, slice(None), slice(None)))
        measurement = measurement.slices(rows.start, rows.stop)
    # Trials need no more precision than float32, and are quicker in it.
    if isinstance(measurement, Scan):
        measurement = dataclasses.replace(
            measurement, y=measurement.y.astype(np.float32), is_loaded=False
        )
    return measurement.loaded(), settings


def _round_to_3_digits(value: float) -> float:
    return float(f"{value:.3g}")
