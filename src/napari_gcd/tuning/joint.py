"""Choosing how much the frames along a joint axis share, by SURE on a sample: see `risk`."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from napari_gcd.kernels import devices
from napari_gcd.model.checks import on_host
from napari_gcd.model.joint import MAX_COLOURS, MAX_COMMON, Joint, Weights
from napari_gcd.model.noise_model import nested_tuples
from napari_gcd.model.passes import Wiener
from napari_gcd.noise import frames, residual
from napari_gcd.noise.tolerances import NEGLIGIBLE, TINY, Z_CERTAIN
from napari_gcd.refine import bases, set_aside
from napari_gcd.refine.joint_filters import JointFilters
from napari_gcd.refine.wiener import GAINS
from napari_gcd.tuning import blend
from napari_gcd.tuning.risk import Results, SureRisk
from napari_gcd.tuning.series_trial import ChosenChannel, SeriesTrial

_PATCH_SIDES = {1: (64, 16), 2: (32, 8), 3: (16,)}
"""The sides of the patches that filter a component, by the number of axes. These passes take
half the time of a frame's own three. In 3D a second pass gains nothing."""
_MAX_COMPONENTS = 12
"""The most principal components that are recorded. Few spectra have more above their noise."""
_MIN_WEIGHT = 0.15
"""A candidate with less weight gains under 0.05 dB, and is not worth its time."""
_MIN_PATTERN = 0.07
"""The least fraction of the noise that counts as common to frames. Real movies show up to 0.05 in
their finest detail, which may be the scene's."""
_MAX_LASTING = 0.25
"""The most noise that only neighbouring frames may have in common. A mean of frames then has half
as much variance again as is assumed, which does no harm."""
_MIN_FLICKER_GAIN = 0.002
"""In noise variances: what fitting flicker must gain, which is twice the noise that it adds."""
_MIN_FRAMES_PER_PIXEL = 8  # fewer frames do not tell a pixel's own variance


class JointChoice(NamedTuple):
    joint: Joint
    residuals: list[residual.Residual] = []  # noqa: RUF012
    """For each channel, the figures of what is removed, in the image's unit, if frames share."""


def choose(channels: list[ChosenChannel], crops: list[np.ndarray]) -> JointChoice:
    """Choose for the series that `crops` sample. There is one channel, or one for each frame."""
    layout = channels[0].sample.job.layout
    alone = JointChoice(Joint(layout.window))
    if alone.joint.window < 2 or not crops or not layout.nonsingleton_axes:
        return alone
    with devices.select(channels[0].model.device).active():
        trial = SeriesTrial(channels, crops)
        if sum(trial.present) < 2:
            return alone
        near, far = trial.common_fractions()
        if near > min(far + _MAX_LASTING, MAX_COMMON):  # the noise lasts, as in a running average
            return alone
        # The fractions are those of the finest detail, which holds little of a correlated noise.
        least = _MAX_LASTING if trial.noise.frames[0].spectrum.size else _MIN_PATTERN
        pattern = min(round(far, 2), MAX_COMMON) * (far > least)
        joint = _describe(alone.joint, trial)._replace(pattern=pattern)
        covariance = bases.with_pattern(np.eye(joint.window), joint.pattern)
        noise = trial.noise._replace(covariance=covariance) if joint.pattern else trial.noise
        risk = SureRisk(trial.y, noise)
        inputs = [(y, *trial.alone(y)) for y in risk.inputs]
        if joint.window == layout.shape[layout.joint_axis or 0]:
            joint = _with_covariance(joint, trial, *inputs[1][:2])
            # Stripes may be the same in every frame, which only the still scene allows for.
            if not trial.noise.frames[0].stripes:
                joint = joint._replace(components=_components(joint, trial, crops))
        if joint.covariance:  # the probe must be correlated as the noise is
            if np.triu(frames.correlation(np.array(joint.covariance)), 1).max() > MAX_COMMON:
                return alone
            risk = SureRisk(trial.y, trial.noise._replace(covariance=np.array(joint.covariance)))
            inputs = [(y, *trial.alone(y)) for y in risk.inputs]
        # The principal components, where there are any, follow flicker by themselves.
        may_flicker = len(channels) == 1 and not joint.components and _flickers(trial)
        options = [joint, *[joint._replace(flicker=True)] * may_flicker]
        penalty = _MIN_FLICKER_GAIN * risk.noise_energy
        joint, blended = min(
            (_weigh(option, trial, risk, inputs) for option in options),
            key=lambda weighed: risk.of_results(weighed[1]) + penalty * weighed[0].flicker,
        )
        if not joint.shares:
            return alone
        figures = trial.residuals(risk, blended)
    return JointChoice(joint, figures) if all(f.passed for f in figures) else alone


def _describe(joint: Joint, trial: SeriesTrial) -> Joint:
    """Return `joint` with its passes, and with whether the detector has noisy pixels."""
    first = trial.channels[0]
    sides = _PATCH_SIDES[len(first.sample.job.layout.nonsingleton_axes)]
    own_passes = first.refinement.passes_of(Wiener)
    return joint._replace(
        passes=tuple(
            Wiener(1 / len(sides), blend.patch_sides(first.sample, side), *gains)
            for side, gains in zip(sides, GAINS, strict=False)
        ),
        still_passes=tuple(
            dataclasses.replace(step, weight=bool(n) / (len(own_passes) - 1))
            for n, step in enumerate(own_passes)
        ),
        factors=trial.factors,
        noisy_pixels=len(trial.channels) == 1 and _has_noisy_pixels(trial),
    )


def _with_covariance(joint: Joint, trial: SeriesTrial, y: np.ndarray, alone: np.ndarray) -> Joint:
    """Return `joint` with each frame's sigma, and the covariance of colours that are correlated."""
    sigmas = np.array([frame.sigma for frame in trial.noise.frames])
    joint, identity = joint._replace(sigmas=blend.rounded(sigmas)), np.eye(len(sigmas))
    if not 1 < len(trial.channels) <= MAX_COLOURS:
        return joint
    correlation = frames.colour_correlation(y, alone, trial.noise.sigmas)
    if np.abs(correlation - identity).max() < 2 * NEGLIGIBLE:
        return joint
    # Colours that are copies of each other must not make the matrix singular.
    correlation += NEGLIGIBLE * (identity - correlation)
    return joint._replace(covariance=blend.rounded(correlation * np.outer(sigmas, sigmas)))


def _components(
    joint: Joint, trial: SeriesTrial, crops: list[np.ndarray]
) -> tuple[tuple[float, ...], ...]:
    """Return the leading principal components of the whitened frames, the strongest first.

    A blur removes most of the noise first, and the frames' means do not count.
    """
    whitening = bases.Bases(joint, [True] * joint.window).whitening
    products = np.zeros_like(whitening)
    for crop in crops:
        blurred = on_host(trial.space.blur(trial.to_device(trial.normalised(crop)), 1.0))
        rows = blurred.reshape(len(crop), -1).astype(np.float64)
        rows -= rows.mean(axis=1, keepdims=True)
        products += np.einsum("ij,kj->ik", rows, rows)
    vectors = np.linalg.eigh(whitening @ products @ whitening.T)[1].T[::-1]
    return nested_tuples(vectors[:_MAX_COMPONENTS].round(4))


def _flickers(trial: SeriesTrial) -> bool:
    """Say whether the scene's contrast changes from frame to frame by more than the noise can."""
    y = trial.y[trial.present].reshape(sum(trial.present), -1).astype(np.float64)
    y -= y.mean(axis=1, keepdims=True)
    scene = y.mean(axis=0)
    scene /= np.linalg.norm(scene) or 1
    # A frame's part along the scene has the noise's variance, and matters once it adds
    # a noticeable error to each pixel.
    excess = np.var(y @ scene) / trial.noise.sigma**2
    return bool(excess > max(Z_CERTAIN**2, NEGLIGIBLE / len(y) * len(scene)))


def _has_noisy_pixels(trial: SeriesTrial) -> bool:
    """Say whether the pixels that vary most in one half of the frames do so in the other too."""
    y, channel = trial.y[trial.present], trial.channels[0]
    noise = channel.sample.noise
    # Interpolated pixels have variances of their own by design, and counts have no read noise.
    if noise.spectrum.size or noise.photon or not channel.sample.job.settings.repair:
        return False
    if len(y) < _MIN_FRAMES_PER_PIXEL:
        return False
    halves = []
    for half in np.array_split(y, 2):
        own, around = map(on_host, set_aside.pixel_variances(trial.to_device(half), trial.space))
        halves.append(np.log((own + around + TINY) / (around + TINY)).ravel())
    a, b = (half - half.mean() for half in halves)
    correlation = a @ b / (np.linalg.norm(a) * np.linalg.norm(b) or 1)
    return bool(correlation > max(NEGLIGIBLE, Z_CERTAIN / math.sqrt(len(a))))


def _weigh(
    joint: Joint, trial: SeriesTrial, risk: SureRisk, inputs: list[tuple[np.ndarray, ...]]
) -> tuple[Joint, Results]:
    """Return `joint` with the weights of least expected error, and the results of that blend.

    At most two candidates are blended, since each takes about as long as the frames alone. Volumes
    alone often need only one pass, so they get one candidate.
    """
    names = [
        "change",
        *["cosine"] * (joint.window > MAX_COLOURS),
        *["principal"] * bool(joint.components),
    ]
    up, down = (_candidates(joint, trial, arrays, names) for arrays in inputs)
    results = {name: (up[name], down[name]) for name in down}
    # The filtered mean lacks faint, fine detail, which the plain mean keeps along with its noise.
    plain = results.pop("plain")
    with_plain = (up["change"] + plain[0], down["change"] + plain[1])
    plain_weight = round(float(risk.blend([results["change"]], [with_plain])[0][1]), 2)
    plain_weight *= not trial.noise.frames[0].stripes
    for name in set(names) - {"principal"}:
        results[name] = (up[name] + plain_weight * plain[0], down[name] + plain_weight * plain[1])
    best = risk.best_pair(list(results.values()))
    by_name = dict(zip(results, best.tolist(), strict=True))
    lesser, greater = sorted(by_name, key=by_name.__getitem__)[-2:]
    worthwhile = by_name[lesser] >= _MIN_WEIGHT and not all(trial.space.smoothed)
    lesser_weight = round(by_name[lesser], 2) * worthwhile
    weights = {"alone": 0.0, lesser: lesser_weight, greater: round(1 - lesser_weight, 2)}
    blended = [sum(w * results[name][n] for name, w in weights.items()) for n in (0, 1)]
    still_passes = tuple(
        dataclasses.replace(step, weight=round(step.weight * (1 - plain_weight), 3))
        for step in joint.still_passes
    )
    joint = joint._replace(weights=Weights(**weights), still_passes=still_passes)
    if not joint.weights.principal:
        joint = joint._replace(components=(), sigmas=())
    return joint, (np.asarray(blended[0]), np.asarray(blended[1]))


def _candidates(
    joint: Joint, trial: SeriesTrial, arrays: tuple[np.ndarray, ...], names: list[str]
) -> dict[str, np.ndarray]:
    """Return the frames alone and the candidates `names`, given an input and `trial.alone` of it.

    The entry "plain" is what the plain mean of the frames has more than the filtered mean.
    """
    y, alone, pilot, variance = arrays
    series, pilot, variance = (trial.to_device(x[trial.present]) for x in (y, pilot, variance))
    frame_bases = bases.Bases(joint, trial.present)
    filters = JointFilters(series, pilot, variance, joint, frame_bases, trial.space)
    results = {"alone": alone}
    for name in names:
        total = trial.to_device(np.zeros_like(y[trial.present]))
        filters.add(name, 1, total)
        filters.put_back(total)
        results[name] = alone.copy()
        results[name][trial.present] = on_host(total).reshape(-1, *y.shape[1:])
    return results | {"plain": on_host(filters.mean - filters.still).reshape(y.shape[1:])}
