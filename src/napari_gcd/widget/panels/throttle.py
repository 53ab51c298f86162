"""How often the window may be painted while the worker runs."""

import time

_SHORTEST = 0.1
_RESTS = 5
_TICKS_TO_PAINT = 2


class PaintThrottle:
    """Any change to the dock paints the whole window, after the tick that makes it. Without a
    graphics card that holds up the worker for tens of milliseconds, so it is measured."""

    def __init__(self) -> None:
        self._changed = self._cost = 0.0
        self._ticks_left = 0

    @property
    def painting(self) -> bool:
        return self._ticks_left > 0

    @property
    def due(self) -> bool:
        """Whether it is time to paint events that came with no frame."""
        return time.perf_counter() > self._changed + max(_SHORTEST, _RESTS * self._cost)

    def postpone(self) -> None:
        """Paint nothing but frames for a moment."""
        if not self.painting:
            self._changed = time.perf_counter()

    def change(self) -> None:
        """Say that the window is about to be changed."""
        self._changed, self._ticks_left = time.perf_counter(), _TICKS_TO_PAINT

    def tick(self) -> float | None:
        """The seconds that the last change took to reach the screen, if it just has."""
        self._ticks_left -= 1
        if self._ticks_left:
            return None
        self._cost = time.perf_counter() - self._changed
        return self._cost
