"""Choosing the second stage for one channel: its blocks, and the share of each of its passes."""

import math

import numpy as np

from napari_gcd.engine.prepare import LoadedPart
from napari_gcd.kernels import devices
from napari_gcd.model.checks import on_host
from napari_gcd.model.job import Job
from napari_gcd.model.refinement import PASSES, Refinement, nested
from napari_gcd.model.settings import Settings
from napari_gcd.model.wiener import LARGEST_BLOCK, LONGEST_SIDE
from napari_gcd.refine.stage import Stage, charge_of
from napari_gcd.tuning.channel import Channel

_SIDES = {1: (64, 32, 16), 2: (64, 16, 8), 3: (16, 8, 4)}
"""Of each pass's blocks, by the number of axes. Long ones suit smooth detail, short ones edges."""
_WIDTHS = 0.7, 1.1, 1.7, 2.6  # of the Gaussian, which suits even texture that the noise half hides
_LEAST_SHARE = 0.03  # a smaller one changes nothing that can be seen, and may cost a pass


def choose(channel: Channel, model: Settings) -> Refinement:
    """The refinement that suits the minimiser of `model`, a model for the channel's sample."""
    noise, unit = channel.noise, channel.unit
    chosen = Refinement(
        tuple(noise.brightness.tolist()),
        _rounded(np.sqrt(noise.variance)),
        _rounded(noise.spectrum),
        (),
        (),
        tuple(_sides(channel, side) for side in _SIDES[max(1, len(channel.job.layout.live))]),
        (0.0,) * channel.y.ndim,
        (1.0, 0.0, *[0.0] * PASSES),
        0.0,
        float(f"{channel.weighting:.3g}"),
    )
    job = channel.trial(model)
    charge = charge_of(model, job.layout, 0, chosen)
    if noise.deviation.any():
        chosen = _blended(channel, job, chosen)
    digits = 2 - math.floor(math.log10(max(chosen.deviation) * unit / 10))
    return chosen._replace(
        brightness=tuple(
            round(value * unit + channel.offset, digits) for value in chosen.brightness
        ),
        deviation=_rounded(np.array(chosen.deviation) * unit),
        padding=tuple(channel.blanks.padding),
        no_data=tuple(channel.blanks.no_data),
        penalty=float(f"{charge:.3g}"),
    )


def _sides(channel: Channel, side: int) -> tuple[int, ...]:
    """Longer where an axis is oversampled, and never longer than the image."""
    layout = channel.job.layout
    sizes = np.array([layout.shape[axis] for axis in layout.axes])
    sides = side * np.where(channel.noise.stretch > 1, 2, 1)
    sides = np.minimum(np.minimum(sides, LONGEST_SIDE), 2 ** np.log2(sizes).astype(int))
    while sides.prod() > LARGEST_BLOCK:
        sides[np.argmax(sides / channel.noise.stretch)] //= 2
    return tuple(sides.tolist())


def _blended(channel: Channel, job: Job, chosen: Refinement) -> Refinement:
    """`chosen` with the Gaussian and the shares that give the least expected error."""
    risk, layout = channel.risk, channel.job.layout
    scales = channel.noise.stretch / np.array([layout.steps[axis] for axis in layout.axes])
    blurs = [_rounded(width * scales) for width in _WIDTHS]
    pairs = zip(risk.inputs, risk.solved(job), strict=True)
    up, down = (_candidates(channel, job._replace(image=y), x, chosen, blurs) for y, x in pairs)
    both = list(zip(up, down, strict=True))
    (own, *passes, blur), which = risk.blend(both[: 1 + PASSES], both[1 + PASSES :])
    shares = np.array([own, blur, *passes])
    shares[shares < _LEAST_SHARE] = 0
    hundredths = np.diff(np.round(100 * np.cumsum(shares) / shares.sum()), prepend=0)
    return chosen._replace(blur=blurs[which], shares=tuple((hundredths / 100).tolist()))


def _candidates(
    channel: Channel, job: Job, x: np.ndarray, chosen: Refinement, blurs: list[tuple[float, ...]]
) -> list[np.ndarray]:
    """The minimiser `x`, each pass and each Gaussian. These see the tiles with no gaps between."""
    kept, device = ~channel.gaps, devices.select(job.settings.device)
    y = np.where(channel.noise.deviation > 0, job.image, np.nan)[kept]
    closed = Job.of(y, job.settings.but(weights=None, kappa=None, data_fit="l2"))
    loaded = LoadedPart(closed, part := next(closed.layout.parts()))
    found, kernels = [x], device.kernels
    with device.active():
        pilot = loaded.put(loaded.read(x[kept]), kernels)
        stage = Stage(closed, part, loaded.problem(kernels), pilot, chosen, 1.0, kernels)
        for filtered in (*stage.passes(), *map(stage.blurred, blurs)):
            found.append(x.copy())
            found[-1][kept] = closed.layout.uncut(on_host(filtered), part)
    return found


def _rounded(values: np.ndarray) -> tuple[float, ...]:
    return nested(
        np.array([float(f"{value:.3g}") for value in values.ravel()]).reshape(values.shape)
    )
