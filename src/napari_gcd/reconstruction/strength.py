"""Choosing beta: the one whose image best predicts measurements that it has not seen."""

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

_ROWS = 8  # that are tried on: as many as take the time of two
_DELTA = 0.005  # of the peak, so that the penalty is nearly total variation
_STEP = 2.0
_TRIAL_TOL = 0.05
_SHIFTS, _SHIFT_POWER = (1.15, 2.0), 0.3
"""Prediction rewards fitting what voxels cannot represent, so the best image has a larger beta.
It is larger by about this power of the least error over the noise's, within these limits."""


def choose(measurement: Measurement, settings: Settings) -> Settings:
    """`settings` with `beta` and `delta`."""
    if not settings.auto_fields:
        return settings
    sample, model = _sample(measurement, settings)
    if not sample.weights.any():
        raise ValueError("Every measurement is NaN, or has the weight 0. Pass some that count.")
    held = sample.held_out(np.random.default_rng(0)) & (settings.beta is None)
    run = Reconstruction(dataclasses.replace(sample, weights=sample.weights * ~held), model)
    if "delta" in settings.auto_fields:
        settings = settings.replace(delta=_rounded(_DELTA * run.peak))
    if settings.beta is not None:
        return settings
    with run.device.active():
        unseen = run.device.kernels.put(sample.weights * held, sample.dtype)

    def error(beta: float) -> float:
        run.use(model.replace(beta=beta, delta=settings.delta))
        run.finish()
        with run.device.active():
            return float(run.solver.misfit(unseen))

    beta, least = minimise_on_log_scale(error, typical_beta(sample, settings, run.peak), _STEP)
    noise = sample.noise() ** 2 * np.count_nonzero(sample.weights * held) / 2
    excess = max(least / noise, 1) if noise else 1
    return settings.replace(
        beta=_rounded(beta * min(_SHIFTS[0] * excess**_SHIFT_POWER, _SHIFTS[1]))
    )


def _sample(measurement: Measurement, settings: Settings) -> tuple[Any, Settings]:
    settings = settings.replace(
        initial=None, tol=_TRIAL_TOL, max_iterations=measurement.trial_passes
    )
    if isinstance(measurement, Scan) and len(measurement.shape) == 3:
        rows = measurement.typical_slices(_ROWS)
        settings = crop_settings(settings, (rows, slice(None), slice(None)))
        measurement = measurement.slices(rows.start, rows.stop)
    if isinstance(measurement, Scan):  # trials need no more, and are quicker in it
        measurement = dataclasses.replace(
            measurement, y=measurement.y.astype(np.float32), is_loaded=False
        )
    return measurement.loaded(), settings


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
