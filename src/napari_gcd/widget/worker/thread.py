"""The worker behind either widget. The GUI thread submits requests, and polls for events.

Each request starts a new generation. Work on an older generation is interrupted, and its events are
dropped, except for frames.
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
from napari_gcd.widget.worker.tasks import without_traceback

_MAX_PAINT_FRACTION = 0.5  # the largest fraction of the time that goes on painting the window
_FIRST_FRAME_SECONDS = 0.08  # how long `poll` holds events back for a request's first frame


class Worker:
    """Drives a `Session` on a background thread, which lives only while there is work to do.

    Every public method returns at once.
    """

    def __init__(self, session: Session) -> None:
        self.visible: Region | None = None
        """The region that is on screen. Intermediate frames update only this region."""
        self.wants_gap = False
        self._lock = threading.RLock()
        self._session = session
        self._thread: threading.Thread | None = None
        self._interrupt = threading.Event()
        self._generation = self._active_generation = self._cleared_generation = 0
        self._request: Any = None
        self._queue: list[Callable[[], Any]] = []
        self._events: list[Any] = []
        self._sweeping = self._paused = False
        self._next_frame_at = self._submitted_at = 0.0

    # For the GUI thread

    def submit(self, request: Any) -> None:
        """Interrupt the current work, and start on `request`."""
        with self._lock:
            self._cancel()
            self._request, self._submitted_at = request, time.perf_counter()
            self._ensure_thread()

    def pause(self) -> None:
        """Pause after the current sweep. A request that is submitted during the pause waits too."""
        self._paused = True
        self._enqueue(self._post_iterate)

    def resume(self) -> None:
        with self._lock:
            self._paused = False
            self._ensure_thread()

    def stop(self, *, quietly: bool = False) -> None:
        """Interrupt the sweep, and post the current iterate. With `quietly`, no `Ended` follows."""
        with self._lock:
            self._cancel(drop_events=quietly)
            self._paused = False
            self._enqueue(self._post_iterate)
            if not quietly:
                self._enqueue(lambda: self._post(Ended(self._session.outcome, stopped=True)))

    def clear(self) -> None:
        """Stop, and free every array."""
        with self._lock:
            self._cancel()
            self._paused, self._events, self._queue = False, [], []
            self._cleared_generation = self._generation
            self._enqueue(self._session.clear)

    def poll(self) -> list[Any]:
        """Return the events since the last poll.

        Just after a request, events are held back until its first frame is ready. Showing them
        sooner would repaint the window, and so delay that frame.
        """
        with self._lock:
            just_submitted = time.perf_counter() < self._submitted_at + _FIRST_FRAME_SECONDS
            if (
                just_submitted
                and self._thread
                and not any(isinstance(e, Frame) for e in self._events)
            ):
                return []
            events, self._events = self._events, []
        return events

    def report_paint_time(self, seconds: float) -> None:
        """Record that the window has been painted in `seconds`, and schedule the next frame."""
        self._next_frame_at = time.perf_counter() + seconds / _MAX_PAINT_FRACTION

    @property
    def busy(self) -> bool:
        with self._lock:
            return self._thread is not None or bool(self._events)

    @property
    def progress(self) -> tuple[float, float] | None:
        """Estimates of the fraction of the run that is done, and of the seconds left."""
        return self._session.progress

    def _cancel(self, *, drop_events: bool = True) -> None:
        """Interrupt the current work, and start a new generation."""
        self._interrupt.set()
        self._interrupt = threading.Event()
        self._generation += 1
        self._request, self._sweeping = None, False
        if drop_events:
            # Keep the frames: while a slider is dragged, slightly old ones are all there is.
            self._events = [e for e in self._events if isinstance(e, Frame)]

    def _enqueue(self, call: Callable[[], Any]) -> None:
        """Queue `call` for the worker's thread, where it runs uninterrupted before any sweep."""
        with self._lock:
            self._queue.append(call)
            self._ensure_thread()

    def _ensure_thread(self) -> None:
        """Start the worker's thread, unless it is running."""
        if self._thread is None:
            self._thread = threading.Thread(target=self._work, name="napari-gcd-worker")
            self._thread.start()

    # For the worker's thread

    @property
    def ready_for_frame(self) -> bool:
        return time.perf_counter() >= self._next_frame_at

    def _work(self) -> None:
        while task := self._next_task():
            work, interrupt, self._active_generation = task
            try:
                with interruptible(interrupt):
                    work()
            except Interrupted:
                pass
            except Exception as error:
                failure = Failed(self._session.active_request, without_traceback(error))
                self._session.clear()
                with self._lock:
                    self._sweeping = False
                    self._post(failure)

    def _next_task(self) -> tuple[Callable[[], Any], threading.Event | None, int] | None:
        """Return the next (call, interrupt event, generation), or None to end the thread."""
        with self._lock:
            if threading.main_thread().is_alive():
                if self._queue:
                    return self._queue.pop(0), None, self._generation
                if self._request is not None and not self._paused:
                    request, self._request = self._request, None
                    return lambda: self._begin(request), self._interrupt, self._generation
                if self._sweeping and not self._paused:
                    return self._sweep, self._interrupt, self._generation
            self._thread = None
            return None

    def _post(self, event: Any) -> None:
        """Queue `event` for `poll`, unless a newer request has made the event obsolete."""
        with self._lock:
            # A frame is posted even after a newer request, since the canvas does hold its pixels.
            # Only `clear` makes a frame obsolete.
            min_generation = (
                self._cleared_generation if isinstance(event, Frame) else self._generation
            )
            is_current = self._active_generation >= min_generation
            if not is_current or (isinstance(event, Ended) and self._request):
                return
            if isinstance(event, Frame):
                self._events = [
                    other
                    for other in self._events
                    if not (isinstance(other, Frame) and _replaces(event, other))
                ]
                self._next_frame_at = float("inf")
            self._events.append(event)

    def _begin(self, request: Any) -> None:
        if not self._session.begin(request, self._post):
            self._post(Ended(None))
            return
        with self._lock:
            self._sweeping = self._active_generation == self._generation

    def _sweep(self) -> None:
        if self._session.step(self._post, self):
            with self._lock:
                self._sweeping = False
                self._post(Ended(self._session.outcome))

    def _post_iterate(self) -> None:
        self._session.post_iterate(self._post)


def _replaces(new: Frame, old: Frame) -> bool:
    """Say whether the frame `new` makes the unpolled frame `old` redundant."""
    return new.canvas is old.canvas or old.request.window is not None
