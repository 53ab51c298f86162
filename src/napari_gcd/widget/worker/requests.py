"""The requests that the dock sends to a `Worker`, and the events that come back."""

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
    """Everything that the worker needs to denoise one layer."""

    data: Array
    settings: Settings
    """The settings. Automatic values are None until the worker has chosen them."""
    match_strength_of: Settings | None = None
    """Settings whose strength is to be matched, if beta is to be chosen."""
    solve: bool = True
    """If False, the worker only chooses the automatic values."""
    window: Window | None = None
    """The preview to solve, or None for the whole image."""
    alpha: bool = False
    """Whether the last entry along the last axis of `data` is opacity, which is left unchanged."""
    masks: dict[str, bool] = dataclasses.field(default_factory=dict)
    """For each option that holds a labels layer, whether a painted pixel means 1 (True) or 0."""
    reference: Array | None = None
    """A clean image, to measure the PSNR against."""
    source: Any = None
    """The `Source` of `data`. The worker only compares this field, or hands it back."""
    inputs: tuple[tuple[str, Any, int], ...] = ()
    """The (role, layer, version) of each layer that affects the result."""
    spacing_unit: str | None = None
    """The unit of a spacing that the user gave: "" for no unit, None for the layer's spacing."""
    serial: int = 0
    """A number that grows with each request that the controller submits."""
    noise_checks: tuple[NoiseCheck, ...] = ()
    """The checks of the noise, kept only while the strength is the one chosen with them."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the image to denoise, without any alpha channel."""
        *leading, last = self.data.shape
        return (*leading, last - self.alpha)

    @property
    def shown(self) -> Region:
        """The region of the image that the result covers."""
        return self.window.shown if self.window else whole(self.shape)

    @property
    def solved(self) -> Region:
        """The region of the image that is solved: `shown`, plus the halo of a preview."""
        return self.window.solved if self.window else whole(self.shape)

    def image(self, region: Region | None = None) -> Array:
        """Return the image to denoise, or a `region` of it. Lazy data stays lazy."""
        return checks.real_array("The layer", self.data)[region or whole(self.shape)]

    def settings_for(self, region: Region | None = None) -> Settings:
        """Return the settings for `image(region)`, with labels turned into masks."""
        settings = crop_settings(self.settings, region) if region else self.settings
        masks = {
            name: (getattr(settings, name) != 0) == painted for name, painted in self.masks.items()
        }
        return settings.replace(**masks)

    def gives_same_pixels(self, other: "Request") -> bool:
        """Say whether this request and `other` lead to the same result.

        A refinement of None matches any other, since it would be chosen the same way again.
        """
        settings, other_settings = self.settings, other.settings
        ignored = {
            "device",
            *ARRAYS,
            *["refinement"] * (None in (settings.refinement, other_settings.refinement)),
        }
        return (self.inputs, self.masks) == (other.inputs, other.masks) and all(
            getattr(settings, name) == getattr(other_settings, name)
            for name in DEFAULTS.keys() - ignored
        )

    def replace(self, **changes: Any) -> "Request":
        return dataclasses.replace(self, **changes)


class ValuesChosen(NamedTuple):
    """An event: the request with every automatic value filled in, and a table of its potential."""

    request: Request
    differences: np.ndarray
    penalties: np.ndarray


class Began(NamedTuple):
    """An event: the run is set up, and its sweeps begin."""

    request: Request
    solver: str
    device: Device
    notice: str


class Point(NamedTuple):
    """An event: the measurements after one sweep, for the plot. `gap` is the duality gap."""

    iteration: int
    seconds: float
    cost: float
    gap: float | None
    psnr: float | None


class Frame(NamedTuple):
    """An event: new pixels. The same canvas is reused for as long as the same region is shown."""

    request: Request
    canvas: np.ndarray
    complete: bool
    """Whether all of the canvas is up to date, and not only what is on screen."""
    outcome: Outcome
    finished: bool
    """Whether the job has run to its end, refinement included."""


class Refining(NamedTuple):
    """An event: the sweeps are over, and the refinement has begun."""


class Ended(NamedTuple):
    """An event: the request has been completed, or stopped."""

    outcome: Outcome | None
    """None if nothing was solved."""
    stopped: bool = False


class Failed(NamedTuple):
    """An event: the work raised `error`."""

    request: Request | None
    error: BaseException
