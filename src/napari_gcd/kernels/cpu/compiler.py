"""How the CPU kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import event
from numba.extending import register_jitable

from napari_gcd.kernels import compiling
from napari_gcd.model import potentials, wiener

F = TypeVar("F", bound=Callable[..., Any])

# Kernels allocate nothing, so they can do without reference counts, which are atomic.
_OPTIONS = {"error_model": "numpy", "_nrt": False}

_SOURCES = [*sorted(Path(__file__).parent.glob("*.py")), Path(potentials.__file__)]
_SOURCES.append(Path(wiener.__file__))
_FINGERPRINT = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:12]


class _Announcer(event.Listener):
    def on_start(self, happening: Any) -> None:
        if (function := happening.data["dispatcher"].py_func).__qualname__.endswith(_FINGERPRINT):
            compiling.active.add(function)

    def on_end(self, happening: Any) -> None:
        compiling.active.discard(happening.data["dispatcher"].py_func)


event.register("numba:compile", _Announcer())


def kernel(function: F) -> F:
    """Compile `function` at its first call, free of the GIL, and cache it on disk."""
    # Numba's cache watches only the function's own file. It names its files after the
    # function, so this makes it notice a change to any helper too.
    function.__qualname__ += f"_{_FINGERPRINT}"
    try:
        return numba.njit(nogil=True, cache=True, **_OPTIONS)(function)
    except RuntimeError:  # there is no folder that the cache may be written to
        return numba.njit(nogil=True, **_OPTIONS)(function)


def inline(function: F) -> F:
    """Make `function` a helper that is compiled into the kernels that call it."""
    return register_jitable(forceinline=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
