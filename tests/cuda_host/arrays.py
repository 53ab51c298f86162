"""Simulated device arrays. Like CuPy's, they refuse to become NumPy arrays or to mix with them."""

import threading
import types
import weakref

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

METHODS = {
    "astype",
    "copy",
    "reshape",
    "transpose",
    "min",
    "max",
    "sum",
    "any",
    "all",
    "fill",
    "swapaxes",
}
ATTRIBUTES = {"shape", "ndim", "size", "dtype", "flags", "itemsize", "nbytes"}


class OutOfMemoryError(MemoryError):
    pass


class FakeGpu:
    """The state of the simulated GPU, and counters of how it is used."""

    capacity = 2**32
    used = 0
    """Bytes in the arrays that exist on the device."""
    fetched = 0
    """Bytes copied to the host."""
    calls = set()  # noqa: RUF012
    """(name, number of positional arguments, keywords) for each use of CuPy."""
    count = 1
    """The number of simulated GPUs. They all share one memory."""
    launches = []  # noqa: RUF012
    """(kernel name, GPU index) for each launch."""
    waits = releases = 0
    """How often the host has waited for the GPU, and how often the memory pool was emptied."""
    traffic = None
    """Bytes that kernels have moved to and from device memory. None turns the counting off."""
    thread = threading.local()

    @classmethod
    def current(cls):
        return getattr(cls.thread, "device", 0)


def _free(size):
    FakeGpu.used -= size


def wrap(value):
    """Turn the NumPy arrays and scalars in `value` into device arrays."""
    if isinstance(value, tuple):
        return tuple(map(wrap, value))
    return ndarray(np.asarray(value)) if isinstance(value, np.ndarray | np.generic) else value


def unwrap(value, indexing=False):
    """Turn the device arrays in `value` into NumPy's. Reject host arrays, except as indices."""
    if isinstance(value, ndarray):
        return value.host
    if isinstance(value, tuple | list):
        return type(value)(unwrap(item, indexing) for item in value)
    if isinstance(value, np.ndarray) and value.ndim and not indexing:
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    return value


def call_numpy(name, function, *args, **kwargs):
    """Run NumPy's `function` on device arrays, and record it as a call of CuPy's `name`."""
    FakeGpu.calls.add((name, len(args), tuple(sorted(kwargs))))
    with np.errstate(all="ignore"):
        result = function(*unwrap(args), **{key: unwrap(value) for key, value in kwargs.items()})
    if name in ("empty", "empty_like"):
        result.fill(-7e29 if result.dtype.kind == "f" else 77)
    return wrap(result)


class ndarray(NDArrayOperatorsMixin):
    device = types.SimpleNamespace(id=0)
    _counted = weakref.WeakValueDictionary()  # noqa: RUF012

    def __init__(self, host):
        if host.base is None and id(host) not in self._counted:
            if FakeGpu.used + host.nbytes > FakeGpu.capacity:
                raise OutOfMemoryError(f"Out of memory allocating {host.nbytes:,} bytes")
            FakeGpu.used += host.nbytes
            self._counted[id(host)] = host
            weakref.finalize(host, _free, host.nbytes)
        self.host = host

    def __getattr__(self, name):
        if name in ATTRIBUTES:
            return getattr(self.host, name)
        if name == "real":
            return wrap(self.host.real)
        if name in METHODS:
            return lambda *a, **k: call_numpy(
                f"ndarray.{name}", getattr(np.ndarray, name), self, *a, **k
            )
        raise AttributeError(name)

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Use .get().")

    def __array_ufunc__(self, ufunc, method, *inputs, **kwargs):
        assert method == "__call__"
        assert "where" not in kwargs, "CuPy's ufuncs have no where"
        return call_numpy(ufunc.__name__, ufunc, *inputs, **kwargs)

    def __array_function__(self, function, _, args, kwargs):
        if function is np.asarray:
            return asarray(*args, **kwargs)
        return call_numpy(function.__name__, function, *args, **kwargs)

    def __getitem__(self, index):
        return wrap(self.host[unwrap(index, indexing=True)])

    def __setitem__(self, index, value):
        self.host[unwrap(index, indexing=True)] = unwrap(value)

    def __iter__(self):
        return map(wrap, self.host)

    def __len__(self):
        return len(self.host)

    def __bool__(self):
        return bool(self.host)

    def __int__(self):
        return int(self.host)

    def __float__(self):
        FakeGpu.waits += 1
        return float(self.host)

    def get(self):
        FakeGpu.fetched += self.host.nbytes
        return self.host.copy()

    def set(self, array):
        assert type(array) is np.ndarray and self.host.flags.c_contiguous
        assert (array.shape, array.dtype) == (self.shape, self.dtype)
        self.host[...] = array


def asarray(array, dtype=None):
    FakeGpu.calls.add(("asarray", 1, ("dtype",)))
    if isinstance(array, ndarray):
        return wrap(np.asarray(array.host, dtype))
    assert np.asarray(array).dtype.isnative
    return wrap(np.array(array, dtype))
