"""Changes to the viewer's list of layers that leave the user's selection as it is."""

import contextlib
from collections.abc import Iterator
from typing import Any

from napari.layers import Image

LIVE_RESULT_KEY = "napari-gcd live"
"""The metadata key of the result layers that follow the controls, unlike exports."""


def hides_layers_below(layer: Any) -> bool:
    """Say whether `layer` is an image whose blending mode hides the layers beneath it."""
    return isinstance(layer, Image) and layer.blending not in (
        "additive",
        "minimum",
        "multiplicative",
    )


def is_result(layer: Any) -> bool:
    """Say whether this plugin made `layer`, as a live result or as an export."""
    return LIVE_RESULT_KEY in layer.metadata or "napari-gcd" in layer.metadata


class LayerStack:
    """Adds, moves and removes the viewer's layers."""

    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self.busy = False
        """True during a change made here, so that its events are not mistaken for the user's."""

    def above(self, layer: Any) -> list[Any]:
        layers = list(self._viewer.layers)
        return layers[layers.index(layer) + 1 :] if layer in layers else []

    def add(self, base: Any, image: Any, **options: Any) -> Any:
        """Add an image layer that shows over the layer `base`, and return the new layer."""
        with self.changing():
            layer = self._viewer.add_image(image, **options)
            self.raise_over(base, [layer])
        return layer

    def raise_over(self, base: Any, layers: list[Any]) -> None:
        """Put `layers`, in order, just over `base` and every visible layer that covers `base`.

        Additive channels and labels layers that lie higher still stay on top.
        """
        covering = (
            layer for layer in self.above(base) if layer.visible and hides_layers_below(layer)
        )
        self.place_over([base, *(layer for layer in covering if layer not in layers)][-1], layers)

    def place_over(self, base: Any, layers: list[Any]) -> None:
        """Put `layers` in order, just over `base`."""
        viewer_layers = self._viewer.layers
        others = [layer for layer in viewer_layers if layer not in layers]
        layers = [layer for layer in layers if layer in viewer_layers]
        if base not in others:
            return
        position = others.index(base) + 1
        with self.changing():
            for n, layer in enumerate([*others[:position], *layers, *others[position:]]):
                if viewer_layers[n] is not layer:
                    viewer_layers.move(viewer_layers.index(layer), n)

    def remove(self, layer: Any) -> None:
        if layer in self._viewer.layers:
            with self.changing():
                self._viewer.layers.remove(layer)

    @contextlib.contextmanager
    def changing(self) -> Iterator[None]:
        """Set `busy` for the length of a change, and restore the active layer afterwards."""
        layers, was_busy = self._viewer.layers, self.busy
        active, self.busy = layers.selection.active, True
        try:
            yield
        finally:
            if active is not None and active in layers and layers.selection.active is not active:
                layers.selection.active = active
            self.busy = was_busy
