"""What a job finds out about an image, and the warnings about it.

Outcomes hold these findings, and exports record them.
"""

from collections.abc import Iterable
from typing import NamedTuple

_AMBIGUOUS_WARNING = (
    "Noise could not be told from fine detail{where}, so little is removed. If more of it is "
    "noise, pass a sample of that as noise, or raise the strength, beta."
)
_FALLBACK_WARNING = (
    "What was removed at first did not look like noise{where}, so a more cautious noise model is "
    "used, and less is removed. To overrule that, pass a sample of the noise as noise."
)
_FAILED_CHECK_WARNING = (
    "What was removed does not look like noise{where}: some of it is the subject. "
    "Compare the result with the image before you measure on it."
)
_TOO_STRONG_WARNING = (
    "The array given as noise is at least {ratio:g} times too strong for the image's noise{where}, "
    "so part of the subject is removed. It must hold noise alone, in the image's unit."
)
_TOO_WEAK_WARNING = (
    "The array given as noise is only {ratio:g} times as strong as the noise that the image "
    "shows{where}, so little is removed. It must have the image's axes and unit."
)


class Residual(NamedTuple):
    """Statistics of the residual (image minus result), on the sample that chose the strength."""

    removed: float
    """The residual's root mean square."""
    bright_change: float = 0.0
    """The fraction by which bright objects changed, above the background."""
    bias: float = 0.0
    """The root mean square of the residual's mean by brightness, over `removed`. Noise gives 0."""
    edge_ratio: float = 1.0
    """The residual's power at edges over that in flat areas of equal brightness. Noise gives 1."""
    laplacian: float = 0.0
    """The residual's correlation with the result's Laplacian. Noise gives 0, and blur up to 1."""
    passed: bool = True
    """Whether the residual looks like noise."""


class NoiseCheck(NamedTuple):
    """One channel's noise, as an automatic job took it to be, and the check of what it removed."""

    model: str
    """The kind of noise: white, correlated or counted, and whether striped or user-supplied."""
    sigma: float
    residual: Residual
    doubtful: bool = False
    """Whether detail could not be told from noise."""
    fell_back: bool = False
    """Whether the first model failed the check, and this is a more cautious one."""
    mismatch: float = 1.0
    """The sigma of the user's `noise` over the image's, if the two disagree, and otherwise 1."""


class PixelCounts(NamedTuple):
    """Counts of one channel's pixels."""

    channel: int
    pixels: int
    repaired: int
    saturated: int


def sum_counts(pixel_counts: Iterable[Iterable[int]]) -> tuple[PixelCounts, ...]:
    """Add up the counts of parts or tiles, channel by channel."""
    totals: dict[int, list[int]] = {}
    for channel, *counts in pixel_counts:
        totals[channel] = [
            a + b for a, b in zip(totals.get(channel, [0, 0, 0]), counts, strict=True)
        ]
    return tuple(PixelCounts(channel, *counts) for channel, counts in sorted(totals.items()))


def noise_warnings(noise_checks: tuple[NoiseCheck, ...]) -> str:
    """Return what the user must know about the `noise_checks` of all channels, if anything."""
    by_text: dict[str, list[str]] = {}
    for channel, check in enumerate(noise_checks):
        text = (
            _FALLBACK_WARNING if check.fell_back else _AMBIGUOUS_WARNING if check.doubtful else ""
        )
        text = text if check.residual.passed or check.doubtful else _FAILED_CHECK_WARNING
        if check.mismatch != 1:
            text = _TOO_STRONG_WARNING if check.mismatch > 1 else _TOO_WEAK_WARNING
            text = text.format(ratio=float(f"{check.mismatch:.2g}"), where="{where}")
        if text:
            by_text.setdefault(text, []).append(str(channel))
    return " ".join(
        text.format(where=f" in channel {', '.join(channels)}" * (len(noise_checks) > 1))
        for text, channels in by_text.items()
    )


def pixel_warnings(pixel_counts: tuple[PixelCounts, ...], *, estimated: bool = False) -> str:
    """Return a sentence on the repaired pixels and one on the saturated ones, if there are any."""
    sentences, about = [], "about " * estimated
    if repaired := sum(counts.repaired for counts in pixel_counts):
        percent = _format_percent(repaired, sum(counts.pixels for counts in pixel_counts))
        sentences.append(
            f"Repaired {about}{repaired:,} pixel{'s' * (repaired > 1)} ({percent}) that stood out "
            "alone, as hot and dead pixels do. To keep them, turn repair off "
            "(repair=False, or --no-repair)."
        )
    if saturated := [counts for counts in pixel_counts if counts.saturated]:
        percentages = ", ".join(
            _format_percent(counts.saturated, counts.pixels)
            + f" in channel {counts.channel}" * (len(pixel_counts) > 1)
            for counts in saturated
        )
        sentences.append(
            f"Of the pixels, {about}{percentages} are saturated: their true intensity is unknown."
        )
    return " ".join(sentences)


def _format_percent(count: int, total: int) -> str:
    return f"{float(f'{100 * count / total:.2g}'):.10f}".rstrip("0").rstrip(".") + "%"
