"""What the user has chosen for one layer, which the controls show while it is the source."""

import dataclasses
from typing import Any

from napari_gcd.model.axes import Axis
from napari_gcd.model.evidence import NoiseCheck
from napari_gcd.model.settings import Settings


@dataclasses.dataclass
class Choices:
    """The state that the dock remembers for one source layer."""

    shape: tuple[int, ...] = ()
    values: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The values of the controls when the user last switched to another layer."""
    resolved: Settings | None = None
    """The last settings in which every automatic value had been chosen."""
    match_strength_of: Settings | None = None
    """The settings whose effective strength the next automatic beta is to match."""
    refinement: Any = None
    """The chosen refinement, which is kept while only the strength changes."""
    noise_checks: tuple[NoiseCheck, ...] = ()
    """The checks of the noise, from when the strength was last chosen."""
    automatic: bool = True
    """Whether the strength is still the one that was chosen from the pixels."""
    automatic_lo: str | None = None
    """The text of the "Lowest value" control, if it was chosen automatically and not typed."""
    user_picked_axes: bool = False
    spacing: dict[int, float] = dataclasses.field(default_factory=dict)
    """The pixel size by axis, where the user gave one in place of the layer's."""
    spacing_unit: str | None = None
    """The unit of `spacing`, as in `Request.spacing_unit`."""
    file_axes: tuple[Axis, ...] = ()
    """The axes of the file that the layer was opened from."""
    channel_axis: int | None = None
    """The channel axis from a settings file, which no control can show."""
    psf: Any = None
    """A point spread function (PSF) from a settings file, which no control can show."""
