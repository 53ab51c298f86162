"""Sharing this process's GPUs among tiles that run at the same time, one tile to a GPU."""

import contextlib
import threading
from collections.abc import Iterator

from napari_gcd.kernels import devices
from napari_gcd.model.checks import Array, is_cupy

_busy_gpus: set[str] = set()
_gpu_freed = threading.Condition()


@contextlib.contextmanager
def device_for(name: str, image: Array) -> Iterator[str]:
    """Wait for a free GPU that the `device` option `name` allows, hold it, and yield its name.

    Any GPU will do, unless `name` picks one or `image` is already on one. The CPU needs no wait.
    """
    preferred = devices.select(name, image)
    if not preferred.is_gpu:
        yield preferred.name
        return
    alternatives = [] if ":" in name or is_cupy(image) else devices.gpus()
    allowed = [device.name for device in (preferred, *alternatives)]
    with _gpu_freed:
        acquired = _gpu_freed.wait_for(
            lambda: next((gpu for gpu in allowed if gpu not in _busy_gpus), "")
        )
        _busy_gpus.add(acquired)
    try:
        yield acquired
    finally:
        with _gpu_freed:
            _busy_gpus.remove(acquired)
            _gpu_freed.notify_all()
