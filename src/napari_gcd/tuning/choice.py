"""Choosing all that the settings leave open, channel by channel, and checking the choice."""

from typing import Any, NamedTuple

import numpy as np

from napari_gcd.model.evidence import NoiseCheck, PixelCounts, Residual
from napari_gcd.model.job import Job
from napari_gcd.model.layout import Layout
from napari_gcd.model.refinement import Refinement
from napari_gcd.model.settings import Settings
from napari_gcd.noise import residual
from napari_gcd.tuning import blend, deblurring
from napari_gcd.tuning.channel import ChannelSample
from napari_gcd.tuning.strength import StrengthSearch

_FALLBACKS = 2  # more cautious models that are tried: a quarter of the sigma removes little


class Choice(NamedTuple):
    job: Job
    """With every value chosen."""
    noise_checks: tuple[NoiseCheck, ...] = ()
    """Of each channel, if the strength is automatic."""
    estimated_counts: tuple[PixelCounts, ...] = ()
    """What the second stage will count, going by the samples."""


class _Automatic(NamedTuple):
    """The choice for a channel whose strength is left open, in the unit of its sample."""

    model: Settings
    refinement: Refinement | None
    check: NoiseCheck


def choose(job: Job, match_strength_of: Settings | None = None) -> Choice:
    """Choose every open value of `job`. Given `match_strength_of`, beta smooths about as much as that does."""
    settings, count = job.settings, job.layout.channels
    anew = not settings.refines or settings.noise is not None
    job = job.replace(refine=settings.refines, refinement=None if anew else settings.refinement)
    if not (names := job.settings.auto_fields):
        return Choice(job.replace(noise=None))
    found, checks, estimated_counts = [], [], []
    for index in range(count):
        values, check = _values(channel := ChannelSample(job, index), match_strength_of)
        found.append(values)
        checks += [check] if check else []
        estimated_counts += (
            [_expected(channel, values["refinement"])] if "refinement" in values else []
        )
    values = {name: tuple(each[name] for each in found) for name in names}
    single = {name: v[0] for name, v in values.items() if count == 1 and name != "refinement"}
    open_bounds = settings.psf is not None and settings.beta is None and settings.bounds is None
    if open_bounds and not match_strength_of and (lo := deblurring.lower_bound(job)) is not None:
        single["bounds"] = lo, None
    # The chosen values now hold all that the sample of noise had to say.
    return Choice(
        job.replace(**values | single, noise=None), tuple(checks), tuple(estimated_counts)
    )


def _values(
    channel: ChannelSample, match_strength_of: Settings | None
) -> tuple[dict[str, Any], NoiseCheck | None]:
    """Return the channel's chosen values, and its check if the strength or the noise is new."""
    job = channel.job
    wanted = channel.scaled(job.settings, job.layout)
    automatic = wanted.beta is None and match_strength_of is None
    values: dict[str, Any] = {}
    found = None
    if "refinement" in job.settings.auto_fields:
        # It belongs to the automatic strength, so that a given one says how much more is wanted.
        found = _checked(
            channel, wanted.replace(beta=None, delta=None, data_delta=None), refining=True
        )
        values["refinement"] = found.refinement
    elif automatic:
        found = _checked(channel, wanted, refining=False)
    if found and automatic and not (found.refinement and (wanted.delta or wanted.data_delta)):
        model = found.model
    else:
        match_strength_of = match_strength_of and channel.scaled(
            match_strength_of, Layout(job.image.shape, match_strength_of)
        )
        model = StrengthSearch(channel).choose(wanted, match_strength_of)
    reported = automatic or job.settings.noise is not None
    return values | channel.unscaled(model), found.check if found and reported else None


def _checked(channel: ChannelSample, wanted: Settings, *, refining: bool) -> _Automatic:
    """Choose the strength, with a more cautious noise model for as long as the check fails."""
    given = channel.job.settings.noise is not None
    for attempt in range(1 + _FALLBACKS):
        if attempt:
            channel.use(channel.survey.cautious(channel.noise))
        model, refinement = StrengthSearch(channel).choose(wanted), None
        if refining:
            refinement, trial = blend.choose(channel, model)
        elif channel.job.settings.psf is not None:
            trial = residual.Trial(*deblurring.fitted(channel, model))
        else:
            up, down = channel.risk.solved(channel.trial(model))
            y = np.where(channel.noise.sigmas > 0, channel.risk.inputs[1], np.nan)
            trial = residual.Trial(y, down, channel.risk.nudge((up, down)))
        figures = residual.measure(trial)
        if figures.passed or given or channel.noise.doubtful:
            break
    scaled = figures._replace(removed=figures.removed * channel.unit)
    check = NoiseCheck(
        channel.noise.kind + ", given" * given,
        _rounded(channel.sigma * channel.unit),
        Residual._make([*map(_rounded, scaled[:-1]), scaled.passed]),
        channel.noise.doubtful,
        fell_back=attempt > 0,
        mismatch=_rounded(channel.noise.mismatch),
    )
    return _Automatic(model, refinement, check)


def _expected(channel: ChannelSample, refinement: Refinement) -> PixelCounts:
    layout = channel.job.layout
    pixels = int(np.prod(layout.shape)) // layout.channels
    times = pixels / max(int(np.isfinite(channel.raw).sum()), 1)
    repaired = np.count_nonzero(channel.survey.changed) * channel.job.settings.repair
    top = refinement.noise.saturation[0] if refinement.noise.saturation else np.nan
    saturated = np.count_nonzero(channel.raw[~channel.survey.changed] == top)
    return PixelCounts(channel.index, pixels, round(times * repaired), round(times * saturated))


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
