"""Streaming a series of any length through overlapping windows of frames."""

import collections
import itertools
from collections.abc import Iterator
from typing import NamedTuple

from napari_gcd.model.checks import Array
from napari_gcd.model.joint import Joint
from napari_gcd.refine.bases import Bases
from napari_gcd.refine.joint_filters import JointFilters
from napari_gcd.refine.space import Space

_OVERLAP_FRACTION = 1 / 4
"""Over this fraction of its frames, a window fades in and the one before it fades out."""


class Frame(NamedTuple):
    """The inputs for one index along the joint axis. The arrays have three axes."""

    y: Array
    pilot: Array
    variance: Array
    """The noise's variance at each pixel, over the square of the series' unit."""
    valid: Array | None
    """The mask of the pixels that other frames may learn from, or None for all."""
    present: bool
    """False for a frame that is missing or constant, which has no bearing on the others."""


class Window(NamedTuple):
    frames: range
    """The frames that are filtered together."""
    kept: range
    """The frames whose result is used. The first of them fade in, except in the first window."""


def overlap(window: int) -> int:
    return int(window * _OVERLAP_FRACTION)


def windows(first: int, count: int, window: int) -> list[Window]:
    """Return the windows of `count` frames, which start at frame `first` of a longer series.

    The windows lie on one grid in that longer series, so that tiles agree. At either end, a window
    takes more frames from its other side.
    """
    if count <= window:
        return [Window(range(count), range(count))]
    stride = window - overlap(window)
    return [
        Window(
            range(at := min(max(start, 0), count - window), at + window),
            range(max(start, 0), min(start + window, count)),
        )
        for start in range(-(first % stride), count - overlap(window), stride)
    ]


def shared_results(
    frames: Iterator[Frame], spans: list[Window], joint: Joint, space: Space, unit: float
) -> Iterator[Array]:
    """Yield, for each of `frames`, the weighted sum of the candidates that share between frames.

    A frame is read when a window first needs it, and dropped after the last that does.
    """
    held: collections.deque[Frame] = collections.deque(maxlen=len(spans[0].frames))
    fading: list[Array] = []
    read = 0
    for span, following in itertools.zip_longest(spans, spans[1:]):
        held.extend(itertools.islice(frames, span.frames.stop - read))
        read = span.frames.stop
        results = _filter_window(list(held), joint, space, unit)
        results = results[span.kept.start - span.frames.start :][: len(span.kept)]
        for n, earlier in enumerate(fading):
            results[n] += (earlier - results[n]) * (1 - (n + 1) / (len(fading) + 1))
        final = following.kept.start - span.kept.start if following else len(results)
        fading = [result.copy() for result in results[final:]]
        del results[final:]
        while results:
            yield results.pop(0).copy()


def _filter_window(frames: list[Frame], joint: Joint, space: Space, unit: float) -> list[Array]:
    """Return the weighted sum of the shared candidates for each frame of one window."""
    xp, weight = space.kernels.xp, 1 - joint.weights.alone
    present = [frame for frame in frames if frame.present]
    if len(present) < 2:
        return [weight * frame.pilot for frame in frames]
    y, pilot, variance = (xp.stack([frame[n] for frame in present]) for n in range(3))
    if any(frame.valid is not None for frame in present):
        _fill_from_other_frames(y, pilot, present, space)
    # Without its offset, an image on a high pedestal loses no digits in the sums over frames.
    offset = float(pilot[0].min())
    for stack in (y, pilot):
        stack -= offset
        stack /= unit
    bases = Bases(joint, [frame.present for frame in frames])
    filters, total = JointFilters(y, pilot, variance, joint, bases, space), xp.zeros_like(y)
    del variance
    for candidate, candidate_weight in joint.weights._asdict().items():
        if candidate != "alone" and candidate_weight:
            filters.add(candidate, candidate_weight / weight, total)
    if joint.mostly_shares:
        filters.recover_spots(total)
    filters.put_back(total)
    total *= weight * unit
    total += weight * offset
    results = iter(total)
    return [next(results) if frame.present else weight * frame.pilot for frame in frames]


def _fill_from_other_frames(y: Array, pilot: Array, frames: list[Frame], space: Space) -> None:
    """Give each pixel that is not valid its mean over any frames in which it is valid."""
    xp = space.kernels.xp
    valid = xp.ones_like(y)
    for t, frame in enumerate(frames):
        if frame.valid is not None:
            valid[t] = frame.valid
    fraction = space.mean(valid)
    filled = (valid == 0) & (fraction > 0)
    for stack in (y, pilot):
        mean = space.mean(stack * valid) / xp.where(fraction > 0, fraction, 1)
        xp.copyto(stack, mean, where=filled)
