"""One reconstruction in memory, sweep by sweep."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from napari_gcd.engine import planning
from napari_gcd.engine.loop import Loop
from napari_gcd.kernels import devices
from napari_gcd.kernels.interface import Kernels
from napari_gcd.model import checks
from napari_gcd.model.checks import Array
from napari_gcd.model.layout import Layout
from napari_gcd.model.neighbourhoods import Stencil, stencil
from napari_gcd.model.outcome import Outcome
from napari_gcd.model.problem import Problem
from napari_gcd.model.settings import Settings
from napari_gcd.reconstruction.measurements import Measurement
from napari_gcd.reconstruction.scales import scales_of, typical_beta
from napari_gcd.solvers.reconstruction import ReconstructionSolver


class Reconstruction:
    """A reconstruction in progress. `settings` must have no automatic values left by the first
    step.

    The solver starts from `settings.initial` where that is given and finite, and elsewhere from the
    measurement's `initial_image`.
    """

    def __init__(self, measurement: Measurement, settings: Settings) -> None:
        self.settings, self.device = settings, devices.select(settings.device, measurement.y)
        refuse_if_too_large(measurement, settings, self.device)
        self._measurement, kernels = measurement.loaded(), self.device.kernels
        with self.device.active():
            x = self._measurement.initial_image(kernels)
            self.peak, self.noise = scales_of(x)
            if (initial := self._per_voxel_setting("initial", kernels)) is not None:
                kernels.xp.copyto(x, initial, where=kernels.xp.isfinite(initial))
            self._kappa, self._start = self._per_voxel_setting("kappa", kernels), x
        self._loop: Loop[ReconstructionSolver] | None = None

    def use(self, settings: Settings) -> None:
        """Continue from the current image with another `beta`, `delta` or limit on the sweeps."""
        self.settings = settings
        if self._loop is not None:
            with self.device.active():
                self.solver.set_penalty(self._penalty(self.solver.x))
            self._loop = Loop(self.solver, settings)

    @property
    def started(self) -> bool:
        """Whether the solver exists yet. It depends on beta, and so is made at the first step."""
        return self._loop is not None

    @property
    def solver(self) -> ReconstructionSolver:
        return self._started_loop().solver

    @property
    def relative_strength(self) -> float:
        """The ratio of beta to `typical_beta`."""
        return float(
            self.settings.for_channel("beta", 0)
            / typical_beta(self._measurement, self.settings, self.peak)
        )

    @property
    def passes(self) -> int:
        """The number of sweeps so far."""
        return self.solver.sweeps if self.started else 0

    @property
    def finished(self) -> bool:
        return self._loop is not None and self._loop.finished

    @property
    def fraction_done(self) -> float:
        return self._started_loop().fraction_done

    def step(self) -> None:
        with self.device.active():
            self._started_loop().advance(1)

    def finish(self, progress: Callable[[float], Any] | None = None) -> Array:
        """Run to the end, and return the image."""
        with self.device.active():
            self._started_loop().finish(progress)
        return self.image()

    def image(self) -> Array:
        """Return the iterate on the device, in the result's shape, valid until the next step."""
        return self._measurement.result(self.solver.image() if self.started else self._start)

    def cost(self) -> float:
        with self.device.active():
            return self.solver.cost()

    @property
    def outcome(self) -> Outcome:
        converged = self._loop is not None and self._loop.stopping.converged
        return Outcome(self.settings, self.passes, converged, self.device.name)

    def _started_loop(self) -> Loop[ReconstructionSolver]:
        """Return the solver's loop, and create it on the first call."""
        if self._loop is None:
            penalty, self._start = self._penalty(self._start), None
            kernels, strength = self.device.kernels, self.relative_strength
            self._loop = Loop(
                self._measurement.solver_for(penalty, kernels, strength), self.settings
            )
        return self._loop

    def _per_voxel_setting(self, name: str, kernels: Kernels) -> Array | None:
        """Return the setting `name` as a volume on the device, or None if it is not set."""
        if (setting := getattr(self.settings, name)) is None:
            return None
        values, measurement = checks.on_host(setting), self._measurement
        if name == "kappa":
            checks.non_negative(name, values)
        volume = np.broadcast_to(values, measurement.shape).reshape(measurement.volume_shape)
        return kernels.put(volume, measurement.dtype)

    def _penalty(self, x: Array) -> Problem:
        """Return the penalty and the bounds as a denoising problem whose image is `x`."""
        settings = self.settings
        psi, phi = settings.curves(0)
        return Problem(
            y=x,
            weights=None,
            kappa=self._kappa,
            blur=None,
            stencil=reconstruction_stencil(self._measurement, settings),
            isotropic=settings.psi.isotropic,
            beta=settings.for_channel("beta", 0),
            psi=psi,
            phi=phi,
            bounds=settings.numeric_bounds,
            data_range=settings.numeric_bounds,
            bounds_active=any(map(math.isfinite, settings.numeric_bounds)),
            pixel_count=x.size,
            sigma=self.noise,
            tol_sigma=self.noise,
            mean_weight=1.0,
            min_weight=1.0,
        )


def reconstruction_stencil(measurement: Measurement, settings: Settings) -> Stencil:
    """Return the penalty's stencil, after checking `settings` against the result's shape."""
    layout, sizes = Layout(measurement.shape, settings), measurement.volume_shape
    steps = [layout.relative_spacing[axis] for axis in layout.axes]
    if sizes[1] == 1 and (len(steps) == 2 or measurement.shape[0] == 1):
        steps = [steps[-2], 0, steps[-1]]
    axis_steps = tuple(step if size > 1 else None for step, size in zip(steps, sizes, strict=True))
    return stencil(axis_steps, layout.diagonals, settings.distance_weighting)


def bytes_needed(measurement: Measurement, settings: Settings) -> int:
    """Return the memory that a reconstruction takes, including the penalty's dual variables."""
    kappa_arrays = 3 * (settings.kappa is not None)
    arrays = len(reconstruction_stencil(measurement, settings).offsets) + kappa_arrays
    duals = 1.1 * arrays * math.prod(measurement.volume_shape) * measurement.dtype.itemsize
    return measurement.bytes_needed() + int(duals)


def refuse_if_too_large(
    measurement: Measurement, settings: Settings, device: devices.Device
) -> None:
    with device.active():
        if planning.fits(size := bytes_needed(measurement, settings), device):
            return
        free = planning.format_bytes(device.kernels.free_bytes())
    raise planning.TooLarge(
        f"Reconstructing {measurement.shape} needs {planning.format_bytes(size)} of memory, and "
        f"{free} is free ({device.label}). Bin the projections, or take fewer rows. A parallel or "
        "fan beam runs in slabs if you pass a Dask array, or use the napari-gcd command."
    )
