"""Which part of a large image to solve first. A region is a tuple of slices with all bounds set."""

import math
from typing import NamedTuple

Region = tuple[slice, ...]

SMALL = 2**22
"""An image of up to this many pixels is always solved whole."""
_PREVIEW = 3 * 2**20
_MARGINS = range(16, 2, -1)
"""The surroundings that a preview may have along the smoothed axes, in pixels."""


class Window(NamedTuple):
    """A preview: what is `shown`, and what is `solved` so that the shown part is right."""

    shown: Region
    solved: Region


def whole(shape: tuple[int, ...]) -> Region:
    return tuple(slice(0, size) for size in shape)


def shape_of(region: Region) -> tuple[int, ...]:
    return tuple(cut.stop - cut.start for cut in region)


def corner_of(region: Region) -> tuple[int, ...]:
    return tuple(cut.start for cut in region)


def within(region: Region, outer: Region) -> Region:
    """`region` as an index into ``image[outer]``."""
    pairs = zip(region, outer, strict=True)
    return tuple(slice(cut.start - out.start, cut.stop - out.start) for cut, out in pairs)


def window(
    shape: tuple[int, ...], visible: Region, axes: tuple[int, ...], budget: int = _PREVIEW
) -> Window:
    """The preview of `visible`, or of its middle if all of it would exceed `budget` pixels.

    The margin does not depend on the strength, so that moving a slider keeps the same window,
    and with it a warm start.
    """

    def grown(region: Region, margin: int) -> Region:
        return tuple(
            slice(max(0, cut.start - margin), min(size, cut.stop + margin)) if axis in axes else cut
            for axis, (cut, size) in enumerate(zip(region, shape, strict=True))
        )

    shown = list(visible)
    while True:
        for margin in _MARGINS:
            solved = grown(tuple(shown), margin)
            if math.prod(shape_of(solved)) <= budget:
                return Window(tuple(shown), solved)
        sizes = shape_of(tuple(shown))
        longest = sizes.index(max(sizes))
        if (trim := sizes[longest] // 16) == 0:
            return Window(tuple(shown), solved)
        shown[longest] = slice(shown[longest].start + trim, shown[longest].stop - trim)
