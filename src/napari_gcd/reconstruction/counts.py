"""From a detector's counts to line integrals and their weights. Lazy arrays stay lazy."""

import functools
from typing import Any

import numpy as np

from napari_gcd.model import checks
from napari_gcd.model.checks import Array
from napari_gcd.model.scale import MEDIAN_TO_SIGMA

_AIR = 0.05  # a line integral below this has met next to nothing
_LEAST_AIR = 0.02  # of the rays, for their noise to be measured by itself
_BRIGHTEST = 0.995  # the quantile of the counts that stands for air, if there are no flats
_STRIPES = (1 / 30, (15, 81)), (1 / 100, (5, 21))
"""The windows for wide and for narrow stripes: a share of the detector, and limits in columns.
Wider ones would take a round subject's own edge for a stripe."""
_VIEWS, _ROWS = 64, 8  # that are looked at


def line_integrals(counts: Array, flat: Array | None, dark: Array) -> tuple[Array, Array]:
    """y = -log((counts - dark) / (flat - dark)) and 1 / its variance, on (view, row, column).

    Where y is undefined it is NaN, with weight 0. With no `flat`, the brightest rays stand for it.
    """
    views, rows, _ = counts.shape
    index = (
        slice(first := max(0, views - _VIEWS) // 2, first + _VIEWS),
        slice(0, rows, -(-rows // _ROWS)),
    )
    sample = checks.on_host(counts[index]).astype(np.float32)
    if flat is None:
        flat = np.nanquantile(sample, _BRIGHTEST)
    dark, light = (np.broadcast_to(np.float32(a), counts.shape[1:]) for a in (dark, flat - dark))
    if not (light > 0).mean() > 0.5:
        raise ValueError(
            "The flats are no brighter than the darks. If they are blank or swapped, give others."
        )
    light = np.where(light > 0, light, np.float32(np.nan))

    def corrected(values: Array, dark: np.ndarray, light: np.ndarray) -> tuple[Array, Array]:
        signal = values.astype(np.float32) - dark
        signal = np.where((signal > 0) & np.isfinite(signal * light), signal, np.float32(np.nan))
        return -np.log(signal / light), np.where(signal > 0, signal, np.float32(0))

    y, signal = corrected(counts, dark, light)
    return y, signal * np.float32(_gain(*corrected(sample, dark[index[1]], light[index[1]])))


def _gain(y: np.ndarray, signal: np.ndarray) -> float:
    """Photons for each count, from how the rays in air, or else all, vary from view to view."""
    rough = np.abs(y[:-2] - 2 * y[1:-1] + y[2:]) * np.sqrt(signal[1:-1])
    usable = np.isfinite(rough)
    air = usable & (y[1:-1] < _AIR)
    rough = rough[air if air.sum() > _LEAST_AIR * air.size else usable]
    deviation = MEDIAN_TO_SIGMA * float(np.median(rough)) if rough.size else 0.0
    return deviation**-2 if deviation > 0 else 1.0


def without_rings(y: Array) -> Array:
    """`y` without the stripes that uneven detector pixels leave, by the method of Vo and others."""
    removal = algotom("prep.removal")
    if checks.is_dask(y):
        return y.rechunk({0: -1, 2: -1}).map_blocks(without_rings, meta=y._meta)
    known = np.isfinite(y)
    rows = np.where(known, np.exp(-y), np.exp(-np.nanmax(y))).swapaxes(0, 1)
    large, small = (int(np.clip(y.shape[2] * share, *ends)) | 1 for share, ends in _STRIPES)
    remove = functools.partial(removal.remove_all_stripe, la_size=large, sm_size=small)
    cleaned = np.stack([remove(np.ascontiguousarray(row)) for row in rows], 1)
    return np.where(known & (cleaned > 0), -np.log(np.abs(cleaned) + 1e-30), np.nan).astype(y.dtype)


def algotom(module: str) -> Any:
    return checks.optional(f"algotom.{module}", "ct")
