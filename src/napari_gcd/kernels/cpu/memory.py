"""Arrays in the host's memory."""

import contextlib
from pathlib import Path

import numpy as np
import psutil

from napari_gcd.model.checks import Array, on_host
from napari_gcd.model.interruption import slabs

_CGROUP = Path("/sys/fs/cgroup")
_KEPT_BYTES = 30 * 2**20  # just under the most that glibc's threshold rises to

# glibc gives freed arrays back to the system, and faults every page in again, until a larger one
# has been freed. That is a third of the time of a small solve. This one is never touched.
np.empty(_KEPT_BYTES, np.uint8)


def using(index: int) -> contextlib.AbstractContextManager[None]:
    return contextlib.nullcontext()


def put(array: Array, dtype: np.dtype) -> np.ndarray:
    array = on_host(array)
    if array.dtype == dtype and array.flags.c_contiguous and array.flags.aligned:
        return array
    copy = np.empty(array.shape, dtype)
    for slab in slabs(array.shape):
        copy[slab] = array[slab]
    return copy


def free_bytes() -> int:
    free = int(psutil.virtual_memory().available)
    # A container may be allowed less than the machine has. Cached files give way when needed.
    with contextlib.suppress(OSError, ValueError, KeyError):
        used = dict(line.split() for line in (_CGROUP / "memory.stat").read_text().splitlines())
        free = min(free, int((_CGROUP / "memory.max").read_text()) - int(used["anon"]))
    return free


def release() -> None:
    """NumPy keeps no pool."""
