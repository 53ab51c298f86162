"""What the commands share: exit codes, errors, progress, memory, and being interrupted."""

import argparse
import contextlib
import errno
import math
import re
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import psutil
from tqdm import tqdm

from napari_gcd.kernels import devices

DONE, FAILED, MISUSED, INTERRUPTED = 0, 1, 2, 130
EXPECTED = (ValueError, TypeError, OSError, ImportError, MemoryError, devices.DeviceError)
_RESERVE = 200e6
"""Bytes of a budget kept back for compiled code, and for buffers in reading and writing."""
AN_INPUT = "{} is an input or lies in one, and an input is never changed. Choose another output."
_BAR = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


def interruptibly(
    command: Callable[[argparse.Namespace], int], arguments: argparse.Namespace
) -> int:
    try:
        with _stopping_on_terminate():
            return command(arguments)
    except KeyboardInterrupt:
        show_error("Interrupted. Run the same command again to go on.")
        return INTERRUPTED


@contextlib.contextmanager
def progress_bar(label: str, *, quiet: bool) -> Iterator[Callable[[float], Any]]:
    """Give a function that takes the share which is done."""
    with tqdm(total=1.0, desc=label, bar_format=_BAR, leave=False, disable=quiet or None) as bar:
        yield lambda share: bar.update(max(0, min(share, 1) - bar.n))


def budget(memory: float | None, *, remote: bool = False) -> float:
    """What the flag --memory leaves for arrays, here or in a `remote` task."""
    if memory is None:
        return math.inf
    used = 0 if remote else psutil.Process().memory_info().rss + _RESERVE
    # Python and its libraries alone exceed a very small budget, which then holds for arrays.
    return memory - used if memory > 1.5 * used else memory / 3


def explained(error: Exception) -> str:
    # NumPy reports a write that was cut short with no error number.
    full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
    if isinstance(error, OSError) and (
        full or re.search(r"\d+ requested and \d+ written", str(error))
    ):
        return "The output's disk is full. Free some space, or write to another disk."
    if isinstance(error, EXPECTED):
        return str(error)
    return f"{type(error).__name__}: {error}. If it is damaged, copy it again."


def show_error(text: str) -> None:
    tqdm.write(f"napari-gcd: {text}", file=sys.stderr)


@contextlib.contextmanager
def _stopping_on_terminate() -> Iterator[None]:
    """Treat a scheduler's SIGTERM as Ctrl-C, so that unfinished files are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
