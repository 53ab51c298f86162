"""The stopping rule: when to stop, and when it is worth measuring the error."""

import math


class Stopping:
    """Decides whether a solver has converged, and schedules the checks of its error.

    A check costs about a sweep, so it is made only when the error may be small enough. The schedule
    depends on nothing but the errors seen, so a result does not depend on what a caller reads along
    the way.
    """

    def __init__(self, tol: float, max_sweeps: int, first_check: int) -> None:
        self.tol, self.max_sweeps = tol, max_sweeps
        self.next_check = min(first_check, max_sweeps) if tol else max_sweeps
        """The sweep after which to measure the error next."""
        self.expected_sweeps: float = max_sweeps
        """An estimate of the total number of sweeps."""
        self.has_estimate = self.converged = False
        self._last_check = 0, math.inf

    def update(self, sweeps: int, error: float, *, is_bound: bool) -> None:
        """Record the `error` after `sweeps` sweeps, and schedule the next check.

        `is_bound` says whether `error` is a proven bound, and not only an estimate.
        """
        last_sweeps, last_error = self._last_check
        self._last_check = sweeps, error
        self.converged = error <= self.tol
        wait = sweeps / 2 + 1
        if self.tol < error < last_error < math.inf:
            rate = math.log(last_error / error) / (sweeps - last_sweeps)
            sweeps_left = math.log(error / self.tol) / rate
            self.expected_sweeps = min(self.max_sweeps, sweeps + sweeps_left)
            self.has_estimate = True
            wait = min(sweeps_left, 2 * sweeps)
        # An estimate comes from the progress between two checks, so they must be some way apart.
        if not is_bound:
            wait = sweeps / 4 + 2
        self.next_check = min(self.max_sweeps, sweeps + math.ceil(max(wait, sweeps / 8)))
