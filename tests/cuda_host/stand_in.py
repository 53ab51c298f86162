"""The module that takes CuPy's place."""

import contextlib
import functools
import sys
import types

import numpy as np

import napari_gcd.kernels
from cuda_host import arrays, modules
from cuda_host.arrays import FakeGpu
from napari_gcd.kernels import devices

_PACKAGE = "napari_gcd.kernels.cuda"


@contextlib.contextmanager
def _device(index):
    if index >= FakeGpu.count:
        raise RuntimeError("cudaErrorInvalidDevice: invalid device ordinal")
    previous, FakeGpu.thread.device = FakeGpu.current(), index
    try:
        yield
    finally:
        FakeGpu.thread.device = previous


def _counter(name):
    """Return a function that adds 1 to the attribute `name` of `FakeGpu`."""
    return lambda: setattr(FakeGpu, name, getattr(FakeGpu, name) + 1)


def build():
    """Return a new module that imitates CuPy."""
    cupy, namespace = types.ModuleType("cupy"), types.SimpleNamespace
    cupy.ndarray, cupy.asarray, cupy.RawModule = arrays.ndarray, arrays.asarray, modules.RawModule
    cupy.cuda = namespace(
        Device=_device,
        get_current_stream=lambda: namespace(synchronize=_counter("waits")),
        runtime=namespace(
            getDevice=FakeGpu.current,
            getDeviceCount=lambda: FakeGpu.count,
            getDeviceProperties=lambda _: {"name": b"Stand-in"},
            memGetInfo=lambda: (FakeGpu.capacity - FakeGpu.used, FakeGpu.capacity),
        ),
    )
    pool = namespace(
        free_bytes=lambda: 0, get_limit=lambda: 0, free_all_blocks=_counter("releases")
    )
    cupy.get_default_memory_pool = lambda: pool

    def from_numpy(name, numpy_module=np, prefix=""):
        if name.startswith("_"):
            raise AttributeError(name)
        return functools.partial(arrays.call_numpy, prefix + name, getattr(numpy_module, name))

    cupy.fft = types.ModuleType("cupy.fft")
    cupy.fft.__getattr__ = functools.partial(from_numpy, numpy_module=np.fft, prefix="fft.")
    cupy.__getattr__ = from_numpy
    return cupy


@contextlib.contextmanager
def installed(cupy):
    """Make ``import cupy`` give the module `cupy` temporarily, or fail if `cupy` is None."""

    def cuda_module_names():
        return [name for name in sys.modules if name == "cupy" or name.startswith(_PACKAGE)]

    def unload():
        devices._probe_gpu.cache_clear()
        devices._load_cuda.cache_clear()
        FakeGpu.launches.clear()
        vars(napari_gcd.kernels).pop("cuda", None)
        return {name: sys.modules.pop(name) for name in cuda_module_names()}

    real_modules = unload()
    sys.modules["cupy"] = cupy
    try:
        yield cupy
    finally:
        unload()
        sys.modules.update(real_modules)
        if _PACKAGE in real_modules:
            napari_gcd.kernels.cuda = real_modules[_PACKAGE]
