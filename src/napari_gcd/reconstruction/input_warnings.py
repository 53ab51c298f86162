"""Checks for input that was probably misdescribed, such as degrees passed as radians.

Each `*_warning` function returns the text of a warning, or "" if all is well.
"""

import numpy as np

from napari_gcd.model.geometry import Beam
from napari_gcd.reconstruction import helix

_MAX_TURNS = 2.01
"""Angles that span more turns than this are probably in degrees."""
_MAX_CONE_SPAN, _MAX_CONE_STEP = 170, 0.05
"""In radians. A helix may make many turns, so a cone beam's angles are probably in degrees if both
their span and their mean step exceed these."""
_MIN_MEDIAN_COUNTS = 100
"""Whole numbers with a median above this are taken for counts."""
_EDGE_FRACTION = 0.05
"""The fraction at each end of a range that counts as its edge: of the columns, of the rows, or of
the sorted values."""
_MIN_EDGE_EXCESS = 0.1
"""The ends of a mean row of counts exceed its mean by at least this fraction of its range."""
_FLIPPED_MISMATCH_RATIO = 0.7
"""The pitch's sign is suspect if flipping it multiplies the mismatch by less than this. Noise alone
moves the ratio by a few hundredths."""
_MAX_DC_PHASE = 0.3
"""In radians. Noise does not explain a larger phase at frequency zero."""


def beam_warning(beam: Beam) -> str:
    """Return a warning if the angles or the pitch are implausible."""
    span, pitch = np.ptp(beam.angles), beam.pitch
    if beam.center_row is None or span > max(_MAX_CONE_SPAN, _MAX_CONE_STEP * len(beam.angles)):
        return angles_warning(beam.angles)
    if not pitch:
        text = angles_warning(beam.angles)
        return text and f"{text} If they are radians and the scan is helical, give its pitch."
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
    """Return a warning if `center_row` is so far off centre that slices miss the detector."""
    offset = 0 if beam.center_row is None else beam.center_row - (beam.rows - 1) / 2
    if abs(offset) <= max(2, _EDGE_FRACTION * beam.rows):
        return ""
    return (
        f"The volume is centred on center_row, so its {'last' if offset > 0 else 'first'} "
        f"{abs(offset):.0f} slices are off the detector, and as many rows miss it. Pad the "
        "projections with rows of NaN until center_row is their middle."
    )


def angles_warning(angles: np.ndarray) -> str:
    """Return a warning if `angles` look like degrees."""
    if np.ptp(angles) <= _MAX_TURNS * 2 * np.pi:
        return ""
    return (
        f"The angles run from {angles.min():g} to {angles.max():g}, which looks like degrees. "
        "They are taken as radians: convert them with numpy.radians."
    )


def pitch_warning(y: np.ndarray, beam: Beam) -> str:
    """Return a warning if `y`, whose views are sorted by angle, fits the opposite pitch better."""
    mismatch, flipped = (
        helix.mismatch(y, beam._replace(feed_per_radian=sign * beam.feed_per_radian), beam.center)
        for sign in (1, -1)
    )
    if flipped < _FLIPPED_MISMATCH_RATIO * mismatch:
        return "The views fit a pitch of the other sign far better. Try that."
    return ""


def values_warning(views: np.ndarray) -> str:
    """Return a warning if `views`, a subsample on (view, row, column), are not line integrals."""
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
    """Say whether `views` look like raw counts: large whole numbers, or brightest at the rows'
    ends.

    Line integrals are lowest at the ends of a row or, if the subject is wider than the detector,
    are at least small numbers.
    """
    valid = np.isfinite(views)
    values = views[valid]
    if not values.size or np.quantile(values, _EDGE_FRACTION) <= 0:
        return False
    if np.median(values) > _MIN_MEDIAN_COUNTS and (values == np.rint(values)).all():
        return True
    ray_counts = (valid & (views > 0)).sum(axis=(0, 1))
    column_sums = np.where(valid, views, 0).sum(axis=(0, 1), dtype=float)
    profile = column_sums[ray_counts > 0] / ray_counts[ray_counts > 0]
    edge_columns = 1 + int(_EDGE_FRACTION * len(profile))
    edge_level = min(np.median(profile[:edge_columns]), np.median(profile[-edge_columns:]))
    return bool(edge_level > profile.mean() + _MIN_EDGE_EXCESS * np.ptp(profile))


def kspace_warning(y: np.ndarray) -> str:
    """Return a warning if the k-space `y` looks centred, or is not that of a real image."""
    peak = np.unravel_index(np.abs(y).argmax(), y.shape)
    if all(abs(at - size // 2) <= size // 8 for at, size in zip(peak, y.shape, strict=True)):
        return (
            "The k-space peaks in its middle, and frequency zero is expected first. "
            "Apply numpy.fft.ifftshift to it and to the mask."
        )
    if not any(peak) and abs(np.sin(np.angle(y[peak]))) > _MAX_DC_PHASE:
        return "The k-space is not that of a real image, as it must be. Correct its phase first."
    return ""
