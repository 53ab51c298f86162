"""An image with its settings, checked against each other."""

from typing import Any, NamedTuple

from napari_gcd.model import psf
from napari_gcd.model.checks import Array
from napari_gcd.model.layout import Layout
from napari_gcd.model.regions import Region
from napari_gcd.model.settings import Settings


class Job(NamedTuple):
    image: Array
    settings: Settings
    layout: Layout
    corner: tuple[int, ...] = ()
    """Where the image starts within a larger one, if it is a tile or a preview."""
    core: Region | None = None
    """The region of a tile that is kept. None means the whole image."""

    @classmethod
    def of(
        cls,
        image: Array,
        settings: Settings,
        corner: tuple[int, ...] = (),
        core: Region | None = None,
    ) -> "Job":
        layout = Layout(image.shape, settings)
        if settings.psf is not None:
            planes = layout.shape[layout.user_axes[0]]
            settings = settings.replace(psf=psf.with_planes(settings.psf, planes))
            if settings.joint_axis is not None:  # the denoising before a blur has no joint axis
                settings = settings.replace(axes=layout.user_axes)
        return cls(image, settings, layout, corner, core)

    def replace_all(self, settings: Settings) -> "Job":
        """Return the job under other `settings`, which may lay it out anew."""
        return Job.of(self.image, settings, self.corner, self.core)

    def replace(self, **options: Any) -> "Job":
        """Return the job with other values for `options`, none of which may bear on the layout."""
        return self._replace(settings=self.settings.replace(**options))
