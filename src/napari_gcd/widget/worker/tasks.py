"""One-off background work beside the worker: probing the device, comparing, writing files."""

import threading
import time
import traceback
from collections.abc import Callable
from typing import Any

from napari_gcd.model.interruption import Interrupted, interruptible


class Task:
    """Runs ``work(task)`` on a thread of its own. Whoever polls it passes `result` to `then`."""

    def __init__(
        self, label: str, work: Callable[["Task"], Any], then: Callable[[Any], Any] = lambda _: None
    ) -> None:
        self.label, self.then = label, then
        self.fraction_done: float | None = None
        """How much is done, if `work` tells."""
        self.seconds_left = 0.0
        self._first: tuple[float, float] | None = None
        self.result: Any = None
        self.error: BaseException | None = None
        self._signal = threading.Event()
        self._thread = threading.Thread(target=self._run, args=(work,), name="napari-gcd-task")
        self._thread.start()

    def report(self, share: float) -> None:
        now = time.perf_counter()
        self.fraction_done, (then, before) = share, self._first or (now, share)
        self._first = then, before
        if share > before:
            self.seconds_left = (now - then) * (1 - share) / (share - before)

    def cancel(self) -> None:
        self._signal.set()

    @property
    def cancelled(self) -> bool:
        return self._signal.is_set()

    @property
    def done(self) -> bool:
        return not self._thread.is_alive()

    def _run(self, work: Callable[["Task"], Any]) -> None:
        try:
            with interruptible(self._signal):
                self.result = work(self)
        except Interrupted:
            self.cancel()
        except Exception as error:
            self.error = detached(error)


def detached(error: BaseException) -> BaseException:
    """`error`, no longer keeping alive the arrays of the calls that it passed through."""
    traceback.clear_frames(error.__traceback__)
    error.__context__ = error.__cause__ = None
    return error.with_traceback(None)
