"""The loop that drives any solver until it has converged, in denoising and in reconstruction."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from napari_gcd.engine.stopping import Stopping
from napari_gcd.model.settings import Settings
from napari_gcd.solvers.base import Solver

S = TypeVar("S", bound=Solver)


class Loop(Generic[S]):
    """A solver with its stopping rule. The solver's device must be active during each call."""

    def __init__(self, solver: S, settings: Settings) -> None:
        self.solver = solver
        self.stopping = Stopping(settings.tol, settings.max_iterations, solver.first_check)
        if solver.planned_sweeps and settings.tol:
            self.stopping.expected_sweeps = min(solver.planned_sweeps, settings.max_iterations)
            self.stopping.has_estimate = True

    @property
    def finished(self) -> bool:
        return self.stopping.converged or self.solver.sweeps >= self.stopping.max_sweeps

    @property
    def fraction_done(self) -> float:
        """An estimate of the fraction of the work that is done, for a progress bar."""
        sweeps, expected = self.solver.sweeps, self.stopping.expected_sweeps
        if self.stopping.tol:
            expected = min(expected, sweeps + self.solver.max_forecast)
        return 1.0 if self.finished else sweeps / max(expected, sweeps + 1)

    def advance(self, sweeps: int) -> None:
        """Run `sweeps` sweeps, or fewer if a check of the error is due sooner."""
        solver, stopping = self.solver, self.stopping
        solver.advance(min(sweeps, stopping.next_check - solver.sweeps))
        if stopping.tol and solver.sweeps == stopping.next_check:
            stopping.update(solver.sweeps, solver.error(), is_bound=solver.gap() is not None)

    def finish(self, progress: Callable[[float], Any] | None = None) -> None:
        """Run to the end, and now and then call `progress` with the fraction that is done."""
        while not self.finished:
            if progress is None:
                self.advance(self.stopping.max_sweeps)
            else:
                self.advance(self.solver.sweeps_per_report)
                progress(self.fraction_done)
