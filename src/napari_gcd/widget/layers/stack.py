"""Changes to the viewer's list of layers that leave the user's selection as it is."""

import contextlib
from collections.abc import Iterator
from typing import Any

from napari.layers import Image

MADE_HERE = "napari-gcd live"
"""The key in the metadata of the layers that follow the controls."""


def covers(layer: Any) -> bool:
    """Whether `layer` hides what lies beneath it."""
    return isinstance(layer, Image) and layer.blending not in (
        "additive",
        "minimum",
        "multiplicative",
    )


def is_result(layer: Any) -> bool:
    return MADE_HERE in layer.metadata or "napari-gcd" in layer.metadata


class Stack:
    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self.busy = False
        """True during a change, whose events are then not the user's."""

    def above(self, layer: Any) -> list[Any]:
        layers = list(self._viewer.layers)
        return layers[layers.index(layer) + 1 :] if layer in layers else []

    def add(self, over: Any, image: Any, **options: Any) -> Any:
        """A new image layer that shows over the layer `over`."""
        with self.changing():
            layer = self._viewer.add_image(image, **options)
            self.raise_over(over, [layer])
        return layer

    def raise_over(self, base: Any, layers: list[Any]) -> None:
        """Put `layers` in order, just over `base` and all that covers it. Channels that add their
        light, and painted labels, stay above."""
        covering = (layer for layer in self.above(base) if layer.visible and covers(layer))
        self.place_over([base, *(layer for layer in covering if layer not in layers)][-1], layers)

    def place_over(self, base: Any, layers: list[Any]) -> None:
        """Put `layers` in order, just over `base`."""
        present = self._viewer.layers
        layers, others = (
            [a for a in layers if a in present],
            [a for a in present if a not in layers],
        )
        if base not in others:
            return
        at = others.index(base) + 1
        with self.changing():
            for n, layer in enumerate([*others[:at], *layers, *others[at:]]):
                if present[n] is not layer:
                    present.move(present.index(layer), n)

    def remove(self, layer: Any) -> None:
        if layer in self._viewer.layers:
            with self.changing():
                self._viewer.layers.remove(layer)

    @contextlib.contextmanager
    def changing(self) -> Iterator[None]:
        layers, before = self._viewer.layers, self.busy
        active, self.busy = layers.selection.active, True
        try:
            yield
        finally:
            if active is not None and active in layers and layers.selection.active is not active:
                layers.selection.active = active
            self.busy = before
