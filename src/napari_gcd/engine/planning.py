"""Choosing the solver and the device, and making sure that the job fits in memory."""

import math
import pkgutil
from typing import NamedTuple

import numpy as np

from napari_gcd.engine.stage import Stage
from napari_gcd.kernels.devices import Device
from napari_gcd.model import checks
from napari_gcd.model.evidence import NoiseCheck
from napari_gcd.model.job import Job
from napari_gcd.model.methods import METHODS
from napari_gcd.model.regions import shape_of
from napari_gcd.model.settings import PER_PIXEL
from napari_gcd.solvers.denoising import DenoisingSolver
from napari_gcd.solvers.dual import Dual
from napari_gcd.solvers.gcd import GCD
from napari_gcd.solvers.richardson_lucy import RichardsonLucy

_SOLVER_NAMES = {
    pkgutil.resolve_name(f"napari_gcd.solvers.{path}"): name for name, _, path in METHODS
}
# Below this many bytes, it is not worth asking the system how much memory is free.
_NEGLIGIBLE_BYTES = 2**25


class TooLarge(MemoryError):
    """A job does not fit in memory, and was refused before it started."""


class Plan(NamedTuple):
    """A job with its solver class, its device and its stages."""

    job: Job
    method: type[DenoisingSolver]
    device: Device
    stages: tuple[Stage, ...] = ()
    """Empty for a trial on a sample, which is only solved and is too small to plan memory for."""
    notice: str = ""
    """What is done differently from what the user expects, and why."""
    noise_checks: tuple[NoiseCheck, ...] = ()

    @property
    def solver(self) -> str:
        """The name of `method`, as the option `solver` spells it."""
        return _SOLVER_NAMES.get(self.method, self.job.settings.solver)


def method_for(job: Job) -> type[DenoisingSolver]:
    """Return the solver class for `job`, or raise an error that names a solver which would do."""
    settings = job.settings
    if settings.deconvolves:
        # The option `solver` is the denoiser's, and this raises if it does not suit.
        method_for(job.replace_all(settings.without_blur()))
        return RichardsonLucy
    supported = [method for method in _SOLVER_NAMES if method.why_unsupported(job) is None]
    for method in sorted(supported, key=lambda method: -method.priority(job)):
        if settings.solver in ("auto", _SOLVER_NAMES[method]):
            return method
    model = f"potential {settings.potential!r} with data_fit {settings.data_fit!r}"
    model += "" if settings.psf is None else " and a psf"
    # Of the classes with that name, the first is for plain denoising and the last for blur.
    named = [method for method, name in _SOLVER_NAMES.items() if name == settings.solver]
    use_first = settings.is_l2_denoising or (settings.solver == "gcd" and settings.psf is None)
    reason = named[0 if use_first else -1].why_unsupported(job)
    raise ValueError(
        f"solver {settings.solver!r} cannot solve {model}: {reason}. "
        f"Use solver={_SOLVER_NAMES[supported[0]]!r} or 'auto'."
    )


def fit_to_memory(requested: Plan, *, together: bool, reusable: int = 0) -> Plan:
    """Return `requested` if it fits in memory, or else a leaner plan, or raise `TooLarge`.

    `together` says that all the parts are held at once, and not solved one after another.
    `reusable` is the number of bytes held on the device by an earlier run that this one replaces.
    """
    with requested.device.active():
        for plan in (requested, *_leaner_plans(requested)):
            if fits(job_bytes(plan, together=together), plan.device, reusable):
                return plan
        raise too_large_error(job_bytes(requested, together=together), requested.device)


def _leaner_plans(requested: Plan) -> list[Plan]:
    """Return the alternatives to `requested` that take less memory, the best first."""
    job, reason = requested.job, "The dual variables do not fit in memory"
    if requested.method is not Dual or job.settings.solver != "auto":
        return []
    notice = f"{reason} twice over, so momentum is off. The result is as exact, and comes later."
    plans = [requested._replace(job=job.replace(momentum=False), notice=notice)]
    if GCD.why_unsupported(job) is None:
        notice = (
            f"{reason}, so solver 'gcd' runs instead. It stops short of the minimiser, by about "
            "a tenth of the noise. For the exact result, work in blocks."
        )
        job = job.replace(inner_iterations=max(2, job.settings.inner_iterations))
        plans.append(requested._replace(job=job, method=GCD, notice=notice))
    return plans


def group_bytes(plan: Plan, dtype: np.dtype, *, borrowed: bool = False) -> int:
    """Return the bytes that the largest group of parts takes while it is solved.

    With `borrowed`, the solver reads the input in place, and needs no copy of it.
    """
    per_pixel_arrays = sum(getattr(plan.job.settings, name) is not None for name in PER_PIXEL)
    arrays = _work_arrays(plan, plan.stages) + per_pixel_arrays + (not borrowed)
    return math.ceil(arrays * _group_pixels(plan) * dtype.itemsize)


def _work_arrays(plan: Plan, stages: tuple[Stage, ...]) -> float:
    """Return the most arrays that any of the `stages` holds, since they run one after another."""
    solver_arrays = plan.method.work_arrays(plan.job, plan.device.kernels)
    return max((job_stage.work_arrays(plan.job, solver_arrays) for job_stage in stages), default=0)


def _group_pixels(plan: Plan) -> int:
    """Return the most pixels that are held at once: a part, or a window along the joint axes."""
    job = plan.job
    sides = list(shape_of(next(job.layout.parts()).region))
    for job_stage in plan.stages:
        for axis in job_stage.joint_axes(job):
            # A window may reach into one more part, if slices are stacked.
            window = job_stage.window(job) + 2 * (sides[axis] - 1)
            sides[axis] = int(min(job.layout.shape[axis], window))
    return math.prod(sides)


def job_bytes(plan: Plan, *, together: bool) -> int:
    """Return the bytes that the whole job takes on its device, beyond the input.

    `together` says that all the parts are held at once, and not solved one after another.
    """
    image, layout = plan.job.image, plan.job.layout
    dtype, size = checks.result_dtype(image.dtype), math.prod(image.shape)
    borrowed = (
        isinstance(image, plan.device.kernels.xp.ndarray)
        and image.dtype == dtype
        and image.flags.c_contiguous
        and layout.parts_contiguous
    )
    groups, parts = size / _group_pixels(plan), size / math.prod(next(layout.parts()).shape)
    working_bytes: float = group_bytes(plan, dtype, borrowed=borrowed)
    if together and any(job_stage.joint_axes(plan.job) for job_stage in plan.stages):
        # Only the solvers are held for all the parts. The window is counted below.
        working_bytes = group_bytes(plan._replace(stages=plan.stages[:1]), dtype, borrowed=borrowed)
        working_bytes *= parts
    elif together:
        working_bytes *= groups
    result_arrays = float(parts > 1)
    # The later stages run while the solvers are still held.
    if together and (later_stages := plan.stages[1:]):
        result_arrays += 1 + _work_arrays(plan, later_stages) / groups
    return math.ceil(working_bytes + result_arrays * size * dtype.itemsize)


def fits(size: int, device: Device, reusable: int = 0) -> bool:
    """Say whether `size` bytes fit on `device`, once `reusable` bytes have been freed."""
    return size < _NEGLIGIBLE_BYTES or size <= device.kernels.free_bytes() + reusable


def too_large_error(size: int, device: Device) -> TooLarge:
    return TooLarge(
        f"This job needs {format_bytes(size)} of memory, and "
        f"{format_bytes(device.kernels.free_bytes())} is free ({device.label}). "
        "Work in blocks: pass a Dask array to denoise, or use the napari-gcd command. "
        "Turning momentum off, or fewer neighbors, also takes less."
    )


def format_bytes(size: float) -> str:
    """Return a number of bytes as text, such as "1.5 GB"."""
    power = min(5, int(math.log10(max(size, 1)) / 3))
    return f"{size / 1000**power:.1f} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"
