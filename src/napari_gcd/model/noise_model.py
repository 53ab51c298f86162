"""The noise of one channel, as the second stage uses it and as exports record it.

Axes are the smoothed ones, in the image's order. Values are in the image's unit.
"""

from typing import Any, NamedTuple

import numpy as np

from napari_gcd.model import checks


class Stripes(NamedTuple):
    """Noise that is constant along some axes, and white along the others."""

    along: tuple[int, ...]
    variance: float
    """Relative to the variance of the other noise."""


class Repair(NamedTuple):
    """The rule for which pixels stand out alone, and so are a detector's faults."""

    axes: tuple[int, ...]
    """The two axes of the detector."""
    threshold: float
    """The least distance of a faulty pixel from its surroundings, in sigmas."""
    leniency: float = 0.0
    """By how many of their own sigmas a faulty pixel's neighbours may stand out with it."""
    stuck: tuple[float, ...] = ()
    """Values at which the detector's pixels stick. These are faults even side by side."""
    spared: tuple[float, float] | None = None
    """The range of values in which lone pixels are photons or the subject, and not faults."""


class NoiseModel(NamedTuple):
    """The noise's sigma by brightness, its correlation, and the pixel values that are no data."""

    brightness: tuple[float, ...]
    sigma: tuple[float, ...]
    """The standard deviation at each `brightness`. The variance is interpolated linearly between
    the entries, and extrapolated beyond the last."""
    spectrum: tuple[Any, ...] = ()
    """The noise's relative power by frequency, in tuples nested by axis. Empty for white noise.

    Along an axis, entry k of n is at k / n of Nyquist's frequency.
    """
    stripes: tuple[Stripes, ...] = ()
    padding: tuple[float, ...] = ()
    """Values that mean "no data" where they fill an area."""
    no_data: tuple[float, ...] = ()
    """Sentinel values, which mean "no data" wherever they are."""
    repair: Repair | None = None
    saturation: tuple[float, float] | None = None
    """(value, margin): a pixel with that value keeps it, if its result is within the margin."""

    @property
    def variance_table(self) -> tuple[np.ndarray, np.ndarray]:
        """The brightnesses, and the variance at each."""
        return np.array(self.brightness), np.square(self.sigma)


def checked(item: Any, ndim: int) -> NoiseModel:
    """Convert `item`, which may be a dictionary from JSON, to a model for `ndim` smoothed axes."""
    raw = item if isinstance(item, NoiseModel) else NoiseModel(**item)
    model = NoiseModel(
        checks.numbers("brightness", raw.brightness),
        checks.numbers("sigma", raw.sigma, 0),
        nested_tuples(spectrum := np.array(raw.spectrum, float)),
        tuple(_check_stripes(stripes, ndim) for stripes in raw.stripes),
        checks.numbers("padding", raw.padding),
        checks.numbers("no_data", raw.no_data),
        raw.repair and _check_repair(raw.repair, ndim),
        raw.saturation and _check_pair("saturation", raw.saturation),
    )
    if len(model.brightness) != len(model.sigma) or (np.diff(model.brightness) <= 0).any():
        raise ValueError("brightness must ascend, and have a sigma for each entry")
    if not any(model.sigma):
        raise ValueError("there is no sigma above 0")
    if spectrum.size and not (
        spectrum.ndim == ndim and 0 < spectrum.min() <= spectrum.max() < np.inf
    ):
        raise ValueError("spectrum must be positive, and have the axes of the patches")
    return model


def nested_tuples(array: np.ndarray) -> tuple[Any, ...]:
    return tuple(map(nested_tuples, array)) if array.ndim > 1 else tuple(array.tolist())


def _check_axes(values: Any, ndim: int) -> tuple[int, ...]:
    axes = tuple(checks.integer("An axis", axis, 0) for axis in values)
    if not axes or list(axes) != sorted(set(axes)) or axes[-1] >= ndim:
        raise ValueError(f"axes must ascend, and be below {ndim}")
    return axes


def _check_pair(name: str, values: Any) -> tuple[float, float]:
    first, second = checks.numbers(name, values)
    return first, second


def _check_stripes(item: Any, ndim: int) -> Stripes:
    raw = item if isinstance(item, Stripes) else Stripes(**item)
    return Stripes(_check_axes(raw.along, ndim), checks.number("variance", raw.variance, 0))


def _check_repair(item: Any, ndim: int) -> Repair:
    raw = item if isinstance(item, Repair) else Repair(**item)
    if len(raw.axes) != 2:
        raise ValueError("repair must have two axes")
    return Repair(
        _check_axes(raw.axes, ndim),
        checks.number("threshold", raw.threshold, 0, above=True),
        checks.number("leniency", raw.leniency),
        checks.numbers("stuck", raw.stuck),
        raw.spared and _check_pair("spared", raw.spared),
    )
