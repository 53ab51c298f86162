"""A thread pool for kernels, which run without the global interpreter lock (GIL).

Work is measured in pixel-neighbour pairs.
"""

import collections
import contextlib
import itertools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

from napari_gcd.model.interruption import checkpoint

_MIN_WORK = 200_000
"""The least work that is worth waking a thread for."""
_MAX_WORK = 25_000_000
"""The most work for a thread between checks for an interruption: some tens of milliseconds."""
_CHUNK_WORK = 2_000_000
"""The work in a chunk of `parallel_for`: a millisecond or two, which dwarfs a call from Python."""


def _count_cores() -> int:
    """Return NUMBA_NUM_THREADS if it is set, or else the number of cores the process may use."""
    if (setting := os.environ.get("NUMBA_NUM_THREADS", "").strip()).isdigit():
        return max(1, int(setting))
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _PoolState:
    """The thread pool and the count of cores, which the whole process shares.

    A forked child inherits none of the threads, so it initialises this state again.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.pool = ThreadPoolExecutor(max(os.cpu_count() or 1, 8), "napari-gcd-kernel")
        self.cores: int = _count_cores()
        self.core_limits: list[int] = []  # one for each solve that is within `share_cores`


_shared = _PoolState()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _PoolState.__init__(_shared))


def available_threads() -> int:
    """Return how many threads one solve may use at present."""
    with _shared.lock:
        return max(
            1, min([_shared.cores, *_shared.core_limits]) // max(1, len(_shared.core_limits))
        )


@contextlib.contextmanager
def share_cores(cores: int | None = None) -> Iterator[None]:
    """Register a solve that runs beside others, such as a Dask task, for the length of a context.

    The registered solves divide `cores` evenly among them. The default is all the cores.
    """
    core_limit = cores or _shared.cores
    with _shared.lock:
        _shared.core_limits.append(core_limit)
    try:
        yield
    finally:
        with _shared.lock:
            _shared.core_limits.remove(core_limit)


def thread_count(work: int) -> int:
    """Return how many threads to use for `work` pixel-neighbour pairs."""
    return max(1, min(available_threads(), work // _MIN_WORK))


def run_parallel(kernel: Callable[..., Any], calls: Sequence[tuple[Any, ...]]) -> None:
    """Call `kernel` concurrently with each tuple of arguments in `calls`, and wait for all.

    The first call runs on the calling thread.
    """
    checkpoint()
    futures = [_shared.pool.submit(kernel, *arguments) for arguments in calls[1:]]
    try:
        if calls:
            kernel(*calls[0])
    finally:
        wait(futures)
    for future in futures:
        future.result()


def round_count(work: int) -> int:
    """Return into how many rounds to split `work`, so that an interruption is noticed soon."""
    return 1 + work // (_MAX_WORK * available_threads())


def parallel_for(kernel: Callable[..., Any], count: int, work: int, *arguments: Any) -> None:
    """Call ``kernel(first, last, *arguments)`` in parallel on chunks that cover range(count).

    `last` is exclusive, and `work` is the total for all chunks. The threads take chunks from one
    queue, so that a slow core holds up no other.
    """
    threads = thread_count(work)
    chunks = min(count, max(threads, work // _CHUNK_WORK))
    queue = collections.deque(itertools.pairwise(count * n // chunks for n in range(chunks + 1)))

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

    run_parallel(drain, [()] * min(threads, chunks))
