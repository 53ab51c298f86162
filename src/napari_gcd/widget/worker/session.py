"""What the `Worker` asks of the work that it drives, which is denoising or reconstruction."""

from collections.abc import Callable
from typing import Any, Protocol

from napari_gcd.model.outcome import Outcome
from napari_gcd.model.regions import Region

Post = Callable[[Any], None]
"""Sends an event to the GUI thread."""


class Screen(Protocol):
    """What the GUI thread wants to be shown. It may change at any time."""

    visible: Region | None
    wants_gap: bool

    @property
    def ready_for_frame(self) -> bool: ...


class Session(Protocol):
    """Holds the latest run, from which the next request may start warm.

    Its methods are called on the worker's thread, and may be interrupted at any `checkpoint`.
    """

    progress: tuple[float, float] | None
    """Guesses at the fraction of the run that is done, and at the seconds left."""

    @property
    def asked(self) -> Any:
        """The request that it is working on."""

    @property
    def outcome(self) -> Outcome | None: ...

    def begin(self, request: Any, post: Post) -> bool:
        """Choose the automatic values and set up a run. Return whether there is one to step."""

    def step(self, post: Post, screen: Screen) -> bool:
        """Run one sweep, and post what is worth showing. Return whether the run has finished."""

    def settle(self, post: Post) -> None:
        """Post the whole iterate, since the user has paused or stopped."""

    def clear(self) -> None:
        """Free every array."""
