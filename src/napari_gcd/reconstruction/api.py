"""The public functions: `reconstruct` and `project`."""

import warnings
from typing import Any

import numpy as np

from napari_gcd.kernels import devices
from napari_gcd.model import checks
from napari_gcd.model.checks import Array
from napari_gcd.model.geometry import FourierSampling, Scanner, beam_of
from napari_gcd.model.neighbourhoods import NEIGHBOR_COUNTS
from napari_gcd.model.outcome import Outcome
from napari_gcd.model.settings import DEFAULTS, RECONSTRUCTION_OPTIONS, Settings
from napari_gcd.operators.fourier import Fourier
from napari_gcd.reconstruction import run, strength
from napari_gcd.reconstruction.input_warnings import beam_warning
from napari_gcd.reconstruction.kspace import Kspace
from napari_gcd.reconstruction.measurements import Measurement
from napari_gcd.reconstruction.scan import Scan

RECONSTRUCTION_DEFAULTS = {"bounds": (0.0, None), "max_iterations": 1000}
"""The defaults in which `reconstruct` differs from `denoise`."""
_SLAB_BYTES = 1e9
"""The memory budget of one slab of a lazy result."""


def reconstruct(
    projections: Array,
    geometry: Scanner | FourierSampling,
    beta: float | None = None,
    **options: Any,
) -> Array:
    """Return the image x that minimises

        J(x) = sum_i w_i [Ax - y]_i^2 / 2 + 2 beta sum_pairs kappa_jl psi(x_j - x_l)

    where y is `projections`, and A is what `project` computes for `geometry`.

    Parameters
    ----------
    projections : array
        Line integrals, -log(counts / flat), on (angles, columns) or (angles, rows, columns). They
        give an image of (columns, columns) or (rows, columns, columns), in attenuation per voxel
        length. A helix adds slices for its travel. NaN marks a missing ray. A Dask array gives a
        lazy image that is solved in slabs, unless the beam is a cone. With `FourierSampling`,
        complex k-space in the mask's shape.
    geometry : ParallelBeam, FanBeam, ConeBeam or FourierSampling
    beta : float or None
        Strength of the penalty. By default, the one that best predicts data that is held out.
    weights : array or None
        Each ray's weight, broadcast to `projections`: ideally 1 / variance. 0 leaves a ray out.
    bounds : (lo, hi) or None
        Limits on the result, by default (0, None).
    potential, delta, q, neighbors, spacing, distance_weighting, kappa, initial, device
        As in `denoise`, except that "lq-iso" is not available. `delta` is by default 0.5% of the
        image's peak. With `FourierSampling`, the potential is by default "tv-iso".
    max_iterations, tol
        The maximum number of sweeps over the data, by default 1000. The solver stops sooner once it
        estimates that the minimiser is within `tol` times the noise of the filtered
        backprojection.
    wavelet_weight : float
        With `FourierSampling`, the weight of a penalty on the size of Haar coefficients.

    Examples
    --------
    >>> import numpy as np
    >>> from napari_gcd import ParallelBeam
    >>> disc = 1.0 * (np.hypot(*np.mgrid[-24:25, -24:25]) < 15)
    >>> geometry = ParallelBeam(np.linspace(0, np.pi, 20, endpoint=False))
    >>> bool(np.std(reconstruct(project(disc, geometry), geometry) - disc) < 0.02)
    True
    """
    weights, options["beta"] = options.pop("weights", None), beta
    measurement: Measurement
    _check_geometry_type(geometry)
    if isinstance(geometry, FourierSampling):
        measurement = Kspace.of(projections, geometry, weights, options.pop("wavelet_weight", 0))
        options.setdefault("potential", "tv-iso")
    else:
        measurement = Scan.of(projections, geometry, weights)
    settings = settings_for(measurement, options)
    for warning in measurement.input_warnings():
        warnings.warn(warning, stacklevel=2)
    if checks.is_dask(measurement.y) and runs_in_slabs(measurement):
        from napari_gcd.reconstruction import slabs

        assert isinstance(measurement, Scan)
        local_settings = settings.replace(device="cpu" if settings.device == "cpu" else "auto")
        settings = strength.choose(measurement, local_settings).replace(device=settings.device)
        tiling = slabs.tiling(measurement, settings, _SLAB_BYTES, may_exceed_budget=True)
        return slabs.lazy_volume(measurement, settings, tiling, Outcome.warn)
    device = devices.select(settings.device, projections)
    run.refuse_if_too_large(measurement, settings, device)
    try:
        settings = strength.choose(measurement, settings.replace(device=device.name))
        image = (reconstruction := run.Reconstruction(measurement, settings)).finish()
        reconstruction.outcome.warn()
        del reconstruction
        return _as_array_like(projections, image)
    finally:
        device.release()


def project(volume: Array, geometry: Scanner | FourierSampling, *, device: str = "auto") -> Array:
    """Return the line integrals of an image of (columns, columns) or (rows, columns, columns).

    The result is on (angles, columns) or (angles, rows, columns), with lengths in voxels. A helix
    has fewer rows than the image has slices, by the source's travel. With `FourierSampling` the
    result is the image's k-space, with zeros where the mask is false.
    """
    x = checks.real_array("volume", volume)
    dtype = checks.result_dtype(x.dtype)
    selected_device = devices.select(Settings(device=device).device, x)
    _check_geometry_type(geometry)
    if isinstance(geometry, FourierSampling):
        if x.shape != geometry.mask.shape:
            raise ValueError(
                f"volume has the shape {x.shape}. It must have the mask's, {geometry.mask.shape}."
            )
        kspace = Fourier(np).forward(checks.on_host(x).astype(dtype))
        return _as_array_like(x, kspace * geometry.mask)
    if x.ndim not in (2, 3) or x.shape[-1] != x.shape[-2]:
        raise ValueError(
            f"volume has the shape {x.shape}. It must be one square slice or a stack of them. "
            "Pad it with zeros."
        )
    slices = len(x) if x.ndim == 3 else 1
    if slices <= (travel := beam_of(geometry, slices, x.shape[-1]).travel):
        raise ValueError(
            f"The source travels {travel} voxels, and the volume has {slices} slices. It needs one "
            "more for each row of the detector. Pad it, or check the pitch and the angles' unit."
        )
    if warning := beam_warning(beam := beam_of(geometry, slices - travel, x.shape[-1])):
        warnings.warn(warning, stacklevel=2)
    with selected_device.active():
        kernels = selected_device.kernels
        voxels = kernels.put(x.compute() if checks.is_dask(x) else x, dtype)
        if not bool(kernels.xp.isfinite(voxels).all()):
            raise ValueError("volume holds NaN or Inf. Replace those voxels, for instance by 0.")
        rays = kernels.Projector(beam, dtype).forward(voxels)
        if (obliquity := beam.obliquity()) is not None:
            rays *= kernels.put(obliquity, dtype)
    return _as_array_like(x, rays if x.ndim == 3 else rays[:, 0])


def settings_for(measurement: Measurement, options: dict[str, Any]) -> Settings:
    """Return the settings for the keyword `options` of `reconstruct`, checked against the data."""
    for name in options.keys() - RECONSTRUCTION_OPTIONS:
        if name in DEFAULTS:
            hint = " It belongs to denoise."
        else:
            hint = checks.hint(name, RECONSTRUCTION_OPTIONS)
        raise TypeError(f"reconstruct has no option {name!r} for this geometry.{hint}")
    settings = Settings.of(RECONSTRUCTION_DEFAULTS | options | {"refine": False})
    if settings.potential == "lq-iso":
        raise ValueError("reconstruct cannot take the potential 'lq-iso'. Use 'tv-iso' or 'qgg'.")
    if settings.neighbors not in (None, *(counts := NEIGHBOR_COUNTS[len(measurement.shape)])):
        raise ValueError(f"neighbors must be one of {counts} for an image of {measurement.shape}.")
    run.reconstruction_stencil(measurement, settings)
    return settings


def runs_in_slabs(measurement: Measurement) -> bool:
    """Say whether slabs can be used, which needs a 3D parallel- or fan-beam scan."""
    independent_rows = isinstance(measurement, Scan) and measurement.beam.center_row is None
    return independent_rows and len(measurement.shape) == 3


def _check_geometry_type(geometry: Any) -> None:
    if not isinstance(geometry, Scanner | FourierSampling):
        raise TypeError(
            "geometry must be a ParallelBeam, FanBeam, ConeBeam or FourierSampling, not "
            f"{type(geometry).__name__}. For a list of angles, pass ParallelBeam(angles)."
        )


def _as_array_like(source: Array, result: Array) -> Array:
    """Return `result` as a CuPy array if `source` is one, and otherwise as a NumPy array."""
    return np.asarray(result, like=source) if checks.is_cupy(source) else checks.on_host(result)
