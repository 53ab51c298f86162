"""What the dock asks of a `Worker`, and what it hears back."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from napari_gcd.kernels.devices import Device
from napari_gcd.model import checks
from napari_gcd.model.checks import Array
from napari_gcd.model.evidence import NoiseCheck
from napari_gcd.model.layout import crop_settings
from napari_gcd.model.outcome import Outcome
from napari_gcd.model.regions import Region, whole
from napari_gcd.model.settings import ARRAYS, DEFAULTS, Settings
from napari_gcd.widget.worker.preview import Window


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    data: Array
    settings: Settings
    """Whatever is None in here will be chosen."""
    match_strength_of: Settings | None = None
    """Settings whose strength is to be matched, if beta is to be chosen."""
    solve: bool = True
    """False only chooses the values."""
    window: Window | None = None
    """The preview to solve, or None for the whole."""
    alpha: bool = False
    """The last entry along the last axis of `data` is opacity, and is left as it is."""
    masks: dict[str, bool] = dataclasses.field(default_factory=dict)
    """The options that hold painted labels, and whether a painted pixel stands for 1 or for 0."""
    reference: Array | None = None
    """A clean image, to measure the PSNR against."""
    source: Any = None
    """Where the data comes from, for the sender to find again. So are the next three."""
    inputs: tuple[tuple[str, Any, int], ...] = ()
    """Each layer that bears on the result: as what, the layer, and its version."""
    spacing_unit: str | None = None
    """The unit of a spacing that the user gave. Empty if it has none, None if it is the layer's."""
    serial: int = 0
    noise_checks: tuple[NoiseCheck, ...] = ()
    """Of the noise, for as long as the strength is the one that was chosen with them."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of what is denoised."""
        *leading, last = self.data.shape
        return (*leading, last - self.alpha)

    @property
    def shown(self) -> Region:
        return self.window.shown if self.window else whole(self.shape)

    @property
    def solved(self) -> Region:
        return self.window.solved if self.window else whole(self.shape)

    def image(self, region: Region | None = None) -> Array:
        """What is denoised, or a region of it. Lazy data stays lazy."""
        return checks.real_array("The layer", self.data)[region or whole(self.shape)]

    def settings_for(self, region: Region | None = None) -> Settings:
        """The settings for `image(region)`, with labels turned into masks."""
        settings = crop_settings(self.settings, region) if region else self.settings
        masks = {name: (getattr(settings, name) != 0) == on for name, on in self.masks.items()}
        return settings.replace(**masks)

    def gives_same_pixels(self, other: "Request") -> bool:
        """Whether both ask for one result. An open refinement would be chosen as it was."""
        ours, theirs = self.settings, other.settings
        ignored = {
            "device",
            *ARRAYS,
            *["refinement"] * (None in (ours.refinement, theirs.refinement)),
        }
        return (self.inputs, self.masks) == (other.inputs, other.masks) and all(
            getattr(ours, name) == getattr(theirs, name) for name in DEFAULTS.keys() - ignored
        )

    def replace(self, **changes: Any) -> "Request":
        return dataclasses.replace(self, **changes)


class Chosen(NamedTuple):
    """The request with every value chosen, and a table of its potential."""

    request: Request
    differences: np.ndarray
    penalties: np.ndarray


class Began(NamedTuple):
    request: Request
    solver: str
    device: Device
    notice: str


class Point(NamedTuple):
    iteration: int
    seconds: float
    cost: float
    gap: float | None
    psnr: float | None


class Frame(NamedTuple):
    """New pixels. The same canvas comes again for as long as the same region is shown."""

    request: Request
    canvas: np.ndarray
    complete: bool
    """Whether all of the canvas is up to date, and not only what is on screen."""
    outcome: Outcome
    finished: bool
    """Whether the job has run to its end, second stage included."""


class Refining(NamedTuple):
    """The sweeps are over, and the second stage has begun."""


class Ended(NamedTuple):
    outcome: Outcome | None
    """None if nothing was solved."""
    stopped: bool = False


class Failed(NamedTuple):
    request: Request | None
    error: BaseException
