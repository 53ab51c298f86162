"""The layer that shows a reconstruction, and its exports."""

from typing import Any

import numpy as np

from napari_gcd.files import settings_io
from napari_gcd.widget.layers.result import OUT_OF_DATE, UNFINISHED
from napari_gcd.widget.layers.stack import LIVE_RESULT_KEY
from napari_gcd.widget.worker.reconstructing import Volume

_WHITE_QUANTILE = 0.999  # the quantile that is shown as white
_MAX_QUANTILE_VOXELS = 2**16  # a larger volume is subsampled to find that quantile


class VolumeLayer:
    """The layer that shows the latest `Volume` from the worker."""

    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self.layer: Any = None
        self.volume: Volume | None = None
        """The volume that `layer` shows, or None if that volume is out of date."""
        self._source: Any = None

    def show(self, volume: Volume, source: Any) -> None:
        """Show `volume`, which was reconstructed from the layer `source`."""
        viewer, image = self._viewer, volume.image
        corner = (volume.first_slice, 0, 0)[-image.ndim :]
        if self.layer not in viewer.layers or source is not self._source:
            self.leave()
        moved = self.layer is None or (self.layer.data.shape, tuple(self.layer.translate)) != (
            image.shape,
            corner,
        )
        if self.layer is None:
            white = np.quantile(
                image.ravel()[:: 1 + 2 * (image.size // _MAX_QUANTILE_VOXELS)], _WHITE_QUANTILE
            )
            appearance = {"contrast_limits": (0, float(white) if white > 0 else 1), "rgb": False}
            self.layer = viewer.add_image(
                image, translate=corner, metadata={LIVE_RESULT_KEY: True}, **appearance
            )
            source.visible = False
        elif moved:
            self.layer.data, self.layer.translate = image, corner
        else:
            self.layer.data[...] = image
            self.layer.refresh()
        self.volume, self._source, self.layer.visible = volume, source, True
        description = "reconstruction" if volume.outcome else "backprojection"
        suffix = (
            " (preview)"
            if not volume.whole
            else UNFINISHED * bool(volume.outcome and not volume.finished)
        )
        self._rename(f"{source.name} {description}{suffix}")
        if moved:
            self._centre_view(volume)

    def flag_out_of_date(self) -> None:
        """Say in the layer's name that the controls have changed since it was reconstructed."""
        if self.volume is not None:
            self._rename(self.layer.name + OUT_OF_DATE)
        self.volume = None

    def leave(self) -> None:
        """Leave the layer to the user. The next volume gets a new layer."""
        self.layer = self.volume = self._source = None

    def export(self) -> Any:
        """Add a copy of the volume as a layer, with its settings, and return that layer."""
        volume = self.volume
        assert volume and volume.outcome
        layer = self._viewer.add_image(
            volume.image.copy(),
            name=f"{self._source.name} reconstructed" + UNFINISHED * (not volume.finished),
            rgb=False,
            contrast_limits=self.layer.contrast_limits,
            metadata={
                "napari-gcd": settings_io.reconstruction_provenance(volume.outcome, volume.geometry)
            },
        )
        return layer

    def _rename(self, name: str) -> None:
        if self.layer.name != name:
            self.layer.name = name

    def _centre_view(self, volume: Volume) -> None:
        """Move the view to the middle slice of `volume`."""
        viewer, shape = self._viewer, volume.image.shape
        if len(shape) == 3:
            viewer.dims.set_point(viewer.dims.ndim - 3, volume.first_slice + shape[0] // 2)
        viewer.reset_view()
