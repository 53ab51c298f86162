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

_TILE = 180


class Candidate(NamedTuple):
    beta: PerChannel
    tile: np.ndarray


def candidates(
    request: Request, visible: Region, displayed: list[int], betas: list[PerChannel]
) -> list[Candidate]:
    """The middle of what is `visible` on the `displayed` axes: noisy, then at each of `betas`."""
    middle = list(visible)
    kept = [*displayed, *([len(visible) - 1] if request.source.rgb else [])]
    for axis, cut in enumerate(visible):
        size = min(cut.stop - cut.start, _TILE if axis in kept else 1)
        start = (cut.start + cut.stop - size) // 2
        middle[axis] = slice(start, start + size)
    halo = preview.halo_for(request.shape, request.settings)
    window = preview.window(request.shape, tuple(middle), halo, preview.SMALL // 8)
    image = checks.on_host(request.image(window.solved))

    def tile(result: np.ndarray) -> np.ndarray:
        shown = np.moveaxis(
            result[regions.within(window.shown, window.solved)], kept, range(len(kept))
        )
        return shown.reshape(shown.shape[: len(kept)])

    found = [Candidate(None, tile(image))]
    for beta in betas:
        settings = request.replace(settings=request.settings.replace(beta=beta)).settings_for(
            window.solved
        )
        pipeline = Pipeline(image, settings, regions.corner_of(window.solved)).choose()
        found.append(Candidate(beta, tile(pipeline.run()[0])))
    return found


def removed(frame: Frame) -> tuple[np.ndarray, float]:
    """The source minus the frame, and a contrast limit that suits it."""
    request, difference = frame.request, frame.canvas
    difference = difference[regions.whole(regions.shape_of(request.shown))].copy()
    image = request.image(request.shown)
    for slab in slabs(difference.shape):
        difference[slab] = checks.on_host(image[slab]) - difference[slab]
    sample = difference.reshape(-1)[:: 1 + difference.size // 100_003]
    sample = np.abs(sample[np.isfinite(sample)])
    return difference, (float(np.percentile(sample, 99.5)) if sample.size else 0.0) or 1.0
