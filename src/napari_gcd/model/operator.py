"""The linear operators A of the data fit, in denoising and in reconstruction alike."""

from typing import Protocol

from napari_gcd.model.checks import Array


class Operator(Protocol):
    """A matrix and its exact adjoint. `tests/operators` checks every class of them."""

    def forward(self, x: Array) -> Array:
        """Return A x as a new array."""

    def adjoint(self, r: Array) -> Array:
        """Return A' r as a new array."""


class Blur(Operator, Protocol):
    """An operator from an image to an image of the same shape."""

    def magnitudes(self) -> "Blur":
        """Return a blur whose entries are at least the absolute values of this one's."""
