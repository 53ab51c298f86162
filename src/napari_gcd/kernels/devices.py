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

_INSTALL_ADVICE = (
    "With an NVIDIA GPU, install this package's extra cuda12 or cuda13, "
    "whichever CUDA version nvidia-smi shows"
)


class DeviceError(RuntimeError):
    """A GPU was asked for and cannot be used."""


@dataclasses.dataclass(frozen=True)
class Device:
    """The CPU or one GPU, with the kernels that run on it."""

    name: str
    """The value of the option `device` that selects this device, such as "cuda:0"."""
    label: str
    """The description that users see."""
    kernels: Kernels
    index: int = 0
    reason: str = ""
    """Why no GPU is used, if "auto" fell back to the CPU."""

    @property
    def is_gpu(self) -> bool:
        return self.name != "cpu"

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """Make this device the current one within a ``with`` statement."""
        with self.kernels.using(self.index):
            yield

    def release(self) -> None:
        """Free the memory that no array uses, and ignore the errors of a device that has failed."""
        with contextlib.suppress(RuntimeError), self.active():
            self.kernels.release()

    def __str__(self) -> str:
        return f"{self.label}. {self.reason}" if self.reason else self.label


def select(name: str, image: Array = None) -> Device:
    """Return the device for `name`, a value of the option `device`.

    If `name` has no GPU number, the GPU is that of a CuPy `image`, or else CuPy's current one. If
    that GPU does not work, "auto" falls back to the CPU, and other names raise `DeviceError`.
    """
    if name == "cpu":
        return _cpu_device()
    _, _, number = name.partition(":")
    gpu = _probe_gpu(
        int(number) if number else image.device.id if is_cupy(image) else _query_cupy("current")
    )
    if isinstance(gpu, Device):
        return gpu
    if name != "auto":
        raise DeviceError(f"device={name!r} cannot be used. {gpu} Or pass device='cpu'.")
    return _cpu_device(gpu)


def gpus() -> list[Device]:
    """Return every GPU that works."""
    return [gpu for n in range(_query_cupy("count")) if isinstance(gpu := _probe_gpu(n), Device)]


def _query_cupy(function_name: str) -> int:
    """Return the result of the CUDA kernels' function "current" or "count".

    On any failure return 0, and leave the explanation to `_probe_gpu`.
    """
    with contextlib.suppress(Exception):
        return int(getattr(_load_cuda(), function_name)())
    return 0


@functools.cache
def _load_cuda() -> Any:
    """Return the package of CUDA kernels, or a message on why it does not load and what to do."""
    try:
        return importlib.import_module("napari_gcd.kernels.cuda")
    except Exception as error:  # a broken CuPy can raise anything
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            return f"No GPU is used because CuPy is not installed. {_INSTALL_ADVICE}."
        return f"CuPy does not load ({_first_line(error)}). {_INSTALL_ADVICE}, and no other CuPy."


def _cpu_device(reason: str = "") -> Device:
    from napari_gcd.kernels import cpu
    from napari_gcd.kernels.cpu import threads

    count = threads.available_threads()
    return Device("cpu", f"CPU, {count} thread{'s' * (count > 1)}", cpu, reason=reason)


@functools.cache
def _probe_gpu(index: int) -> Device | str:
    """Return GPU `index` if it runs a test kernel, or else a message with cause and remedy."""
    if isinstance(cuda := _load_cuda(), str):
        return cuda
    try:
        with interruptible(None):  # the result is cached, so the probe must not be interrupted
            return Device(f"cuda:{index}", f"GPU {index}, {cuda.probe(index)}", cuda, index)
    except Exception as error:
        return _explain_failure(error, index)


def _explain_failure(error: Exception, index: int) -> str:
    """Return a message with the likely cause of `error` on GPU `index`, and a remedy."""
    text = f"{type(error).__name__} {error}".lower()
    if "insufficientdriver" in text or "libcuda" in text or "nvcuda" in text or "ptx" in text:
        cause = "The NVIDIA driver is missing, or too old for this CuPy"
        remedy = "Install a current driver, or the extra cuda12 in place of cuda13"
    elif "nodevice" in text or "invaliddevice" in text:
        cause, remedy = f"There is no GPU {index}", "Check nvidia-smi and CUDA_VISIBLE_DEVICES"
    elif "nvrtc" in text:
        cause, remedy = "CUDA's compiler NVRTC is missing or failed", _INSTALL_ADVICE
    elif isinstance(error, MemoryError) or "memoryallocation" in text:
        cause, remedy = f"GPU {index} has no free memory", "Close what uses it, and start again"
    else:
        cause, remedy = f"GPU {index} did not run a test kernel", _INSTALL_ADVICE
    return f"{cause} ({_first_line(error)}). {remedy}."


def _first_line(error: Exception) -> str:
    return next(iter(str(error).strip().splitlines()), type(error).__name__)[:160]
