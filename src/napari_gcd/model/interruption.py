"""Stopping work from another thread, part-way through a sweep that may take seconds."""

import contextlib
import contextvars
import math
import threading
from collections.abc import Iterator

SLAB_PIXELS = 2**21
_signal: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar(
    "interruption", default=None
)


class Interrupted(Exception):
    """The work was cancelled. Its iterate is usable as a start, but not fully swept."""


@contextlib.contextmanager
def interruptible(signal: threading.Event | None) -> Iterator[None]:
    """Make `checkpoint` raise once `signal` is set, within this context and on this thread."""
    token = _signal.set(signal)
    try:
        yield
    finally:
        _signal.reset(token)


def checkpoint() -> None:
    """Raise `Interrupted` if the work on this thread has been cancelled."""
    signal = _signal.get()
    if signal is not None and signal.is_set():
        raise Interrupted


def slabs(shape: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
    """Yield indices that cover `shape` in slabs, to keep temporaries small and allow a stop."""
    slice_pixels = math.prod(shape[1:])
    step = max(1, SLAB_PIXELS // slice_pixels)
    for start in range(0, shape[0], step):
        if slice_pixels > SLAB_PIXELS:
            yield from ((slice(start, start + 1), *rest) for rest in slabs(shape[1:]))
        else:
            checkpoint()
            yield (slice(start, start + step),)
