"""Choosing all that the settings leave open, channel by channel, and checking the choice."""

from typing import Any, NamedTuple

import numpy as np

from napari_gcd.model.evidence import NoiseCheck, PixelCounts, Residual
from napari_gcd.model.job import Job
from napari_gcd.model.layout import Layout
from napari_gcd.model.refinement import Refinement
from napari_gcd.model.settings import Settings
from napari_gcd.noise import residual
from napari_gcd.tuning import blend, deblurring, deconvolution, joint, series
from napari_gcd.tuning.channel import ChannelSample
from napari_gcd.tuning.series_trial import ChosenChannel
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
    trial: residual.Trial
    """The sample and its result."""


class _ChannelChoice(NamedTuple):
    values: dict[str, Any]
    """The chosen options, in the image's unit."""
    check: NoiseCheck | None
    """The check, if the strength or the noise is new."""
    counts: PixelCounts | None
    """The estimated counts, if the refinement is new."""


def choose(job: Job, match_strength_of: Settings | None = None) -> Choice:
    """Choose every automatic value of `job`.

    If `match_strength_of` is given, beta is chosen to smooth about as much as those settings do.
    """
    settings, count = job.settings, job.layout.channels
    keep_refinement = "refinement" not in settings.auto_fields and settings.noise is None
    job = job.replace(
        refine=settings.refines,
        refinement=settings.refinement if settings.refines and keep_refinement else None,
    )
    if not (names := job.settings.auto_fields):
        return Choice(job.replace(noise=None))
    layout, indices = job.layout, range(count)
    one_series = layout.joint_axis is not None and layout.joint_axis == layout.channel_axis
    if settings.deconvolves:
        by_channel = [_choose_for_blur(job, index, match_strength_of) for index in indices]
    else:
        groups = [indices] if one_series else [[index] for index in indices]
        samples = ([ChannelSample(job, n) for n in group] for group in groups)
        by_channel = [c for group in samples for c in _choose_for_series(group, match_strength_of)]
    values = {name: tuple(choice.values[name] for choice in by_channel) for name in names}
    scalars = {name: v[0] for name, v in values.items() if count == 1 and name != "refinement"}
    minimises_blur = settings.psf is not None and not settings.deconvolves
    auto_bounds = minimises_blur and settings.beta is None and settings.bounds is None
    if auto_bounds and not match_strength_of and (lo := deblurring.lower_bound(job)) is not None:
        scalars["bounds"] = lo, None
    # The option `noise` is dropped, because the chosen values hold all that was learnt from it.
    return Choice(
        job.replace(**values | scalars, noise=None),
        tuple(choice.check for choice in by_channel if choice.check),
        tuple(choice.counts for choice in by_channel if choice.counts),
    )


def _choose_for_blur(job: Job, index: int, match_strength_of: Settings | None) -> _ChannelChoice:
    """Choose the denoising of one channel, and the deconvolution that follows it."""
    channel = ChannelSample(job.replace_all(job.settings.without_blur()), index)
    choice, automatic = _choose_for_channel(channel, match_strength_of)
    if automatic and (refinement := choice.values.get("refinement")):
        psf = job.settings.for_channel("psf", index)
        chosen = deconvolution.choose(channel, psf, refinement, automatic.trial)
        choice.values["refinement"] = refinement._replace(deconvolution=chosen)
    return choice


def _choose_for_series(
    channels: list[ChannelSample], match_strength_of: Settings | None
) -> list[_ChannelChoice]:
    """Choose for one channel, or for all if they are the frames along the joint axis."""
    job = channels[0].job
    if job.layout.joint_axis is None or "refinement" not in job.settings.auto_fields:
        return [_choose_for_channel(channel, match_strength_of)[0] for channel in channels]
    crops = series.read_crops(channels)
    if len(channels) == 1:
        series.measure_noise(channels[0], crops)
    pairs = [_choose_for_channel(channel, match_strength_of) for channel in channels]
    choices = [choice for choice, _ in pairs]
    chosen = [
        ChosenChannel(channel, automatic.model, choice.values["refinement"])
        for channel, (choice, automatic) in zip(channels, pairs, strict=True)
        if automatic
    ]
    shared, residuals = joint.choose(chosen, crops)
    choices[0].values["refinement"] = chosen[0].refinement._replace(joint=shared)
    for n, figures in enumerate(residuals):
        if check := choices[n].check:
            choices[n] = choices[n]._replace(check=check._replace(residual=_rounded_all(figures)))
    return choices


def _choose_for_channel(
    channel: ChannelSample, match_strength_of: Settings | None
) -> tuple[_ChannelChoice, _AutomaticChoice | None]:
    """Return the channel's choice, and that for an automatic strength if it was needed."""
    job = channel.job
    requested = channel.to_sample_unit(job.settings, job.layout)
    auto_beta = requested.beta is None and match_strength_of is None
    values: dict[str, Any] = {}
    automatic = counts = None
    if "refinement" in job.settings.auto_fields:
        # The refinement is chosen for the automatic strength, even if the user gave one. The ratio
        # of the two strengths then says how much more smoothing is wanted.
        automatic = _choose_and_check(
            channel, requested.replace(beta=None, delta=None, data_delta=None), refining=True
        )
        values["refinement"] = automatic.refinement
        counts = _estimate_counts(channel, values["refinement"])
    elif auto_beta:
        automatic = _choose_and_check(channel, requested, refining=False)
    has_delta = requested.delta or requested.data_delta
    if automatic and auto_beta and not (automatic.refinement and has_delta):
        model = automatic.model
    else:
        match_strength_of = match_strength_of and channel.to_sample_unit(
            match_strength_of, Layout(job.image.shape, match_strength_of)
        )
        model = StrengthSearch(channel).choose(requested, match_strength_of)
    reported = auto_beta or job.settings.noise is not None
    check = automatic.check if automatic and reported else None
    return _ChannelChoice(values | channel.to_image_unit(model), check, counts), automatic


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
        # The probe is no part of a constant image, from which nothing is removed.
        constant = not np.nanmax(channel.y, initial=0)
        figures = Residual(0.0) if constant else residual.measure(trial)
        if figures.passed or noise_given or channel.noise.doubtful:
            break
    check = NoiseCheck(
        channel.noise.kind + ", given" * noise_given,
        _rounded(channel.sigma * channel.unit),
        _rounded_all(figures._replace(removed=figures.removed * channel.unit)),
        channel.noise.doubtful,
        fell_back=attempt > 0,
        mismatch=_rounded(channel.noise.mismatch),
    )
    return _AutomaticChoice(model, refinement, check, trial)


def _estimate_counts(channel: ChannelSample, refinement: Refinement) -> PixelCounts:
    """Return the sample's counts of repaired and saturated pixels, scaled up to the channel."""
    layout = channel.job.layout
    pixels = int(np.prod(layout.shape)) // layout.channels
    factor = pixels / max(int(np.isfinite(channel.raw).sum()), 1)
    repaired = np.count_nonzero(channel.survey.repaired_mask) * channel.job.settings.repair
    saturation = refinement.noise.saturation[0] if refinement.noise.saturation else np.nan
    saturated = np.count_nonzero(channel.raw[~channel.survey.repaired_mask] == saturation)
    return PixelCounts(channel.index, pixels, round(factor * repaired), round(factor * saturated))


def _rounded_all(figures: Residual) -> Residual:
    return Residual._make([*map(_rounded, figures[:-1]), figures.passed])


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
