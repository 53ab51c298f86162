"""Choosing the solver and the device, and making sure that the job fits in memory."""

import math
import pkgutil
from typing import NamedTuple

import numpy as np

from napari_gcd.kernels.devices import Device
from napari_gcd.model import checks
from napari_gcd.model.evidence import NoiseCheck
from napari_gcd.model.job import Job
from napari_gcd.model.methods import METHODS
from napari_gcd.model.settings import PER_PIXEL, Settings
from napari_gcd.solvers.base import Solver
from napari_gcd.solvers.dual import Dual
from napari_gcd.solvers.gcd import GCD

_NAMES = {pkgutil.resolve_name(f"napari_gcd.solvers.{path}"): name for name, _, path in METHODS}
_NEGLIGIBLE = 2**25  # bytes that are not worth asking the system about


class TooLarge(MemoryError):
    """A job was refused before it started."""


class Plan(NamedTuple):
    job: Job
    method: type[Solver]
    device: Device
    notice: str = ""
    """What is done differently from what the user expects, and why."""
    noise_checks: tuple[NoiseCheck, ...] = ()

    @property
    def solver(self) -> str:
        return _NAMES[self.method]


def method_for(job: Job) -> type[Solver]:
    """The solver class for a job, or an error that names one which could be used."""
    settings = job.settings
    able = [method for method in _NAMES if method.why_unsupported(job) is None]
    for method in sorted(able, key=lambda method: -method.priority(job)):
        if settings.solver in ("auto", _NAMES[method]):
            return method
    model = f"potential {settings.potential!r} with data_fit {settings.data_fit!r}"
    model += "" if settings.psf is None else " and a psf"
    # Of the classes with that name, the first is for plain denoising and the last for blur.
    named = [method for method, name in _NAMES.items() if name == settings.solver]
    first = settings.is_l2_denoising or (settings.solver == "gcd" and settings.psf is None)
    reason = named[0 if first else -1].why_unsupported(job)
    raise ValueError(
        f"solver {settings.solver!r} cannot solve {model}: {reason}. "
        f"Use solver={_NAMES[able[0]]!r} or 'auto'."
    )


def fit_to_memory(wanted: Plan, *, together: bool, reusable: int = 0) -> Plan:
    """`wanted`, or a leaner plan, for parts that are solved `together` or one after another.

    `reusable` bytes of the device are held by an earlier run that this one replaces.
    """
    with wanted.device.active():
        for plan in (wanted, *_leaner(wanted)):
            if fits(job_bytes(plan, together=together), plan.device, reusable):
                return plan
        raise too_large_error(job_bytes(wanted, together=together), wanted.device)


def _leaner(wanted: Plan) -> list[Plan]:
    """What can be done in less memory, the best first."""
    job, reason = wanted.job, "The dual variables do not fit in memory"
    if wanted.method is not Dual or job.settings.solver != "auto":
        return []
    notice = f"{reason} twice over, so momentum is off. The result is as exact, and comes later."
    plans = [wanted._replace(job=job.replace(momentum=False), notice=notice)]
    if GCD.why_unsupported(job) is None:
        notice = (
            f"{reason}, so solver 'gcd' runs instead. It stops short of the minimiser, by about "
            "a tenth of the noise. For the exact result, work in blocks."
        )
        job = job.replace(inner_iterations=max(2, job.settings.inner_iterations))
        plans.append(wanted._replace(job=job, method=GCD, notice=notice))
    return plans


def part_bytes(plan: Plan, dtype: np.dtype, *, borrowed: bool = False) -> int:
    """What solving the largest part takes, when y is `borrowed` from the input or else copied."""
    settings, layout = plan.job.settings, plan.job.layout
    given = sum(getattr(settings, name) is not None for name in PER_PIXEL)
    images = plan.method.work_arrays(plan.job, plan.device.kernels)
    if settings.refines:
        images = max(images, _refining_images(settings))
    images += given + (not borrowed)
    return math.ceil(images * math.prod(next(layout.parts()).shape) * dtype.itemsize)


def _refining_images(settings: Settings) -> int:
    """The result and two passes; and where pixels are filled in or weighted, their copies."""
    blanks = any(each.padding or each.no_data for each in settings.refinement or ())
    masked = blanks or settings.weights is not None or settings.kappa is not None
    return 8 if masked or not settings.is_l2_denoising else 4


def job_bytes(plan: Plan, *, together: bool) -> int:
    """The bytes that the whole job takes on its device, beyond the input."""
    image, layout = plan.job.image, plan.job.layout
    dtype, size = checks.result_dtype(image.dtype), math.prod(image.shape)
    borrowed = (
        isinstance(image, plan.device.kernels.xp.ndarray)
        and image.dtype == dtype
        and image.flags.c_contiguous
        and layout.parts_contiguous
    )
    parts = size / math.prod(next(layout.parts()).shape)
    working = part_bytes(plan, dtype, borrowed=borrowed) * (parts if together else 1)
    results = (parts > 1) + (together and plan.job.settings.refines) * (
        1 + _refining_images(plan.job.settings) / parts
    )
    return math.ceil(working + results * size * dtype.itemsize)


def fits(size: int, device: Device, reusable: int = 0) -> bool:
    return size < _NEGLIGIBLE or size <= device.kernels.free_bytes() + reusable


def too_large_error(size: int, device: Device) -> TooLarge:
    return TooLarge(
        f"This job needs {format_bytes(size)} of memory, and {format_bytes(device.kernels.free_bytes())} "
        f"is free ({device.label}). Work in blocks: pass a Dask array to denoise, or use the "
        "napari-gcd command. Turning momentum off, or fewer neighbors, also takes less."
    )


def format_bytes(size: float) -> str:
    """A number of bytes, for people."""
    power = min(5, int(math.log10(max(size, 1)) / 3))
    return f"{size / 1000**power:.1f} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"
