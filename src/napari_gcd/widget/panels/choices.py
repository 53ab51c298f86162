"""What the user has chosen for one layer, which the controls show while it is the source."""

import dataclasses
from typing import Any

from napari_gcd.model.axes import Axis
from napari_gcd.model.evidence import NoiseCheck
from napari_gcd.model.settings import Settings


@dataclasses.dataclass
class Choices:
    shape: tuple[int, ...] = ()
    values: dict[str, Any] = dataclasses.field(default_factory=dict)
    """Those of the controls, as they were when the user turned to another layer."""
    resolved: Settings | None = None
    """The last settings that had every value."""
    match_strength_of: Settings | None = None
    """The settings whose strength the next is to match."""
    refinement: Any = None
    """It stays while only the strength changes."""
    noise_checks: tuple[NoiseCheck, ...] = ()
    """Of the noise, from when the strength was last chosen."""
    automatic: bool = True
    """Whether the strength is still the one that was chosen from the pixels."""
    automatic_lo: str | None = None
    """The lowest value, if it was chosen and not typed."""
    picked_axes: bool = False
    spacing: dict[int, float] = dataclasses.field(default_factory=dict)
    """By axis, what the user gave in place of the layer's."""
    spacing_unit: str | None = None
    """As in `Request`."""
    file_axes: tuple[Axis, ...] = ()
    """Those of the file that the layer was opened from."""
    channel_axis: int | None = None
    """From a settings file, as is the next. No control can show them."""
    psf: Any = None
