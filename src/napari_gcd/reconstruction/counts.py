"""Converting a detector's counts to line integrals and their weights. Lazy arrays stay lazy."""

import functools
from typing import Any

import numpy as np

from napari_gcd.model import checks
from napari_gcd.model.checks import Array
from napari_gcd.model.scale import MEDIAN_TO_SIGMA

_MAX_AIR_INTEGRAL = 0.05
"""A ray whose line integral is below this has passed through almost nothing but air."""
_MIN_AIR_FRACTION = 0.02
"""If more than this fraction of the rays are in air, the noise is measured on those rays alone."""
_AIR_QUANTILE = 0.995
"""The quantile of the counts that stands for air if there are no flats."""
_STRIPE_WINDOWS = (1 / 30, (15, 81)), (1 / 100, (5, 21))
"""The filter windows for wide and for narrow stripes, each as a fraction of the detector's width
and its limits in columns. Wider windows would mistake a round subject's edge for a stripe."""
_SAMPLE_VIEWS, _SAMPLE_ROWS = 64, 8
"""The views and rows from which the gain, and a missing flat, are estimated."""


def line_integrals(counts: Array, flat: Array | None, dark: Array) -> tuple[Array, Array]:
    """Return y = -log((counts - dark) / (flat - dark)) and 1 / var(y), on (view, row, column).

    An undefined y is NaN, with weight 0. If `flat` is None, the brightest rays stand in for it.
    """
    views, rows, _ = counts.shape
    first_view = max(0, views - _SAMPLE_VIEWS) // 2
    sample_views = slice(first_view, first_view + _SAMPLE_VIEWS)
    sample_rows = slice(0, rows, -(-rows // _SAMPLE_ROWS))
    sample = checks.on_host(counts[sample_views, sample_rows]).astype(np.float32)
    if flat is None:
        flat = np.nanquantile(sample, _AIR_QUANTILE)
    dark, open_beam = (
        np.broadcast_to(np.float32(a), counts.shape[1:]) for a in (dark, flat - dark)
    )
    if not (open_beam > 0).mean() > 0.5:
        raise ValueError(
            "The flats are no brighter than the darks. If they are blank or swapped, give others."
        )
    open_beam = np.where(open_beam > 0, open_beam, np.float32(np.nan))

    def flat_correct(values: Array, dark: np.ndarray, open_beam: np.ndarray) -> tuple[Array, Array]:
        signal = values.astype(np.float32) - dark
        signal = np.where(
            (signal > 0) & np.isfinite(signal * open_beam), signal, np.float32(np.nan)
        )
        return -np.log(signal / open_beam), np.where(signal > 0, signal, np.float32(0))

    y, signal = flat_correct(counts, dark, open_beam)
    gain = _estimate_gain(*flat_correct(sample, dark[sample_rows], open_beam[sample_rows]))
    return y, signal * np.float32(gain)


def _estimate_gain(y: np.ndarray, signal: np.ndarray) -> float:
    """Return the photons per count, estimated from how the rays vary from view to view. Only rays
    in air are used, if there are enough."""
    roughness = np.abs(y[:-2] - 2 * y[1:-1] + y[2:]) * np.sqrt(signal[1:-1])
    valid = np.isfinite(roughness)
    air = valid & (y[1:-1] < _MAX_AIR_INTEGRAL)
    roughness = roughness[air if air.sum() > _MIN_AIR_FRACTION * air.size else valid]
    sigma = MEDIAN_TO_SIGMA * float(np.median(roughness)) if roughness.size else 0.0
    return sigma**-2 if sigma > 0 else 1.0


def remove_rings(y: Array) -> Array:
    """Return `y` without the stripes that uneven detector pixels leave, which would become rings in
    the image. The method is that of Vo and others."""
    removal = import_algotom("prep.removal")
    if checks.is_dask(y):
        return y.rechunk({0: -1, 2: -1}).map_blocks(remove_rings, meta=y._meta)
    valid = np.isfinite(y)
    rows = np.where(valid, np.exp(-y), np.exp(-np.nanmax(y))).swapaxes(0, 1)
    large, small = (
        int(np.clip(y.shape[2] * fraction, *limits)) | 1 for fraction, limits in _STRIPE_WINDOWS
    )
    remove = functools.partial(removal.remove_all_stripe, la_size=large, sm_size=small)
    cleaned = np.stack([remove(np.ascontiguousarray(row)) for row in rows], 1)
    return np.where(valid & (cleaned > 0), -np.log(np.abs(cleaned) + 1e-30), np.nan).astype(y.dtype)


def import_algotom(module: str) -> Any:
    return checks.import_optional(f"algotom.{module}", "ct")
