"""The region of a large image that a preview solves."""

import math
from typing import NamedTuple

import numpy as np

from napari_gcd.engine import stage
from napari_gcd.model.regions import Region, expand, shape_of
from napari_gcd.model.settings import Settings
from napari_gcd.pipeline import Pipeline

MAX_WHOLE_PIXELS = 2**22
"""An image of up to this many pixels is always solved whole."""
_MAX_PREVIEW_PIXELS = 3 * 2**20  # the default budget of a preview, halo included
_MIN_HALO = 3  # pixels. Rather than narrow the halo further, a preview covers less of the screen


class Window(NamedTuple):
    """The regions of a preview: `shown`, and `solved`, which is `shown` with its halo."""

    shown: Region
    solved: Region


def halo_for(shape: tuple[int, ...], settings: Settings) -> dict[int, int]:
    """Return the halo that the stages ask for around a preview of an image of `shape`."""
    try:
        pipeline = Pipeline(np.broadcast_to(np.float32(0), shape), settings)
    except (TypeError, ValueError):  # the worker meets the same error, and reports it
        return {}
    return stage.halo(pipeline.stages, pipeline.job, preview=True)


def window(
    shape: tuple[int, ...], visible: Region, halo: dict[int, int], budget: int = _MAX_PREVIEW_PIXELS
) -> Window:
    """Return the window that previews the `visible` region in at most `budget` pixels.

    To meet the budget, the `halo` is narrowed first, and then only the middle is shown.
    """
    shown = list(visible)
    while True:
        for limit in range(max([_MIN_HALO, *halo.values()]), _MIN_HALO - 1, -1):
            solved = expand(
                tuple(shown), {n: min(width, limit) for n, width in halo.items()}, shape
            )
            if math.prod(shape_of(solved)) <= budget:
                return Window(tuple(shown), solved)
        sizes = shape_of(tuple(shown))
        longest = sizes.index(max(sizes))
        if (trim := sizes[longest] // 16) == 0:
            return Window(tuple(shown), solved)
        shown[longest] = slice(shown[longest].start + trim, shown[longest].stop - trim)
