"""Filtered backprojection, for a fan as Kak and Slaney give it and for a cone as Feldkamp does."""

import numpy as np
import scipy

from napari_gcd.model.geometry import Beam
from napari_gcd.model.interruption import slabs

_WIDEST_GAP = 4  # times the usual one between views: a wider one is a range that was not scanned
_TAPER = 0.1  # of a short scan's range, over which its ends fade out


def filtered(y: np.ndarray, known: np.ndarray, beam: Beam) -> np.ndarray:
    """The projections `y`, ready for `Projector.backproject_filtered`."""
    size, seen = beam.columns, known.any(axis=(1, 2))
    shares = np.zeros((len(y), 1, size))
    shares[seen, 0] = _shares(beam._replace(angles=beam.angles[seen]))
    length = scipy.fft.next_fast_len(2 * size, real=True)
    ramp, out, obliquity = _ramp(length).astype(y.dtype), np.empty_like(y), beam.obliquity()
    fading = np.linspace(1, 0, length - size, dtype=y.dtype)
    for cut, *_ in slabs((len(y), min(y[0].size, 2**21))):
        piece = filled(y[cut], known[cut]) * (shares[cut] * np.cos(beam.fan_angles())).astype(
            y.dtype
        )
        piece /= 1 if obliquity is None else obliquity
        # What overhangs the detector is taken to fade out, and not to end at once.
        beyond = piece[..., -1:] * fading**4 + piece[..., :1] * fading[::-1] ** 4
        spectrum = scipy.fft.rfft(np.concatenate([piece, beyond], axis=-1))
        out[cut] = scipy.fft.irfft(spectrum * ramp, length)[..., :size]
    return out


def field_of_view(beam: Beam) -> np.ndarray:
    """The mask of a slice's pixels that the detector's longer side reaches."""
    reach, places = max(beam.center, beam.columns - 1 - beam.center) + 0.5, np.arange(beam.columns)
    squares = (places - (beam.columns - 1) / 2) ** 2
    return squares[:, None] + squares <= reach**2 / (1 + (reach / (beam.distance or np.inf)) ** 2)


def _ramp(length: int) -> np.ndarray:
    """The ramp, from its samples in space, which get frequency zero right, under a cosine."""
    n = np.minimum(np.arange(length), length - np.arange(length))
    taps = np.where(n == 0, 0.25, -(n % 2) / (np.pi * np.maximum(n, 1)) ** 2)
    return np.fft.rfft(taps).real * np.cos(np.pi * np.fft.rfftfreq(length))


def filled(y: np.ndarray, known: np.ndarray) -> np.ndarray:
    """`y` with the rays that are not `known` interpolated along their rows."""
    y = y.copy()
    for index in map(tuple, np.argwhere(known.any(axis=-1) & ~known.all(axis=-1))):
        given, lost = np.flatnonzero(known[index]), np.flatnonzero(~known[index])
        y[index][lost] = np.interp(lost, given, y[index][given])
    return y


def _shares(beam: Beam) -> np.ndarray:
    """By view and column, the angle that a ray stands for. Those along one line share theirs."""
    period = np.pi if beam.distance is None else 2 * np.pi
    order = np.argsort(turned := beam.angles % period)
    gaps = np.diff(turned[order], append=turned[order[:1]] + period)
    steps = np.diff(np.sort(beam.angles))  # later turns may repeat the directions of the first
    usual = max(np.quantile(gaps, 0.75, method="lower"), np.median(steps) if steps.size else 0)
    usual = min(usual, period) or period
    widths, capped = np.empty(len(gaps)), np.where(gaps > _WIDEST_GAP * usual, usual, gaps)
    widths[order] = (capped + np.roll(capped, 1)) / 2
    if beam.distance is None or np.array_equal(capped, gaps):
        return widths[:, None] * np.pi / period
    start, span = (
        turned[order[(np.argmax(gaps) + 1) % len(gaps)]] - usual,
        period - gaps.max() + 2 * usual,
    )

    def presence(angles: np.ndarray) -> np.ndarray:
        along = (angles - start) % period / span
        return np.sin(np.pi / 2 * np.clip(np.minimum(along, 1 - along) / _TAPER, 0, 1)) ** 2

    own = presence(beam.angles[:, None])
    return (
        widths[:, None]
        * own
        / (own + presence(beam.angles[:, None] + np.pi - 2 * beam.fan_angles()))
    )
