"""When to stop, and when it is worth finding out."""

import math


class Stopping:
    """Measuring the error costs about a sweep, so it is done only when it may be small enough.

    The schedule depends on nothing but the errors seen, so a result does not depend on what a
    caller reads along the way.
    """

    def __init__(self, tol: float, most: int, first: int) -> None:
        self.tol, self.most = tol, most
        self.due = min(first, most) if tol else most
        """The sweep after which to measure next."""
        self.expected: float = most
        """A guess at the number of sweeps in all."""
        self.informed = self.converged = False
        self._last = 0, math.inf

    def update(self, sweeps: int, error: float, *, bound: bool) -> None:
        """Take in the `error` after `sweeps`. It is a `bound`, or else only an estimate."""
        then, before = self._last
        self._last = sweeps, error
        self.converged = error <= self.tol
        wait = sweeps / 2 + 1
        if self.tol < error < before < math.inf:
            rate = math.log(before / error) / (sweeps - then)
            left = math.log(error / self.tol) / rate
            self.expected, self.informed = min(self.most, sweeps + left), True
            wait = min(left, 2 * sweeps)
        if not bound:  # an estimate comes from the progress between checks, so needs some
            wait = sweeps / 4 + 2
        self.due = min(self.most, sweeps + math.ceil(max(wait, sweeps / 8)))
