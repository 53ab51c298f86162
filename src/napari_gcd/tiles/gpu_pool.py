"""Sharing this process's GPUs among blocks that start at the same time: one block to a GPU."""

import contextlib
import threading
from collections.abc import Iterator

from napari_gcd.kernels import devices
from napari_gcd.model.checks import Array, is_cupy

_busy: set[str] = set()
_freed = threading.Condition()


@contextlib.contextmanager
def device_for(name: str, image: Array) -> Iterator[str]:
    """Wait for a GPU that the option `device` allows, and hold it. The CPU needs no wait."""
    first = devices.select(name, image)
    if not first.is_gpu:
        yield first.name
        return
    others = [] if ":" in name or is_cupy(image) else devices.gpus()
    allowed = [device.name for device in (first, *others)]
    with _freed:
        taken = _freed.wait_for(lambda: next((each for each in allowed if each not in _busy), ""))
        _busy.add(taken)
    try:
        yield taken
    finally:
        with _freed:
            _busy.remove(taken)
            _freed.notify_all()
