"""What is chosen for the second stage, once for each channel. Exports record it."""

from typing import Any, NamedTuple

import numpy as np

from napari_gcd.model import checks
from napari_gcd.model.wiener import LARGEST_BLOCK, LONGEST_SIDE

PASSES = 3
_REMEDY = "Set refinement to None, or pass --refinement auto, to choose it anew."


class Refinement(NamedTuple):
    """Axes are the smoothed ones, in the image's order."""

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


def _one(item: Any) -> Refinement:
    given = item if isinstance(item, Refinement) else Refinement(**item)

    def numbers(name: str, least: float = -np.inf) -> tuple[float, ...]:
        return tuple(checks.number(name, number, least) for number in getattr(given, name))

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
    )
    blocks = np.array(found.blocks)
    if len(found.brightness) != len(found.deviation) or (np.diff(found.brightness) <= 0).any():
        raise ValueError("brightness must ascend, and have a deviation for each entry")
    if not any(found.deviation):
        raise ValueError("there is no deviation above 0")
    if (
        len(blocks) != PASSES
        or (LONGEST_SIDE % blocks).any()
        or blocks.prod(axis=1).max() > LARGEST_BLOCK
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
