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
    """By how many of their own sigmas its neighbours may stand out with it."""
    stuck: tuple[float, ...] = ()
    """Values at which the detector's pixels stick. These are faults even side by side."""
    spared: tuple[float, float] | None = None
    """The range of values in which lone pixels are photons or the subject, and no faults."""


class NoiseModel(NamedTuple):
    brightness: tuple[float, ...]
    sigma: tuple[float, ...]
    """The standard deviation at each `brightness`. The variance is interpolated linearly between
    the entries, and extrapolated beyond the last."""
    spectrum: tuple[Any, ...] = ()
    """Nested by axis: the relative power, where entry k of n is at k / n of Nyquist's frequency.
    Empty for white noise."""
    stripes: tuple[Stripes, ...] = ()
    padding: tuple[float, ...] = ()
    """Values that mean "no data" where they fill an area."""
    no_data: tuple[float, ...] = ()
    """Sentinel values, which mean "no data" wherever they are."""
    repair: Repair | None = None
    saturation: tuple[float, float] | None = None
    """A value, and a margin. Pixels keep that value if their result is within the margin of it."""

    @property
    def variance_table(self) -> tuple[np.ndarray, np.ndarray]:
        """The brightnesses, and the variance at each."""
        return np.array(self.brightness), np.square(self.sigma)


def checked(item: Any, ndim: int) -> NoiseModel:
    """Convert `item`, which may be a dictionary from JSON, to a model for `ndim` smoothed axes."""
    given = item if isinstance(item, NoiseModel) else NoiseModel(**item)
    found = NoiseModel(
        checks.numbers("brightness", given.brightness),
        checks.numbers("sigma", given.sigma, 0),
        nested_tuples(spectrum := np.array(given.spectrum, float)),
        tuple(_stripes(each, ndim) for each in given.stripes),
        checks.numbers("padding", given.padding),
        checks.numbers("no_data", given.no_data),
        given.repair and _repair(given.repair, ndim),
        given.saturation and _pair("saturation", given.saturation),
    )
    if len(found.brightness) != len(found.sigma) or (np.diff(found.brightness) <= 0).any():
        raise ValueError("brightness must ascend, and have a sigma for each entry")
    if not any(found.sigma):
        raise ValueError("there is no sigma above 0")
    if spectrum.size and not (
        spectrum.ndim == ndim and 0 < spectrum.min() <= spectrum.max() < np.inf
    ):
        raise ValueError("spectrum must be positive, and have the axes of the patches")
    return found


def nested_tuples(array: np.ndarray) -> tuple[Any, ...]:
    return tuple(map(nested_tuples, array)) if array.ndim > 1 else tuple(array.tolist())


def _axes(given: Any, ndim: int) -> tuple[int, ...]:
    axes = tuple(checks.integer("An axis", axis, 0) for axis in given)
    if not axes or list(axes) != sorted(set(axes)) or axes[-1] >= ndim:
        raise ValueError(f"axes must ascend, and be below {ndim}")
    return axes


def _pair(name: str, given: Any) -> tuple[float, float]:
    first, second = checks.numbers(name, given)
    return first, second


def _stripes(item: Any, ndim: int) -> Stripes:
    given = item if isinstance(item, Stripes) else Stripes(**item)
    return Stripes(_axes(given.along, ndim), checks.number("variance", given.variance, 0))


def _repair(item: Any, ndim: int) -> Repair:
    given = item if isinstance(item, Repair) else Repair(**item)
    if len(given.axes) != 2:
        raise ValueError("repair must have two axes")
    return Repair(
        _axes(given.axes, ndim),
        checks.number("threshold", given.threshold, 0, above=True),
        checks.number("leniency", given.leniency),
        checks.numbers("stuck", given.stuck),
        given.spared and _pair("spared", given.spared),
    )
