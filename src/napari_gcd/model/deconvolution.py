"""What is chosen for the automatic deconvolution of one channel. Exports record it."""

from typing import Any, NamedTuple

from napari_gcd.model import checks


class Deconvolution(NamedTuple):
    iterations: int
    floor: float
    """The value of a pixel that got no light, such as the camera's offset. No result is lower."""
    pedestal: float
    """What is added to the light in the data and in its model alike, to allow for read noise."""


def checked(item: Any) -> Deconvolution:
    """Convert `item`, which may be a dictionary from JSON, to valid choices."""
    raw = item if isinstance(item, Deconvolution) else Deconvolution(**item)
    return Deconvolution(
        checks.integer("iterations", raw.iterations, 1),
        checks.number("floor", raw.floor),
        checks.number("pedestal", raw.pedestal, 0, above=True),
    )
