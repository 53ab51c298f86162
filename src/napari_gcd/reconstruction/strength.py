"""Choosing beta: the one whose image best predicts measurements that it has not seen."""

import dataclasses

import numpy as np

from napari_gcd.model.layout import cropped
from napari_gcd.model.settings import Settings
from napari_gcd.reconstruction.measurements import Measurement, Scan
from napari_gcd.reconstruction.run import Reconstruction
from napari_gcd.tuning.risk import minimise

_ROWS = 8  # that are tried on: as many as take the time of two
_DELTA = 0.005  # of the peak, so that the penalty is nearly total variation
_EDGE = 0.05  # of the peak: the difference at which potentials are given the same slope
_FIRST_FORCE = 0.012
"""The first guess at the penalty's slope, in units of the stiffness times the image's peak."""
_STEP = 2.0
_PASSES = {"adu": (6, 4), "fista": (60, 30)}
"""For the first trial, and for each that goes on from the one before."""


def choose(measurement: Measurement, settings: Settings) -> Settings:
    """`settings` with `beta` and `delta`."""
    if not settings.unchosen:
        return settings
    sample, model = _sample(measurement, settings)
    if not sample.weights.any():
        raise ValueError("Every measurement is NaN, or has the weight 0. Pass some that count.")
    held = sample.held_out(np.random.default_rng(0)) & (settings.beta is None)
    run = Reconstruction(dataclasses.replace(sample, weights=sample.weights * ~held), model)
    if "delta" in settings.unchosen:
        settings = settings.but(delta=_rounded(_DELTA * run.peak))
    if settings.beta is not None:
        return settings
    with run.device.active():
        unseen = run.device.kernels.put(sample.weights * held, sample.dtype)

    def error(beta: float) -> float:
        passes = _PASSES[sample.solver][run.passes > 0]
        run.use(model.but(beta=beta, delta=settings.delta, tol=0, max_iterations=passes))
        while not run.finished:
            run.step()
        with run.device.active():
            return float(run.solver.misfit(unseen))

    force = _FIRST_FORCE * sample.stiffness() * run.peak
    first = force / (2 * _slope(settings, _EDGE * run.peak))
    return settings.but(beta=_rounded(minimise(error, first, _STEP)[0]))


def _sample(measurement: Measurement, settings: Settings) -> tuple[Measurement, Settings]:
    settings = settings.but(initial=None)
    if isinstance(measurement, Scan) and len(measurement.shape) == 3:
        rows = measurement.typical_rows(_ROWS)
        settings = cropped(settings, (rows, slice(None), slice(None)))
        measurement = measurement.rows(rows.start, rows.stop)
    return measurement.loaded(), settings


def _slope(settings: Settings, t: float) -> float:
    """About psi'(t)."""
    if not settings.psi.smooth:
        return 1.0
    if not settings.psi.has_delta:
        return t
    delta = settings.value("delta", 0)
    return min(t, delta * (t / delta) ** (settings.q - 1) if settings.psi.steep else delta)


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
