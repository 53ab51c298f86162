"""Choosing the solver and the device, and making sure that the job fits in memory."""

import math
from typing import Any, NamedTuple

import numpy as np

from napari_gcd.kernels import devices
from napari_gcd.kernels.devices import Device
from napari_gcd.model import checks
from napari_gcd.model.checks import Array
from napari_gcd.model.layout import Layout
from napari_gcd.model.settings import PER_PIXEL, Settings
from napari_gcd.solvers.dual import Dual
from napari_gcd.solvers.fad import FAD
from napari_gcd.solvers.fista import FistaDual, FistaFAD
from napari_gcd.solvers.gcd import GCD
from napari_gcd.solvers.irn import IRN
from napari_gcd.solvers.robust import RobustGCD

METHODS: tuple[Any, ...] = (GCD, Dual, FAD, FistaDual, RobustGCD, IRN, FistaFAD)
"""Every solver class, in the order that "auto" prefers them but for the two exceptions in
`method_for`. It follows benchmarks/restoration.py. Some share a name."""

_NEGLIGIBLE = 2**25  # bytes that are not worth asking the system about


class TooLarge(MemoryError):
    """A job was refused before it started."""


class Plan(NamedTuple):
    settings: Settings
    """With `solver` named."""
    layout: Layout
    method: Any
    device: Device
    notice: str = ""
    """What is done differently from what the user expects, and why."""


def method_for(settings: Settings, layout: Layout) -> Any:
    """The solver class for a model, or an error that names one which could be used."""
    able = [method for method in METHODS if method.refusal(settings, layout) is None]
    if settings.psf is not None:
        able.sort(key=lambda method: method is not IRN)
    elif settings.potential == "tv":
        able.sort(key=lambda method: method is GCD)  # which stalls short of the minimiser
    for method in able:
        if settings.solver in ("auto", method.name):
            return method
    model = f"potential {settings.potential!r} with data_fit {settings.data_fit!r}"
    model += "" if settings.psf is None else " and a psf"
    # Of the classes with that name, the first is for plain denoising and the last for blur.
    named = [method for method in METHODS if method.name == settings.solver]
    first = settings.plain or (settings.solver == "gcd" and settings.psf is None)
    reason = named[0 if first else -1].refusal(settings, layout)
    raise ValueError(
        f"solver {settings.solver!r} cannot solve {model}: {reason}. "
        f"Use solver={min(able, key=METHODS.index).name!r} or 'auto'."
    )


def plan(image: Array, settings: Settings, *, together: bool, reusable: int = 0) -> Plan:
    """Plan to solve the parts of `image` `together`, or one after another.

    `reusable` bytes of the device are held by an earlier run that this one replaces.
    """
    layout = Layout(image.shape, settings)
    method = method_for(settings, layout)
    wanted = Plan(
        settings.but(solver=method.name), layout, method, devices.select(settings.device, image)
    )
    fallbacks = _leaner(wanted) if settings.solver == "auto" else []
    with wanted.device.active():
        for option in (wanted, *fallbacks):
            if fits(needed(image, option, together=together), option.device, reusable):
                return option
        raise too_large(needed(image, wanted, together=together), wanted.device)


def _leaner(wanted: Plan) -> list[Plan]:
    """What can be done in less memory, the best first."""
    if wanted.method is not Dual:
        return []
    settings, reason = wanted.settings, "The dual variables do not fit in memory"
    notice = f"{reason} twice over, so momentum is off. The result is as exact, and comes later."
    plans = [wanted._replace(settings=settings.but(momentum=False), notice=notice)]
    if GCD.refusal(settings, wanted.layout) is None:
        notice = (
            f"{reason}, so solver 'gcd' runs instead. It stops short of the minimiser, by about "
            "a tenth of the noise. For the exact result, work in blocks."
        )
        settings = settings.but(solver="gcd", inner_iterations=max(2, settings.inner_iterations))
        plans.append(wanted._replace(settings=settings, method=GCD, notice=notice))
    return plans


def working_bytes(plan: Plan, dtype: np.dtype, *, borrowed: bool = False) -> int:
    """What solving the largest part takes, when y is `borrowed` from the input or else copied."""
    given = sum(getattr(plan.settings, name) is not None for name in PER_PIXEL)
    images = (
        plan.method.images(plan.settings, plan.layout, plan.device.kernels) + given + (not borrowed)
    )
    return math.ceil(images * math.prod(next(plan.layout.parts()).shape) * dtype.itemsize)


def needed(image: Array, plan: Plan, *, together: bool) -> int:
    """The bytes that the whole job takes on its device, beyond the input."""
    dtype = checks.result_dtype(image.dtype)
    borrowed = (
        isinstance(image, plan.device.kernels.xp.ndarray)
        and image.dtype == dtype
        and image.flags.c_contiguous
        and plan.layout.in_order
    )
    size = math.prod(image.shape)
    parts = size / math.prod(next(plan.layout.parts()).shape)
    working = working_bytes(plan, dtype, borrowed=borrowed) * (parts if together else 1)
    return math.ceil(working + (size * dtype.itemsize if parts > 1 else 0))


def fits(size: int, device: Device, reusable: int = 0) -> bool:
    return size < _NEGLIGIBLE or size <= device.kernels.free_bytes() + reusable


def too_large(size: int, device: Device) -> TooLarge:
    return TooLarge(
        f"This job needs {in_units(size)} of memory, and {in_units(device.kernels.free_bytes())} "
        f"is free ({device.label}). Work in blocks: pass a Dask array to denoise, or use the "
        "napari-gcd command. Turning momentum off, or fewer neighbors, also takes less."
    )


def in_units(size: float) -> str:
    """A number of bytes, for people."""
    power = min(5, int(math.log10(max(size, 1)) / 3))
    return f"{size / 1000**power:.1f} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"
