"""What is chosen for the second stage, once for each channel. Exports record it."""

from typing import Any, NamedTuple

import numpy as np

from napari_gcd.model import checks
from napari_gcd.model.wiener import LARGEST_PATCH, LONGEST_SIDE

PASSES = 3
_REMEDY = "Set refinement to None, or pass --refinement auto, to choose it anew."


class Stripes(NamedTuple):
    """Noise that is constant along some axes, and white along the others."""

    along: tuple[int, ...]
    variance: float
    """Relative to that of the other noise."""


class Repair(NamedTuple):
    """Which pixels stand out alone, and so are a detector's faults."""

    axes: tuple[int, ...]
    """The two along which the detector lies."""
    threshold: float
    """How far from its surroundings such a pixel is at least, in sigmas."""
    leniency: float = 0.0
    """By how many of their own sigmas its neighbours may stand out with it."""
    stuck: tuple[float, ...] = ()
    """Values at which the detector's pixels stick. These are faults even side by side."""
    spared: tuple[float, float] | None = None
    """The range of values in which lone pixels are photons or the subject, and no faults."""


class Refinement(NamedTuple):
    """Axes are the smoothed ones, in the image's order.

    The fields with a default are not in format version 2, whose results those defaults repeat.
    """

    brightness: tuple[float, ...]
    deviation: tuple[float, ...]
    """The noise's standard deviation at each `brightness`. Its square goes linearly between
    them and beyond the last."""
    spectrum: tuple[Any, ...]
    """Nested by axis: the noise's relative power, where entry k of n is at k / n of the highest
    frequency. Empty for white noise."""
    padding: tuple[float, ...]
    """Values that mean "no data" where they fill an area."""
    no_data: tuple[float, ...]
    """Values that mean so wherever they are."""
    blocks: tuple[tuple[int, ...], ...]
    """The sides of each pass's blocks."""
    blur: tuple[float, ...]
    """The widths of a Gaussian filter of the noisy image."""
    shares: tuple[float, ...]
    """Of the minimiser, of that filter and of each pass, in the result."""
    penalty: float
    """The strength at which the passes take the noise to be as large as it was measured."""
    weighting: float
    """The w / kappa^2 at which they do."""
    stripes: tuple[Stripes, ...] = ()
    repair: Repair | None = None
    saturation: tuple[float, float] | None = None
    """A value, and a margin. Pixels keep that value if their result is within the margin of it."""
    sums: bool = False
    """Whether spots get back the light that the passes spread around them."""
    mean_weight: float | None = None
    """Of the whole image. None takes that of each part."""

    @property
    def noise_table(self) -> tuple[np.ndarray, np.ndarray]:
        """The brightnesses, and the noise's variance at each."""
        return np.array(self.brightness), np.square(self.deviation)


def checked(name: str, value: Any) -> tuple[Refinement, ...]:
    """`value` as one refinement for each channel. They may be dictionaries, as JSON has them."""
    try:
        return tuple(_one(item) for item in value)
    except (TypeError, ValueError, KeyError) as error:
        raise ValueError(f"{name} is not as an export records it ({error}). {_REMEDY}") from None


def check_fit(refinements: tuple[Refinement, ...], channels: int, ndim: int) -> None:
    if len(refinements) != channels or any(len(each.blocks[0]) != ndim for each in refinements):
        raise ValueError(
            f"refinement was chosen for another kind of image than this, which has {channels} "
            f"channel(s) and {ndim} smoothed axes. {_REMEDY}"
        )


def nested(array: np.ndarray) -> tuple[Any, ...]:
    return tuple(map(nested, array)) if array.ndim > 1 else tuple(array.tolist())


def _axes(given: Any, ndim: int) -> tuple[int, ...]:
    axes = tuple(checks.integer("An axis", axis, 0) for axis in given)
    if not axes or list(axes) != sorted(set(axes)) or axes[-1] >= ndim:
        raise ValueError(f"axes must ascend, and be below {ndim}")
    return axes


def _pair(name: str, given: Any) -> tuple[float, float]:
    first, second = (checks.number(name, value) for value in given)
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
        tuple(checks.number("stuck", value) for value in given.stuck),
        given.spared and _pair("spared", given.spared),
    )


def _one(item: Any) -> Refinement:
    given = item if isinstance(item, Refinement) else Refinement(**item)

    def numbers(name: str, least: float = -np.inf) -> tuple[float, ...]:
        return tuple(checks.number(name, number, least) for number in getattr(given, name))

    ndim = len(given.blur)
    found = Refinement(
        numbers("brightness"),
        numbers("deviation", 0),
        nested(spectrum := np.array(given.spectrum, float)),
        numbers("padding"),
        numbers("no_data"),
        tuple(tuple(checks.integer("A side", n, 1) for n in sides) for sides in given.blocks),
        numbers("blur", 0),
        numbers("shares", 0),
        checks.number("penalty", given.penalty, 0),
        checks.number("weighting", given.weighting, 0, above=True),
        tuple(_stripes(each, ndim) for each in given.stripes),
        given.repair and _repair(given.repair, ndim),
        given.saturation and _pair("saturation", given.saturation),
        checks.flag("sums", given.sums),
        given.mean_weight and checks.number("mean_weight", given.mean_weight, 0),
    )
    blocks = np.array(found.blocks)
    if len(found.brightness) != len(found.deviation) or (np.diff(found.brightness) <= 0).any():
        raise ValueError("brightness must ascend, and have a deviation for each entry")
    if not any(found.deviation):
        raise ValueError("there is no deviation above 0")
    if (
        len(blocks) != PASSES
        or (LONGEST_SIDE % blocks).any()
        or blocks.prod(axis=1).max() > LARGEST_PATCH
    ):
        raise ValueError(
            f"blocks must be {PASSES} small ones, with sides that divide {LONGEST_SIDE}"
        )
    if len(found.shares) != 2 + PASSES or abs(sum(found.shares) - 1) > 1e-6:
        raise ValueError(f"shares must be {2 + PASSES} numbers with a sum of 1")
    if len(found.blur) != blocks.shape[1] or max(found.blur) > LONGEST_SIDE:
        raise ValueError(
            f"blur must have a width of up to {LONGEST_SIDE} for each axis of the blocks"
        )
    if spectrum.size and not (
        spectrum.ndim == blocks.shape[1] and 0 < spectrum.min() <= spectrum.max() < np.inf
    ):
        raise ValueError("spectrum must be positive, and have the axes of the blocks")
    return found
