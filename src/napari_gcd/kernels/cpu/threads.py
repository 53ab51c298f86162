"""A thread pool for kernels that have released the GIL."""

import collections
import contextlib
import itertools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

from napari_gcd.model.interruption import checkpoint

_LEAST_WORK = 200_000
"""The fewest pixel-neighbour pairs that are worth waking a thread for."""
_MOST_WORK = 25_000_000
"""The most that a thread takes on at once: some tens of milliseconds."""
_PIECE_WORK = 2_000_000
"""A piece in a queue: a millisecond or two, beside which a call from Python is cheap."""


def _cores() -> int:
    """Those that the process may run on, unless the user has set a number as for numba."""
    if (chosen := os.environ.get("NUMBA_NUM_THREADS", "").strip()).isdigit():
        return max(1, int(chosen))
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Shared:
    """What the whole process shares. A forked child has none of the threads, and starts anew."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.pool = ThreadPoolExecutor(max(os.cpu_count() or 1, 8), "napari-gcd-kernel")
        self.cores: int = _cores()
        self.claims: list[int] = []


_shared = _Shared()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _Shared.__init__(_shared))


def available() -> int:
    """How many threads one solve may use just now."""
    with _shared.lock:
        return max(1, min([_shared.cores, *_shared.claims]) // max(1, len(_shared.claims)))


@contextlib.contextmanager
def sharing(cores: int | None = None) -> Iterator[None]:
    """Mark a solve that runs beside others, such as a Dask task. They divide `cores` evenly."""
    claim = cores or _shared.cores
    with _shared.lock:
        _shared.claims.append(claim)
    try:
        yield
    finally:
        with _shared.lock:
            _shared.claims.remove(claim)


def thread_count(work: int) -> int:
    """How many threads to use for `work` pixel-neighbour pairs."""
    return max(1, min(available(), work // _LEAST_WORK))


def run_parallel(kernel: Callable[..., Any], calls: Sequence[tuple[Any, ...]]) -> None:
    """Call `kernel` with each tuple of arguments at once, the first on this thread."""
    checkpoint()
    futures = [_shared.pool.submit(kernel, *arguments) for arguments in calls[1:]]
    try:
        if calls:
            kernel(*calls[0])
    finally:
        wait(futures)
    for future in futures:
        future.result()


def rounds(work: int) -> int:
    """Into how many rounds to cut `work`, so that an interruption is seen soon."""
    return 1 + work // (_MOST_WORK * available())


def parallel_for(kernel: Callable[..., Any], count: int, work: int, *arguments: Any) -> None:
    """Share ``kernel(first, last, *arguments)`` over range(count) among the threads.

    They take pieces from one queue, so that a slow core holds up no other.
    """
    threads = thread_count(work)
    pieces = min(count, max(threads, work // _PIECE_WORK))
    queue = collections.deque(itertools.pairwise(count * n // pieces for n in range(pieces + 1)))

    def drain() -> None:
        try:
            while True:
                try:
                    first, last = queue.popleft()
                except IndexError:
                    return
                kernel(first, last, *arguments)
                checkpoint()
        finally:
            queue.clear()  # after an interruption or an error, the other threads stop too

    run_parallel(drain, [()] * min(threads, pieces))
