"""When to stop, and when it is worth finding out."""

import math


class Stopping:
    """Measuring the error costs about a sweep, so it is done only when it may be small enough.

    The schedule depends on nothing but the errors seen, so a result does not depend on what a
    caller reads along the way.
    """

    def __init__(self, tol: float, max_sweeps: int, first: int) -> None:
        self.tol, self.max_sweeps = tol, max_sweeps
        self.next_check = min(first, max_sweeps) if tol else max_sweeps
        """The sweep after which to measure next."""
        self.expected_sweeps: float = max_sweeps
        """A guess at the number of sweeps in all."""
        self.has_estimate = self.converged = False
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
            self.expected_sweeps, self.has_estimate = min(self.max_sweeps, sweeps + left), True
            wait = min(left, 2 * sweeps)
        if not bound:  # an estimate comes from the progress between checks, so needs some
            wait = sweeps / 4 + 2
        self.next_check = min(self.max_sweeps, sweeps + math.ceil(max(wait, sweeps / 8)))
