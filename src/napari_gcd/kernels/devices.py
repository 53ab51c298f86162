"""Choosing between the CPU and a GPU."""

import contextlib
import dataclasses
import functools
import importlib
from collections.abc import Iterator
from typing import Any

from napari_gcd.kernels.interface import Kernels
from napari_gcd.model.checks import Array, is_cupy
from napari_gcd.model.interruption import interruptible

_INSTALL = (
    "With an NVIDIA GPU, install this package's extra cuda12 or cuda13, "
    "whichever CUDA version nvidia-smi shows"
)


class DeviceError(RuntimeError):
    """A GPU was asked for and cannot be used."""


@dataclasses.dataclass(frozen=True)
class Device:
    name: str
    """As the option `device` takes it."""
    label: str
    kernels: Kernels
    index: int = 0
    reason: str = ""
    """Why this is the CPU although a GPU would have been welcome."""

    @property
    def is_gpu(self) -> bool:
        return self.name != "cpu"

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        with self.kernels.using(self.index):
            yield

    def release(self) -> None:
        """Give back the memory of dead arrays, even if the device has failed."""
        with contextlib.suppress(RuntimeError), self.active():
            self.kernels.release()

    def __str__(self) -> str:
        return f"{self.label}. {self.reason}" if self.reason else self.label


def select(name: str, image: Array = None) -> Device:
    """The device that the option `device` stands for. With no number, that is the GPU of a CuPy
    `image`, or else CuPy's current one."""
    if name == "cpu":
        return _cpu()
    _, _, number = name.partition(":")
    found = _gpu(int(number) if number else image.device.id if is_cupy(image) else _ask("current"))
    if isinstance(found, Device):
        return found
    if name != "auto":
        raise DeviceError(f"device={name!r} cannot be used. {found} Or pass device='cpu'.")
    return _cpu(found)


def gpus() -> list[Device]:
    """Every GPU that works."""
    return [found for n in range(_ask("count")) if isinstance(found := _gpu(n), Device)]


def _ask(question: str) -> int:
    """CuPy's `current` device or its `count` of them; 0 if it cannot tell. `_gpu` says why."""
    with contextlib.suppress(Exception):
        return int(getattr(_cuda(), question)())
    return 0


@functools.cache
def _cuda() -> Any:
    """The kernels, or the reason why they do not load and what to do about it."""
    try:
        return importlib.import_module("napari_gcd.kernels.cuda")
    except Exception as error:  # a broken CuPy can raise anything
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            return f"No GPU is used because CuPy is not installed. {_INSTALL}."
        return f"CuPy does not load ({_first_line(error)}). {_INSTALL}, and no other CuPy."


def _cpu(reason: str = "") -> Device:
    from napari_gcd.kernels import cpu
    from napari_gcd.kernels.cpu import threads

    count = threads.available()
    return Device("cpu", f"CPU, {count} thread{'s' * (count > 1)}", cpu, reason=reason)


@functools.cache
def _gpu(index: int) -> Device | str:
    """A GPU that has run a kernel, or the reason why there is none and what to do about it."""
    if isinstance(cuda := _cuda(), str):
        return cuda
    try:
        with interruptible(None):  # the answer is kept, so it must not be one that was cut short
            return Device(f"cuda:{index}", f"GPU {index}, {cuda.prove(index)}", cuda, index)
    except Exception as error:
        return _diagnosis(error, index)


def _diagnosis(error: Exception, index: int) -> str:
    text = f"{type(error).__name__} {error}".lower()
    if "insufficientdriver" in text or "libcuda" in text or "nvcuda" in text or "ptx" in text:
        cause = "The NVIDIA driver is missing, or too old for this CuPy"
        remedy = "Install a current driver, or the extra cuda12 in place of cuda13"
    elif "nodevice" in text or "invaliddevice" in text:
        cause, remedy = f"There is no GPU {index}", "Check nvidia-smi and CUDA_VISIBLE_DEVICES"
    elif "nvrtc" in text:
        cause, remedy = "CUDA's compiler NVRTC is missing or failed", _INSTALL
    elif isinstance(error, MemoryError) or "memoryallocation" in text:
        cause, remedy = f"GPU {index} has no free memory", "Close what uses it, and start again"
    else:
        cause, remedy = f"GPU {index} did not run a test kernel", _INSTALL
    return f"{cause} ({_first_line(error)}). {remedy}."


def _first_line(error: Exception) -> str:
    return next(iter(str(error).strip().splitlines()), type(error).__name__)[:160]
