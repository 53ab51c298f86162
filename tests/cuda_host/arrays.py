"""Device arrays. As CuPy's do, they refuse to become NumPy arrays or to mix with them."""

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


class Card:
    """The state of the pretended GPU."""

    capacity = 2**32
    used = 0
    """Bytes in live arrays."""
    fetched = 0
    """Bytes copied to the host."""
    calls = set()  # noqa: RUF012
    """(name, number of positional arguments, keywords) for each use of CuPy."""
    count = 1
    """How many such GPUs there are. They share the one memory."""
    launches = []  # noqa: RUF012
    """The kernel and the GPU of each."""
    waits = releases = 0
    traffic = None
    """If it is a number, the bytes that kernels move to and from the device's memory are added."""
    thread = threading.local()

    @classmethod
    def current(cls):
        return getattr(cls.thread, "device", 0)


def _free(size):
    Card.used -= size


def wrap(value):
    if isinstance(value, tuple):
        return tuple(map(wrap, value))
    return ndarray(np.asarray(value)) if isinstance(value, np.ndarray | np.generic) else value


def unwrap(value, indexing=False):
    if isinstance(value, ndarray):
        return value.host
    if isinstance(value, tuple | list):
        return type(value)(unwrap(item, indexing) for item in value)
    if isinstance(value, np.ndarray) and value.ndim and not indexing:
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    return value


def through(name, function, *args, **kwargs):
    """Call NumPy's `function` as CuPy's `name`."""
    Card.calls.add((name, len(args), tuple(sorted(kwargs))))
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
            if Card.used + host.nbytes > Card.capacity:
                raise OutOfMemoryError(f"Out of memory allocating {host.nbytes:,} bytes")
            Card.used += host.nbytes
            self._counted[id(host)] = host
            weakref.finalize(host, _free, host.nbytes)
        self.host = host

    def __getattr__(self, name):
        if name in ATTRIBUTES:
            return getattr(self.host, name)
        if name == "real":
            return wrap(self.host.real)
        if name in METHODS:
            return lambda *a, **k: through(
                f"ndarray.{name}", getattr(np.ndarray, name), self, *a, **k
            )
        raise AttributeError(name)

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Use .get().")

    def __array_ufunc__(self, ufunc, method, *inputs, **kwargs):
        assert method == "__call__"
        assert "where" not in kwargs, "CuPy's ufuncs have no where"
        return through(ufunc.__name__, ufunc, *inputs, **kwargs)

    def __array_function__(self, function, _, args, kwargs):
        if function is np.asarray:
            return asarray(*args, **kwargs)
        return through(function.__name__, function, *args, **kwargs)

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
        Card.waits += 1
        return float(self.host)

    def get(self):
        Card.fetched += self.host.nbytes
        return self.host.copy()

    def set(self, array):
        assert type(array) is np.ndarray and self.host.flags.c_contiguous
        assert (array.shape, array.dtype) == (self.shape, self.dtype)
        self.host[...] = array


def asarray(array, dtype=None):
    Card.calls.add(("asarray", 1, ("dtype",)))
    if isinstance(array, ndarray):
        return wrap(np.asarray(array.host, dtype))
    assert np.asarray(array).dtype.isnative
    return wrap(np.array(array, dtype))
