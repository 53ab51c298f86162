"""Signs that data is not what it is taken for. Each gives a warning's text, or nothing."""

import numpy as np

from napari_gcd.model.geometry import Beam
from napari_gcd.reconstruction import helix

_TURNS = 2.01  # angles that span more are more likely to be degrees
_MANY_TURNS, _COARSE = 170, 0.05
"""A helix's angles are more likely to be degrees if they span more, in steps that are longer."""
_LEAST_COUNTS = 100
_EDGE = 0.05  # of a row, at each end
_BRIGHTER = 0.1  # of a profile's range: by this much, counts are higher at its ends
_BETTER = 0.7  # of a mismatch; noise alone moves it by a few hundredths
_PHASE = 0.3  # radians at frequency zero, which noise does not explain


def beam_warning(beam: Beam) -> str:
    span, pitch = np.ptp(beam.angles), beam.pitch
    if beam.center_row is None or span > max(_MANY_TURNS, _COARSE * len(beam.angles)):
        return angles_warning(beam.angles)
    if not pitch:
        doubt = angles_warning(beam.angles)
        return doubt and f"{doubt} If they are radians and the scan is helical, give its pitch."
    if np.ptp(helix.unwrap_angles(beam.angles)) > max(span, 2 * np.pi):
        return "The angles start again after a turn. A helix's must count on: apply numpy.unwrap."
    if not beam.travel:
        return "The source travels under half a voxel in all. Check the unit of the pitch."
    if pitch > 2 * beam.rows:
        return (
            f"The source travels {pitch:.3g} voxels in a turn, and the detector is {beam.rows} "
            "high, so it sees no slice for half a turn. Take more rows, or check the pitch's unit."
        )
    return ""


def center_row_warning(beam: Beam) -> str:
    offset = 0 if beam.center_row is None else beam.center_row - (beam.rows - 1) / 2
    if abs(offset) <= max(2, _EDGE * beam.rows):
        return ""
    return (
        f"The volume is centred on center_row, so its {'last' if offset > 0 else 'first'} "
        f"{abs(offset):.0f} slices are off the detector, and as many rows miss it. Pad the "
        "projections with rows of NaN until center_row is their middle."
    )


def angles_warning(angles: np.ndarray) -> str:
    if np.ptp(angles) <= _TURNS * 2 * np.pi:
        return ""
    return (
        f"The angles run from {angles.min():g} to {angles.max():g}, which looks like degrees. "
        "They are taken as radians: convert them with numpy.radians."
    )


def pitch_warning(y: np.ndarray, beam: Beam) -> str:
    """`y` has its views in the order of their angles."""
    own, other = (
        helix.mismatch(y, beam._replace(feed_per_radian=sign * beam.feed_per_radian), beam.center)
        for sign in (1, -1)
    )
    return "The views fit a pitch of the other sign far better. Try that." * (other < _BETTER * own)


def values_warning(views: np.ndarray) -> str:
    """`views` is a sample on (view, row, column)."""
    values = views[np.isfinite(views)]
    if looks_like_counts(views):
        kind = "raw counts, which are highest where there is nothing"
    elif values.size and -np.quantile(values, 0.1) > 4 * abs(np.quantile(values, 0.99)):
        kind = "logarithms without their minus sign"
    else:
        return ""
    return (
        f"The projections look like {kind}. "
        "Pass line integrals: -log((counts - dark) / (flat - dark))."
    )


def looks_like_counts(views: np.ndarray) -> bool:
    """Line integrals are least at the ends of a row, or if the subject is wider, are small."""
    known = np.isfinite(views)
    values = views[known]
    if not values.size or np.quantile(values, _EDGE) <= 0:
        return False
    if np.median(values) > _LEAST_COUNTS and (values == np.rint(values)).all():
        return True
    seen = (known & (views > 0)).sum(axis=(0, 1))
    profile = np.where(known, views, 0).sum(axis=(0, 1), dtype=float)[seen > 0] / seen[seen > 0]
    count = 1 + int(_EDGE * len(profile))
    ends = min(np.median(profile[:count]), np.median(profile[-count:]))
    return bool(ends > profile.mean() + _BRIGHTER * np.ptp(profile))


def kspace_warning(y: np.ndarray) -> str:
    peak = np.unravel_index(np.abs(y).argmax(), y.shape)
    if all(abs(at - size // 2) <= size // 8 for at, size in zip(peak, y.shape, strict=True)):
        return (
            "The k-space peaks in its middle, and frequency zero is expected first. "
            "Apply numpy.fft.ifftshift to it and to the mask."
        )
    if not any(peak) and abs(np.sin(np.angle(y[peak]))) > _PHASE:
        return "The k-space is not that of a real image, as it must be. Correct its phase first."
    return ""
