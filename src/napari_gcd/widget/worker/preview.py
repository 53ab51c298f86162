"""Which part of a large image to solve first."""

import math
from typing import NamedTuple

from napari_gcd.model.regions import Region, grown, shape_of

SMALL = 2**22
"""An image of up to this many pixels is always solved whole."""
_PREVIEW = 3 * 2**20
_MARGINS = range(16, 2, -1)
"""The surroundings that a preview may have along the smoothed axes, in pixels."""


class Window(NamedTuple):
    """A preview: what is `shown`, and what is `solved` so that the shown part is right."""

    shown: Region
    solved: Region


def window(
    shape: tuple[int, ...], visible: Region, axes: tuple[int, ...], budget: int = _PREVIEW
) -> Window:
    """The preview of `visible`, or of its middle if all of it would exceed `budget` pixels.

    The margin does not depend on the strength, so that moving a slider keeps the same window,
    and with it a warm start.
    """
    shown = list(visible)
    while True:
        for margin in _MARGINS:
            solved = grown(tuple(shown), dict.fromkeys(axes, margin), shape)
            if math.prod(shape_of(solved)) <= budget:
                return Window(tuple(shown), solved)
        sizes = shape_of(tuple(shown))
        longest = sizes.index(max(sizes))
        if (trim := sizes[longest] // 16) == 0:
            return Window(tuple(shown), solved)
        shown[longest] = slice(shown[longest].start + trim, shown[longest].stop - trim)
