"""Choosing all that the settings leave open, channel by channel."""

from typing import Any

from napari_gcd.model.job import Job
from napari_gcd.model.layout import Layout
from napari_gcd.model.settings import Settings
from napari_gcd.tuning import blend, deblurring
from napari_gcd.tuning.channel import Channel
from napari_gcd.tuning.strength import Strength

_DOUBT = (
    "Noise could not be told from fine detail{where}, so little is removed. "
    "If more of it is noise, raise the strength, beta."
)


def choose(job: Job, like: Settings | None = None) -> tuple[Job, str]:
    """`job` with every open value chosen, and a notice for the user, if any.

    Given `like`, beta smooths about as much as that does.
    """
    settings, count = job.settings, job.layout.channels
    job = job.but(
        refine=settings.refines, refinement=settings.refinement if settings.refines else None
    )
    if not (names := job.settings.unchosen):
        return job, ""
    found, doubtful = [], []
    for index in range(count):
        channel = Channel(job, index)
        found.append(_values(channel, like))
        if settings.beta is None and like is None and channel.noise.doubtful:
            doubtful.append(str(index))
    values = {name: tuple(each[name] for each in found) for name in names}
    single = {name: v[0] for name, v in values.items() if count == 1 and name != "refinement"}
    open_bounds = settings.psf is not None and settings.beta is None and settings.bounds is None
    if open_bounds and not like and (lo := deblurring.lower_bound(job)) is not None:
        single["bounds"] = lo, None
    notice = _DOUBT.format(where=f" in channel {', '.join(doubtful)}" * (count > 1))
    return job.but(**values | single), notice if doubtful else ""


def _values(channel: Channel, like: Settings | None) -> dict[str, Any]:
    job, strength = channel.job, Strength(channel)
    wanted = channel.scaled(job.settings, job.layout)
    model = strength.choose(wanted, like and channel.scaled(like, Layout(job.image.shape, like)))
    values: dict[str, Any] = {**channel.unscaled(model)}
    if "refinement" in job.settings.unchosen:
        # It belongs to the automatic strength, so that a given one says how much more is wanted.
        if like or wanted.beta is not None or wanted.delta or wanted.data_delta:
            model = strength.choose(wanted.but(beta=None, delta=None, data_delta=None))
        values["refinement"] = blend.choose(channel, model)
    return values
