"""One reconstruction in memory, pass by pass."""

import math
from typing import Any

import numpy as np

from napari_gcd.engine import planning
from napari_gcd.engine.run import Outcome
from napari_gcd.engine.stopping import Stopping
from napari_gcd.kernels import devices
from napari_gcd.kernels.interface import Kernels
from napari_gcd.model import checks
from napari_gcd.model.checks import Array
from napari_gcd.model.layout import Layout
from napari_gcd.model.neighbourhoods import Stencil, stencil
from napari_gcd.model.problem import Problem
from napari_gcd.model.settings import Settings
from napari_gcd.reconstruction.measurements import Measurement
from napari_gcd.reconstruction.scales import scales_of, typical_beta

_FIRST_CHECK = 3


class Reconstruction:
    """`settings` has every value chosen. The start is its `initial`, or else the direct image."""

    def __init__(self, measurement: Measurement, settings: Settings) -> None:
        self.settings, self.device = settings, devices.select(settings.device, measurement.y)
        refuse_if_too_large(measurement, settings, self.device)
        self._measurement, kernels = measurement.loaded(), self.device.kernels
        with self.device.active():
            x = self._measurement.initial_image(kernels)
            self.peak, self.noise = scales_of(x)
            if (initial := self._per_voxel("initial", kernels)) is not None:
                kernels.xp.copyto(x, initial, where=kernels.xp.isfinite(initial))
            self._kappa, self._start = self._per_voxel("kappa", kernels), x
        self.solver: Any = None
        self.stopping = Stopping(settings.tol, settings.max_iterations, _FIRST_CHECK)

    def use(self, settings: Settings) -> None:
        """Go on from here with another `beta`, `delta` or limit on the passes."""
        self.settings = settings
        self.stopping = Stopping(settings.tol, settings.max_iterations, _FIRST_CHECK)
        if self.solver is not None:
            with self.device.active():
                self.solver.use(self._penalty(self.solver.x))

    @property
    def relative_strength(self) -> float:
        """beta over a typical one."""
        return float(
            self.settings.for_channel("beta", 0)
            / typical_beta(self._measurement, self.settings, self.peak)
        )

    @property
    def passes(self) -> int:
        return self.solver.sweeps if self.solver else 0

    @property
    def finished(self) -> bool:
        return self.stopping.converged or self.passes >= self.stopping.max_sweeps

    @property
    def fraction_done(self) -> float:
        """A guess at how much is done."""
        expected = (
            self.stopping.expected_sweeps
            if self.settings.tol == 0
            else min(self.stopping.expected_sweeps, self.passes + 20)
        )
        return 1.0 if self.finished else self.passes / max(expected, self.passes + 1)

    def step(self) -> None:
        with self.device.active():
            if self.solver is None:
                penalty, self._start = self._penalty(self._start), None
                self.solver = self._measurement.solver_for(
                    penalty, self.device.kernels, self.relative_strength
                )
            self.solver.advance()
            if self.stopping.tol and self.passes == self.stopping.next_check:
                self.stopping.update(
                    self.passes, self.solver.error(self._measurement.result), bound=False
                )

    def image(self) -> Array:
        """The iterate on the device, in the result's shape. It is valid until the next step."""
        return self._measurement.result(self.solver.x if self.solver else self._start)

    def cost(self) -> float:
        with self.device.active():
            return float(self.solver.cost())

    @property
    def outcome(self) -> Outcome:
        return Outcome(self.settings, self.passes, self.stopping.converged, self.device.name)

    def _per_voxel(self, name: str, kernels: Kernels) -> Array | None:
        if (given := getattr(self.settings, name)) is None:
            return None
        values, measurement = checks.on_host(given), self._measurement
        if name == "kappa":
            checks.non_negative(name, values)
        whole = np.broadcast_to(values, measurement.shape).reshape(measurement.volume_shape)
        return kernels.put(whole, measurement.dtype)

    def _penalty(self, x: Array) -> Problem:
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
            least_weight=1.0,
        )


def finish(run: Reconstruction, progress: Any = None) -> Array:
    while not run.finished:
        run.step()
        if progress is not None:
            progress(run.fraction_done)
    return run.image()


def reconstruction_stencil(measurement: Measurement, settings: Settings) -> Stencil:
    """It also checks the settings against the result's shape."""
    layout, sizes = Layout(measurement.shape, settings), measurement.volume_shape
    steps = [layout.relative_spacing[axis] for axis in layout.axes]
    if sizes[1] == 1 and (len(steps) == 2 or measurement.shape[0] == 1):
        steps = [steps[-2], 0, steps[-1]]
    live = tuple(step if size > 1 else None for step, size in zip(steps, sizes, strict=True))
    return stencil(live, layout.diagonals, settings.distance_weighting)


def bytes_needed(measurement: Measurement, settings: Settings) -> int:
    arrays = len(reconstruction_stencil(measurement, settings).offsets) + 3 * (
        settings.kappa is not None
    )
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
        f"Reconstructing {measurement.shape} needs {planning.format_bytes(size)} of memory, and {free} "
        f"is free ({device.label}). Bin the projections, or take fewer rows. A parallel or fan "
        "beam runs in slabs if you pass a Dask array, or use the napari-gcd command."
    )
