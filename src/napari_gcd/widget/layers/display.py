"""The layers that the dock adds: the result, what was removed, and exports."""

import contextlib
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np

from napari_gcd.model.regions import corner_of
from napari_gcd.widget.layers.source import GEOMETRY, LOOKS, Source
from napari_gcd.widget.worker.requests import Frame

_COVERING = "translucent_no_depth"
"""Whatever the source's blending: added to the source, a result would show all of its noise."""


class Display:
    """Keeps one result layer over the source, and on request one of the source minus the result."""

    def __init__(self, viewer: Any) -> None:
        self.viewer = viewer
        self.result: Any = None
        self.removed: Any = None
        self.frame: Frame | None = None
        self._exports: weakref.WeakSet[Any] = weakref.WeakSet()
        self.changing = False
        """True while it changes the viewer's layers, whose events are then not the user's."""

    @property
    def source(self) -> Source | None:
        """Where the result on show comes from."""
        return self.frame.request.tag if self.frame else None

    def owns(self, layer: Any) -> bool:
        return layer is not None and (layer is self.result or layer is self.removed)

    def show(self, frame: Frame) -> None:
        source, before = frame.request.tag, self.source
        if before is None or before.layer is not source.layer or before.data is not source.data:
            self._discard("result")
            self._discard("removed")
            self._watch(None)
            self._watch(source)
            self._exports.clear()  # the new result goes above them
        fresh, self.frame = self.frame is None or self.frame.request is not frame.request, frame
        self.result = self._lay(self.result, frame.canvas, "GCD", source.looks())
        self._hide_exports()
        if fresh and not self.result.visible:
            self.result.visible = True

    def show_removed(self, difference: np.ndarray | None, reach: float = 1.0) -> None:
        """Show what the current frame lacks of the source, or with None take that layer away."""
        if difference is None:
            self._discard("removed")
        else:
            looks = {"contrast_limits": (-reach, reach)}
            if self.removed is not None:
                self.removed.contrast_limits = looks["contrast_limits"]
            self.removed = self._lay(self.removed, difference, "removed", looks)

    def flip(self) -> None:
        if self.source is not None:
            self._hide_exports()
            self.result.visible = not self.result.visible

    def export(self, source: Source, image: Any, provenance: dict[str, Any]) -> Any:
        with self._keeping_selection():
            layer = self.viewer.add_image(
                image,
                name=f"{source.layer.name} denoised",
                rgb=source.rgb,
                blending=source.layer.blending,
                metadata={"napari-gcd": provenance},
                **source.placement(),
                **source.looks(),
            )
        self._exports.add(layer)
        return layer

    def forget(self) -> None:
        """Leave the layers to the user. A preview is of no use on its own, and goes."""
        if self.frame and self.frame.request.window:
            self._discard("result")
            self._discard("removed")
        self._watch(None)
        self._exports.clear()
        self.result = self.removed = self.frame = None

    def _hide_exports(self) -> None:
        """Hide the newest exports, which lie over the result, now that the user goes on."""
        while self._exports:
            self._exports.pop().visible = False

    def _lay(self, layer: Any, image: np.ndarray, suffix: str, looks: dict[str, Any]) -> Any:
        assert self.frame
        request, source = self.frame.request, self.frame.request.tag
        if layer is not None and layer.data is image:
            layer.refresh(thumbnail=self.frame.complete, extent=False, highlight=False)
            return layer
        name = f"{source.layer.name} {suffix}" + (" (preview)" if request.window else "")
        placement = source.placement(corner_of(request.shown))
        with self._keeping_selection():
            if layer is None:
                return self.viewer.add_image(
                    image, name=name, rgb=source.rgb, blending=_COVERING, **placement, **looks
                )
            if not np.array_equal(layer.translate, placement["translate"]):
                layer.translate = placement["translate"]
            layer.data, layer.name = image, name
        return layer

    def _discard(self, which: str) -> None:
        layer = getattr(self, which)
        setattr(self, which, None)
        if layer is not None and layer in self.viewer.layers:
            with self._keeping_selection():
                self.viewer.layers.remove(layer)

    def _watch(self, source: Source | None) -> None:
        """Follow the looks and the placement of `source`, or with None stop following."""
        watched = source or self.source
        for name in (*GEOMETRY, *LOOKS) if watched else ():
            emitter = getattr(watched.layer.events, name)  # type: ignore[union-attr]
            (emitter.connect if source else emitter.disconnect)(self._follow)

    def _follow(self, event: Any) -> None:
        if self.frame is None or self.result is None:
            return
        source = self.frame.request.tag
        if event.type in LOOKS:
            setattr(self.result, event.type, source.looks()[event.type])
            return
        for layer in (self.result, self.removed) if self.removed is not None else (self.result,):
            for name, value in source.placement(corner_of(self.frame.request.shown)).items():
                setattr(layer, name, value)

    @contextlib.contextmanager
    def _keeping_selection(self) -> Iterator[None]:
        layers, before = self.viewer.layers, self.changing
        active, self.changing = layers.selection.active, True
        try:
            yield
        finally:
            if active is not None and active in layers and layers.selection.active is not active:
                layers.selection.active = active
            self.changing = before
