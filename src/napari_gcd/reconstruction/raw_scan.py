"""Converting a raw scan, as a file holds it, to line integrals and weights."""

import numpy as np

from napari_gcd.files.scans import RawScan
from napari_gcd.model.checks import Array
from napari_gcd.reconstruction import counts
from napari_gcd.reconstruction.input_warnings import looks_like_counts
from napari_gcd.reconstruction.scan import subsample

_CHUNKS = 16, 32, -1
_MAX_EAGER_RAYS = 2**26
"""A scan of up to this many rays is read into memory at once. A larger scan stays lazy."""
NO_FLATS = "It holds counts and no flats, so its brightest rays are taken for air."


def to_line_integrals(
    raw: RawScan, are_counts: bool | None = None
) -> tuple[Array, Array | None, str]:
    """Return a scan's line integrals (lazy if they are large), their weights, and a notice or "".

    If `are_counts` is None, the frames are taken for counts if they come with flats or darks, or
    look like counts.
    """
    for name, image in (("flats", raw.flat), ("darks", raw.dark)):
        if image is not None and image.shape != raw.frames.shape[1:]:
            raise ValueError(
                f"The {name} have the shape {image.shape}, and the projections "
                f"{raw.frames.shape[1:]}. Give those of the same scan."
            )
    frames = raw.frames
    if np.prod(frames.shape) <= _MAX_EAGER_RAYS:
        frames = np.asarray(frames[:])
    elif not hasattr(frames, "dask"):
        import dask.array as da

        frames = da.from_array(
            frames, _CHUNKS, name=False, fancy=False, meta=np.empty((0,) * 3, frames.dtype)
        )
    if are_counts is None:
        has_flat_or_dark = raw.flat is not None or raw.dark is not None
        are_counts = has_flat_or_dark or looks_like_counts(subsample(frames))
    if not are_counts:
        return frames.astype(np.float32), None, ""
    y, weights = counts.line_integrals(frames, raw.flat, 0 if raw.dark is None else raw.dark)
    return y, weights, NO_FLATS * (raw.flat is None)
