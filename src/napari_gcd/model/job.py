"""An image with its settings, checked against each other."""

from typing import Any, NamedTuple

from napari_gcd.model.checks import Array
from napari_gcd.model.layout import Layout
from napari_gcd.model.settings import Settings


class Job(NamedTuple):
    image: Array
    settings: Settings
    layout: Layout
    corner: tuple[int, ...] = ()
    """Where the image starts within a larger one, if it is a block or a preview."""

    @classmethod
    def of(cls, image: Array, settings: Settings, corner: tuple[int, ...] = ()) -> "Job":
        return cls(image, settings, Layout(image.shape, settings), corner)

    def but(self, **options: Any) -> "Job":
        """The job with other values for `options`, none of which may bear on the layout."""
        return self._replace(settings=self.settings.but(**options))
