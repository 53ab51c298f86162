"""Background work that helps to judge a result: other strengths, and what was removed."""

from typing import NamedTuple

import numpy as np

from napari_gcd.model import checks, regions
from napari_gcd.model.interruption import slabs
from napari_gcd.model.regions import Region
from napari_gcd.model.settings import PerChannel
from napari_gcd.pipeline import Pipeline
from napari_gcd.widget.worker import preview
from napari_gcd.widget.worker.requests import Frame, Request

_MAX_SIDE = 180  # the longest side, in pixels, of each image in the comparison


class Candidate(NamedTuple):
    """One image of the comparison, and its strength. `beta` is None for the noisy image."""

    beta: PerChannel
    image: np.ndarray


def candidates(
    request: Request, visible: Region, displayed: list[int], betas: list[PerChannel]
) -> list[Candidate]:
    """Return the middle of the `visible` region: first noisy, then denoised at each of `betas`.

    Each image spans the `displayed` axes, and the colour axis if there is one.
    """
    middle = list(visible)
    image_axes = [*displayed, *([len(visible) - 1] if request.source.rgb else [])]
    for axis, span in enumerate(visible):
        size = min(span.stop - span.start, _MAX_SIDE if axis in image_axes else 1)
        start = (span.start + span.stop - size) // 2
        middle[axis] = slice(start, start + size)
    halo = preview.halo_for(request.shape, request.settings)
    window = preview.window(request.shape, tuple(middle), halo, preview.MAX_WHOLE_PIXELS // 8)
    image = checks.on_host(request.image(window.solved))

    def displayed_plane(result: np.ndarray) -> np.ndarray:
        shown = np.moveaxis(
            result[regions.relative_to(window.shown, window.solved)],
            image_axes,
            range(len(image_axes)),
        )
        return shown.reshape(shown.shape[: len(image_axes)])

    results = [Candidate(None, displayed_plane(image))]
    for beta in betas:
        settings = request.replace(settings=request.settings.replace(beta=beta)).settings_for(
            window.solved
        )
        pipeline = Pipeline(image, settings, regions.corner_of(window.solved)).choose()
        results.append(Candidate(beta, displayed_plane(pipeline.run()[0])))
    return results


def removed(frame: Frame) -> tuple[np.ndarray, float]:
    """Return the source minus the result in `frame`, and a contrast limit for that difference."""
    request, difference = frame.request, frame.canvas
    difference = difference[regions.whole(regions.shape_of(request.shown))].copy()
    image = request.image(request.shown)
    for slab in slabs(difference.shape):
        difference[slab] = checks.on_host(image[slab]) - difference[slab]
    values = difference.reshape(-1)[:: 1 + difference.size // 100_003]
    values = np.abs(values[np.isfinite(values)])
    return difference, (float(np.percentile(values, 99.5)) if values.size else 0.0) or 1.0
