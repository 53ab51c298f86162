"""The interface between a `Worker` and the work that it drives: denoising or reconstruction."""

from collections.abc import Callable
from typing import Any, Protocol

from napari_gcd.model.outcome import Outcome
from napari_gcd.model.regions import Region

Post = Callable[[Any], None]
"""A function that sends an event to the GUI thread."""


class Screen(Protocol):
    """What the GUI thread wants to be shown. These values may change at any time."""

    visible: Region | None
    wants_gap: bool

    @property
    def ready_for_frame(self) -> bool: ...


class Session(Protocol):
    """Holds the latest run, from which the next request may start warm.

    Its methods are called on the worker's thread, and may be interrupted at any `checkpoint`.
    """

    progress: tuple[float, float] | None
    """Estimates of the fraction of the run that is done, and of the seconds left."""

    @property
    def active_request(self) -> Any:
        """The request that the session is working on."""

    @property
    def outcome(self) -> Outcome | None: ...

    def begin(self, request: Any, post: Post) -> bool:
        """Choose the automatic values and set up a run. Return whether there is a run to step."""

    def step(self, post: Post, screen: Screen) -> bool:
        """Run one sweep, and post what is worth showing. Return whether the run has finished."""

    def post_iterate(self, post: Post) -> None:
        """Post the whole iterate. This is called when the user pauses or stops."""

    def clear(self) -> None:
        """Free every array."""
