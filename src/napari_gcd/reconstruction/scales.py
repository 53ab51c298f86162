"""The scales of a reconstruction: its peak value, its noise and its typical strength."""

import numpy as np

from napari_gcd.model import checks
from napari_gcd.model.checks import Array
from napari_gcd.model.scale import estimate_scale
from napari_gcd.model.settings import Settings
from napari_gcd.reconstruction.measurements import Measurement

_PEAK_QUANTILE = 0.999
"""The peak is a quantile and not the maximum, since a few pixels may be far above the subject."""
_MIN_NOISE_FRACTION = 0.05
"""The minimum noise, as a fraction of the peak. Even from exact data, the initial image has ripples
of about this size."""
_EDGE_FRACTION = 0.05
"""The difference between neighbours, as a fraction of the peak, at which `typical_beta` gives every
potential's penalty the same slope."""
_TYPICAL_SLOPE = 0.02
"""The penalty's slope at that difference, in units of the data's stiffness times the peak."""


def scales_of(image: Array) -> tuple[float, float]:
    """Return the peak of an initial `image`, and its noise, which scales the tolerance."""
    sample = np.abs(checks.on_host(image.reshape(-1)[:: 1 + 2 * (image.size // 2**17)]))
    peak = float(np.quantile(sample, _PEAK_QUANTILE)) or float(abs(image).max()) or 1.0
    return peak, max(estimate_scale(image, peak).noise, _MIN_NOISE_FRACTION * peak)


def typical_beta(measurement: Measurement, settings: Settings, peak: float) -> float:
    """Return a beta within a few times of the best, for most scans. `measurement` must be
    loaded."""
    slope = _potential_slope(settings, _EDGE_FRACTION * peak)
    return _TYPICAL_SLOPE * measurement.stiffness() * peak / (2 * slope) or 1.0


def _potential_slope(settings: Settings, t: float) -> float:
    """Return an approximation of psi'(t)."""
    if not settings.psi.smooth:
        return 1.0
    if not settings.psi.has_delta:
        return t
    delta = settings.for_channel("delta", 0)
    return min(t, delta * (t / delta) ** (settings.q - 1) if settings.psi.steep else delta)
