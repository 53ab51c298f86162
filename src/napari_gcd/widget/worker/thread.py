"""The worker behind either dock. The GUI thread leaves requests here, and polls for what came of them.

Each request starts a new generation. Work on an older one is interrupted, and its events dropped.
"""

import threading
import time
from collections.abc import Callable
from typing import Any

from napari_gcd.model.interruption import Interrupted, interruptible
from napari_gcd.model.regions import Region
from napari_gcd.widget.worker.requests import (
    Ended,
    Failed,
    Frame,
)
from napari_gcd.widget.worker.session import Session
from napari_gcd.widget.worker.tasks import detached

_DRAWING_FRACTION = 0.5  # of the time, at most, is spent on painting the window
_FIRST_FRAME_SECONDS = 0.08


class Worker:
    """Every method returns at once. The thread lives only while there is something to do."""

    def __init__(self, session: Session) -> None:
        self.visible: Region | None = None
        """What is on screen. Frames on the way update only this."""
        self.wants_gap = False
        self._lock = threading.RLock()
        self._session = session
        self._thread: threading.Thread | None = None
        self._signal = threading.Event()
        self._generation = self._working_on = self._cleared = 0
        self._request: Any = None
        self._queue: list[Callable[[], Any]] = []
        self._events: list[Any] = []
        self._sweeping = self._paused = False
        self._screen_free_at = self._submitted = 0.0

    # For the GUI thread

    def submit(self, request: Any) -> None:
        with self._lock:
            self._cancel()
            self._request, self._submitted = request, time.perf_counter()
            self._wake()

    def pause(self) -> None:
        """Rest after this sweep. A request that comes meanwhile waits too."""
        self._paused = True
        self._later(self._settle)

    def resume(self) -> None:
        with self._lock:
            self._paused = False
            self._wake()

    def stop(self, *, quietly: bool = False) -> None:
        """Interrupt the sweep, and show the iterate as it is. `quietly`, no `Ended` follows."""
        with self._lock:
            self._cancel(drop_events=quietly)
            self._paused = False
            self._later(self._settle)
            if not quietly:
                self._later(lambda: self._post(Ended(self._session.outcome, stopped=True)))

    def clear(self) -> None:
        """Stop, and free every array."""
        with self._lock:
            self._cancel()
            self._paused, self._events, self._queue = False, [], []
            self._cleared = self._generation
            self._later(self._session.clear)

    def poll(self) -> list[Any]:
        """What has happened. Just after a request, that waits for its first pixels: to show it
        sooner would paint the window, and so hold them up."""
        with self._lock:
            early = time.perf_counter() < self._submitted + _FIRST_FRAME_SECONDS
            if early and self._thread and not any(isinstance(e, Frame) for e in self._events):
                return []
            events, self._events = self._events, []
        return events

    def drawn(self, seconds: float) -> None:
        """Say that the window has been painted, and how long that took."""
        self._screen_free_at = time.perf_counter() + seconds / _DRAWING_FRACTION

    @property
    def busy(self) -> bool:
        with self._lock:
            return self._thread is not None or bool(self._events)

    @property
    def progress(self) -> tuple[float, float] | None:
        """Guesses at the share of the run that is done, and at the seconds left."""
        return self._session.progress

    def _cancel(self, *, drop_events: bool = True) -> None:
        self._signal.set()
        self._signal = threading.Event()
        self._generation += 1
        self._request, self._sweeping = None, False
        if drop_events:
            # Pixels a moment old beat none: while a slider is dragged they are all there is.
            self._events = [e for e in self._events if isinstance(e, Frame)]

    def _later(self, call: Callable[[], Any]) -> None:
        with self._lock:
            self._queue.append(call)
            self._wake()

    def _wake(self) -> None:
        if self._thread is None:
            self._thread = threading.Thread(target=self._work, name="napari-gcd-worker")
            self._thread.start()

    # For the worker

    @property
    def ready_for_frame(self) -> bool:
        return time.perf_counter() >= self._screen_free_at

    def _work(self) -> None:
        while task := self._next_task():
            work, signal, self._working_on = task
            try:
                with interruptible(signal):
                    work()
            except Interrupted:
                pass
            except Exception as error:
                failure = Failed(self._session.asked, detached(error))
                self._session.clear()
                with self._lock:
                    self._sweeping = False
                    self._post(failure)

    def _next_task(self) -> tuple[Callable[[], Any], threading.Event | None, int] | None:
        with self._lock:
            if threading.main_thread().is_alive():
                if self._queue:
                    return self._queue.pop(0), None, self._generation
                if self._request is not None and not self._paused:
                    request, self._request = self._request, None
                    return lambda: self._begin(request), self._signal, self._generation
                if self._sweeping and not self._paused:
                    return self._sweep, self._signal, self._generation
            self._thread = None
            return None

    def _post(self, event: Any) -> None:
        with self._lock:
            # Pixels are told of whatever has been asked since: the canvas does hold them.
            since = self._cleared if isinstance(event, Frame) else self._generation
            current = self._working_on >= since
            if not current or (isinstance(event, Ended) and self._request):
                return
            if isinstance(event, Frame):
                self._events = [
                    other
                    for other in self._events
                    if not (isinstance(other, Frame) and _replaces(event, other))
                ]
                self._screen_free_at = float("inf")
            self._events.append(event)

    def _begin(self, request: Any) -> None:
        if not self._session.begin(request, self._post):
            self._post(Ended(None))
            return
        with self._lock:
            self._sweeping = self._working_on == self._generation

    def _sweep(self) -> None:
        if self._session.step(self._post, self):
            with self._lock:
                self._sweeping = False
                self._post(Ended(self._session.outcome))

    def _settle(self) -> None:
        self._session.settle(self._post)


def _replaces(new: Frame, old: Frame) -> bool:
    return new.canvas is old.canvas or old.request.window is not None
