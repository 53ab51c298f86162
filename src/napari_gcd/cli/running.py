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

DONE, FAILED, USAGE_ERROR, INTERRUPTED = 0, 1, 2, 130
EXPECTED_ERRORS = (ValueError, TypeError, OSError, ImportError, MemoryError, devices.DeviceError)
"""The errors whose message is shown to the user as it is."""
_RESERVED_BYTES = 200e6
"""Bytes of a budget kept back for compiled code, and for buffers in reading and writing."""
OUTPUT_IS_INPUT = (
    "{} is an input or lies in one, and an input is never changed. Choose another output."
)
_BAR_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


def run_interruptibly(
    command: Callable[[argparse.Namespace], int], arguments: argparse.Namespace
) -> int:
    """Run `command` and return its exit code, or `INTERRUPTED` after Ctrl-C or SIGTERM."""
    try:
        with _stopping_on_terminate():
            return command(arguments)
    except KeyboardInterrupt:
        show_error("Interrupted. Run the same command again to go on.")
        return INTERRUPTED


@contextlib.contextmanager
def progress_bar(label: str, *, quiet: bool) -> Iterator[Callable[[float], Any]]:
    """Show a progress bar, and yield a function that takes the fraction which is done."""
    with tqdm(
        total=1.0, desc=label, bar_format=_BAR_FORMAT, leave=False, disable=quiet or None
    ) as bar:
        yield lambda fraction: bar.update(max(0, min(fraction, 1) - bar.n))


def array_budget(memory: float | None, *, remote: bool = False) -> float:
    """Return the bytes that --memory leaves for arrays, in this process or in a `remote` task."""
    if memory is None:
        return math.inf
    used_bytes = 0 if remote else psutil.Process().memory_info().rss + _RESERVED_BYTES
    # Python and its libraries alone use up a very small budget. Arrays then get a third of it.
    return memory - used_bytes if memory > 1.5 * used_bytes else memory / 3


def explain_error(error: Exception) -> str:
    """Return the message to show the user for `error`."""
    # NumPy reports a write that was cut short with no error number.
    disk_full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
    if isinstance(error, OSError) and (
        disk_full or re.search(r"\d+ requested and \d+ written", str(error))
    ):
        return "The output's disk is full. Free some space, or write to another disk."
    if isinstance(error, EXPECTED_ERRORS):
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
    previous_handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous_handler)
