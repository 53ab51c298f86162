"""How often the window may be painted while the worker runs."""

import time

_MIN_INTERVAL_SECONDS = 0.1  # between two repaints that show no new frame
_MIN_INTERVAL_RATIO = (
    5  # that interval is also at least this many times as long as the last repaint took
)
_TICKS_TO_PAINT = 2  # a change has reached the screen after this many ticks of the timer


class PaintThrottle:
    """Measures how long the window takes to repaint, and spaces the repaints out to suit.

    Any change to the dock repaints the whole window, after the timer tick that makes the change.
    Without a graphics card, that holds up the worker for tens of milliseconds.
    """

    def __init__(self) -> None:
        self._changed_at = self._paint_seconds = 0.0
        self._ticks_left = 0

    @property
    def painting(self) -> bool:
        """Whether the last change has yet to reach the screen."""
        return self._ticks_left > 0

    @property
    def due(self) -> bool:
        """Whether it is time to paint events that came with no frame."""
        return time.perf_counter() > self._changed_at + max(
            _MIN_INTERVAL_SECONDS, _MIN_INTERVAL_RATIO * self._paint_seconds
        )

    def postpone(self) -> None:
        """Restart the interval, so that only frames are painted for a moment."""
        if not self.painting:
            self._changed_at = time.perf_counter()

    def begin_change(self) -> None:
        """Record that the window is about to be changed."""
        self._changed_at, self._ticks_left = time.perf_counter(), _TICKS_TO_PAINT

    def tick(self) -> float | None:
        """Count a timer tick. Return the repaint's seconds if the repaint has just ended."""
        self._ticks_left -= 1
        if self._ticks_left:
            return None
        self._paint_seconds = time.perf_counter() - self._changed_at
        return self._paint_seconds
