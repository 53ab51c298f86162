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

_MAX_FALLBACKS = 2
"""How many more cautious noise models are tried. After two, a quarter of the sigma removes
little."""


class Choice(NamedTuple):
    job: Job
    """The job with every value chosen."""
    noise_checks: tuple[NoiseCheck, ...] = ()
    """The check of each channel, if the strength is automatic or the user gave the noise."""
    estimated_counts: tuple[PixelCounts, ...] = ()
    """The numbers of repaired and saturated pixels in each channel, estimated from its sample."""


class _AutomaticChoice(NamedTuple):
    """The choice for a channel whose strength is left open, in the unit of its sample."""

    model: Settings
    refinement: Refinement | None
    check: NoiseCheck


def choose(job: Job, match_strength_of: Settings | None = None) -> Choice:
    """Choose every automatic value of `job`.

    If `match_strength_of` is given, beta is chosen to smooth about as much as those settings do.
    """
    settings, count = job.settings, job.layout.channels
    drop_refinement = not settings.refines or settings.noise is not None
    job = job.replace(
        refine=settings.refines, refinement=None if drop_refinement else settings.refinement
    )
    if not (names := job.settings.auto_fields):
        return Choice(job.replace(noise=None))
    by_channel, checks, estimated_counts = [], [], []
    for index in range(count):
        values, check = _choose_for_channel(channel := ChannelSample(job, index), match_strength_of)
        by_channel.append(values)
        checks += [check] if check else []
        estimated_counts += (
            [_estimate_counts(channel, values["refinement"])] if "refinement" in values else []
        )
    values = {name: tuple(channel_values[name] for channel_values in by_channel) for name in names}
    scalars = {name: v[0] for name, v in values.items() if count == 1 and name != "refinement"}
    auto_bounds = settings.psf is not None and settings.beta is None and settings.bounds is None
    if auto_bounds and not match_strength_of and (lo := deblurring.lower_bound(job)) is not None:
        scalars["bounds"] = lo, None
    # The option `noise` is dropped, because the chosen values hold all that was learnt from it.
    return Choice(
        job.replace(**values | scalars, noise=None), tuple(checks), tuple(estimated_counts)
    )


def _choose_for_channel(
    channel: ChannelSample, match_strength_of: Settings | None
) -> tuple[dict[str, Any], NoiseCheck | None]:
    """Return the channel's chosen values, and its check if the strength or the noise is new."""
    job = channel.job
    requested = channel.to_sample_unit(job.settings, job.layout)
    auto_beta = requested.beta is None and match_strength_of is None
    values: dict[str, Any] = {}
    auto_choice = None
    if "refinement" in job.settings.auto_fields:
        # The refinement is chosen for the automatic strength, even if the user gave one. The ratio
        # of the two strengths then says how much more smoothing is wanted.
        auto_choice = _choose_and_check(
            channel, requested.replace(beta=None, delta=None, data_delta=None), refining=True
        )
        values["refinement"] = auto_choice.refinement
    elif auto_beta:
        auto_choice = _choose_and_check(channel, requested, refining=False)
    if (
        auto_choice
        and auto_beta
        and not (auto_choice.refinement and (requested.delta or requested.data_delta))
    ):
        model = auto_choice.model
    else:
        match_strength_of = match_strength_of and channel.to_sample_unit(
            match_strength_of, Layout(job.image.shape, match_strength_of)
        )
        model = StrengthSearch(channel).choose(requested, match_strength_of)
    reported = auto_beta or job.settings.noise is not None
    return values | channel.to_image_unit(
        model
    ), auto_choice.check if auto_choice and reported else None


def _choose_and_check(
    channel: ChannelSample, requested: Settings, *, refining: bool
) -> _AutomaticChoice:
    """Choose the strength, with a more cautious noise model for as long as the check fails."""
    noise_given = channel.job.settings.noise is not None
    for attempt in range(1 + _MAX_FALLBACKS):
        if attempt:
            channel.use_noise(channel.survey.more_cautious(channel.noise))
        model, refinement = StrengthSearch(channel).choose(requested), None
        if refining:
            refinement, trial = blend.choose(channel, model)
        elif channel.job.settings.psf is not None:
            trial = residual.Trial(*deblurring.crop_and_reblurred(channel, model))
        else:
            up, down = channel.risk.minimisers(channel.sample_job(model))
            y = np.where(channel.noise.sigmas > 0, channel.risk.inputs[1], np.nan)
            trial = residual.Trial(y, down, channel.risk.probe_response((up, down)))
        figures = residual.measure(trial)
        if figures.passed or noise_given or channel.noise.doubtful:
            break
    scaled = figures._replace(removed=figures.removed * channel.unit)
    check = NoiseCheck(
        channel.noise.kind + ", given" * noise_given,
        _rounded(channel.sigma * channel.unit),
        Residual._make([*map(_rounded, scaled[:-1]), scaled.passed]),
        channel.noise.doubtful,
        fell_back=attempt > 0,
        mismatch=_rounded(channel.noise.mismatch),
    )
    return _AutomaticChoice(model, refinement, check)


def _estimate_counts(channel: ChannelSample, refinement: Refinement) -> PixelCounts:
    """Return the sample's counts of repaired and saturated pixels, scaled up to the channel."""
    layout = channel.job.layout
    pixels = int(np.prod(layout.shape)) // layout.channels
    factor = pixels / max(int(np.isfinite(channel.raw).sum()), 1)
    repaired = np.count_nonzero(channel.survey.repaired_mask) * channel.job.settings.repair
    saturation = refinement.noise.saturation[0] if refinement.noise.saturation else np.nan
    saturated = np.count_nonzero(channel.raw[~channel.survey.repaired_mask] == saturation)
    return PixelCounts(channel.index, pixels, round(factor * repaired), round(factor * saturated))


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
