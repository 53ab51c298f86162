"""One-off background work beside the worker: probing the device, comparing, writing files."""

import threading
import time
import traceback
from collections.abc import Callable
from typing import Any

from napari_gcd.model.interruption import Interrupted, interruptible


class Task:
    """Runs ``work(task)`` on a thread of its own.

    The owner polls `done`, and then passes `result` to `on_done`.
    """

    def __init__(
        self,
        label: str,
        work: Callable[["Task"], Any],
        on_done: Callable[[Any], Any] = lambda _: None,
    ) -> None:
        self.label, self.on_done = label, on_done
        self.fraction_done: float | None = None
        """The fraction of the work that is done, or None until `work` calls `report`."""
        self.seconds_left = 0.0
        self._first_report: tuple[float, float] | None = None
        self.result: Any = None
        self.error: BaseException | None = None
        self._interrupt = threading.Event()
        self._thread = threading.Thread(target=self._run, args=(work,), name="napari-gcd-task")
        self._thread.start()

    def report(self, fraction: float) -> None:
        """Record that `fraction` of the work is done, and estimate the seconds left."""
        now = time.perf_counter()
        self.fraction_done = fraction
        first_time, first_fraction = self._first_report or (now, fraction)
        self._first_report = first_time, first_fraction
        if fraction > first_fraction:
            self.seconds_left = (now - first_time) * (1 - fraction) / (fraction - first_fraction)

    def cancel(self) -> None:
        self._interrupt.set()

    @property
    def cancelled(self) -> bool:
        return self._interrupt.is_set()

    @property
    def done(self) -> bool:
        return not self._thread.is_alive()

    def _run(self, work: Callable[["Task"], Any]) -> None:
        try:
            with interruptible(self._interrupt):
                self.result = work(self)
        except Interrupted:
            self.cancel()
        except Exception as error:
            self.error = without_traceback(error)


def without_traceback(error: BaseException) -> BaseException:
    """Return `error` without its traceback, whose frames would keep large arrays alive."""
    traceback.clear_frames(error.__traceback__)
    error.__context__ = error.__cause__ = None
    return error.with_traceback(None)
