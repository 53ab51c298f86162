"""Arrays in the host's memory."""

import contextlib
from pathlib import Path

import numpy as np
import psutil

from napari_gcd.model.checks import Array, on_host
from napari_gcd.model.interruption import slabs

_CGROUP = Path("/sys/fs/cgroup")
_MMAP_THRESHOLD_BYTES = 30 * 2**20  # just under the highest that glibc's threshold can rise

# glibc gives a freed array above its mmap threshold back to the system, so the next array must
# fault in every page again. That takes a third of the time of a small solve. Freeing a larger array
# raises the threshold to that size, so allocate and free one here. Its pages are never touched.
np.empty(_MMAP_THRESHOLD_BYTES, np.uint8)


def using(index: int) -> contextlib.AbstractContextManager[None]:
    """Return a context that does nothing, as there is only one CPU device to select."""
    return contextlib.nullcontext()


def put(array: Array, dtype: np.dtype) -> np.ndarray:
    """Return `array` as a C-contiguous NumPy array of `dtype`, copied only if necessary."""
    array = on_host(array)
    if array.dtype == dtype and array.flags.c_contiguous and array.flags.aligned:
        return array
    copy = np.empty(array.shape, dtype)
    for slab in slabs(array.shape):
        copy[slab] = array[slab]
    return copy


def free_bytes() -> int:
    free = int(psutil.virtual_memory().available)
    # A container may be allowed less memory than the machine has. Only its anonymous memory counts
    # as used, because cached files are evicted when needed.
    with contextlib.suppress(OSError, ValueError, KeyError):
        usage = dict(line.split() for line in (_CGROUP / "memory.stat").read_text().splitlines())
        free = min(free, int((_CGROUP / "memory.max").read_text()) - int(usage["anon"]))
    return free


def release() -> None:
    """Do nothing, as NumPy keeps no memory pool."""
