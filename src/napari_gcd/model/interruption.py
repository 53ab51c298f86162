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
    """The work was called off. Its iterate is usable as a start, but not fully swept."""


@contextlib.contextmanager
def interruptible(signal: threading.Event | None) -> Iterator[None]:
    """Within this block, and on this thread, `checkpoint` raises once `signal` is set."""
    token = _signal.set(signal)
    try:
        yield
    finally:
        _signal.reset(token)


def checkpoint() -> None:
    signal = _signal.get()
    if signal is not None and signal.is_set():
        raise Interrupted


def slabs(shape: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
    """Indices that cover `shape` in pieces, to keep temporaries small and to allow a stop."""
    inner = math.prod(shape[1:])
    step = max(1, SLAB_PIXELS // inner)
    for at in range(0, shape[0], step):
        if inner > SLAB_PIXELS:
            yield from ((slice(at, at + 1), *rest) for rest in slabs(shape[1:]))
        else:
            checkpoint()
            yield (slice(at, at + step),)
