"""How large a reconstruction's values, its noise and its usual strength are."""

import numpy as np

from napari_gcd.model import checks
from napari_gcd.model.checks import Array
from napari_gcd.model.scale import estimate_scale
from napari_gcd.model.settings import Settings
from napari_gcd.reconstruction.measurements import Measurement

_PEAK = 0.999  # the quantile, since a few pixels may be far above the subject
_LEAST_NOISE = 0.05
"""Of the peak. Even from exact data, the direct image has ripples of about this size."""
_EDGE = 0.05  # of the peak: the difference at which potentials are given the same slope
_FORCE = 0.02
"""That slope, at a usual strength, in units of the data's stiffness times the peak."""


def scales_of(direct: Array) -> tuple[float, float]:
    """The peak of a direct image, and its noise, which scales the tolerance."""
    sample = np.abs(checks.on_host(direct.reshape(-1)[:: 1 + 2 * (direct.size // 2**17)]))
    peak = float(np.quantile(sample, _PEAK)) or float(abs(direct).max()) or 1.0
    return peak, max(estimate_scale(direct, peak).noise, _LEAST_NOISE * peak)


def typical_beta(measurement: Measurement, settings: Settings, peak: float) -> float:
    """Within a few times of the best one, for most scans. `measurement` is loaded."""
    return _FORCE * measurement.stiffness() * peak / (2 * _slope(settings, _EDGE * peak)) or 1.0


def _slope(settings: Settings, t: float) -> float:
    """About psi'(t)."""
    if not settings.psi.smooth:
        return 1.0
    if not settings.psi.has_delta:
        return t
    delta = settings.for_channel("delta", 0)
    return min(t, delta * (t / delta) ** (settings.q - 1) if settings.psi.steep else delta)
