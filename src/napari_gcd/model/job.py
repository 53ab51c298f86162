"""An image with its settings, checked against each other."""

from typing import Any, NamedTuple

from napari_gcd.model.checks import Array
from napari_gcd.model.layout import Layout
from napari_gcd.model.settings import Settings


class Job(NamedTuple):
    image: Array
    settings: Settings
    layout: Layout

    @classmethod
    def of(cls, image: Array, settings: Settings) -> "Job":
        return cls(image, settings, Layout(image.shape, settings))

    def but(self, **options: Any) -> "Job":
        """The job with other values for `options`, none of which may bear on the layout."""
        return self._replace(settings=self.settings.but(**options))
