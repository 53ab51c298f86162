"""The module that takes CuPy's place."""

import contextlib
import functools
import sys
import types

import numpy as np

import napari_gcd.kernels
from cuda_host import arrays, modules
from cuda_host.arrays import Card
from napari_gcd.kernels import devices

_PACKAGE = "napari_gcd.kernels.cuda"


@contextlib.contextmanager
def _device(index):
    if index >= Card.count:
        raise RuntimeError("cudaErrorInvalidDevice: invalid device ordinal")
    before, Card.thread.device = Card.current(), index
    try:
        yield
    finally:
        Card.thread.device = before


def _tally(name):
    return lambda: setattr(Card, name, getattr(Card, name) + 1)


def build():
    cupy, space = types.ModuleType("cupy"), types.SimpleNamespace
    cupy.ndarray, cupy.asarray, cupy.RawModule = arrays.ndarray, arrays.asarray, modules.RawModule
    cupy.cuda = space(
        Device=_device,
        get_current_stream=lambda: space(synchronize=_tally("waits")),
        runtime=space(
            getDevice=Card.current,
            getDeviceCount=lambda: Card.count,
            getDeviceProperties=lambda _: {"name": b"Stand-in"},
            memGetInfo=lambda: (Card.capacity - Card.used, Card.capacity),
        ),
    )
    pool = space(free_bytes=lambda: 0, get_limit=lambda: 0, free_all_blocks=_tally("releases"))
    cupy.get_default_memory_pool = lambda: pool

    def from_numpy(name, home=np, prefix=""):
        if name.startswith("_"):
            raise AttributeError(name)
        return functools.partial(arrays.through, prefix + name, getattr(home, name))

    cupy.fft = types.ModuleType("cupy.fft")
    cupy.fft.__getattr__ = functools.partial(from_numpy, home=np.fft, prefix="fft.")
    cupy.__getattr__ = from_numpy
    return cupy


@contextlib.contextmanager
def installed(cupy):
    """Have the package find `cupy` as CuPy. None stands for its absence."""

    def ours():
        return [name for name in sys.modules if name == "cupy" or name.startswith(_PACKAGE)]

    def forget():
        devices._gpu.cache_clear()
        devices._cuda.cache_clear()
        Card.launches.clear()
        vars(napari_gcd.kernels).pop("cuda", None)
        return {name: sys.modules.pop(name) for name in ours()}

    real = forget()
    sys.modules["cupy"] = cupy
    try:
        yield cupy
    finally:
        forget()
        sys.modules.update(real)
        if _PACKAGE in real:
            napari_gcd.kernels.cuda = real[_PACKAGE]
