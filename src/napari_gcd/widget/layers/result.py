"""The layers that show one source's result, and the layers that are hidden meanwhile."""

import dataclasses
import weakref
from typing import Any

import numpy as np

from napari_gcd.model.regions import corner_of
from napari_gcd.widget.layers.source import APPEARANCE_PROPERTIES, GEOMETRY_PROPERTIES, Source
from napari_gcd.widget.layers.stack import LIVE_RESULT_KEY, LayerStack, hides_layers_below
from napari_gcd.widget.worker.requests import Frame

# This blending hides the source in 3D too, where a depth test would let the source show through.
_COVERING_BLENDING = "translucent_no_depth"
OUT_OF_DATE, UNFINISHED = " (out of date)", " (unfinished)"
_EXPORTS: weakref.WeakKeyDictionary[Any, weakref.WeakSet[Any]] = weakref.WeakKeyDictionary()
"""For each source layer: its exports, and any result that a closed dock left behind.

They are hidden, and forgotten here, the next time that a result of that source is revealed.
"""
_FOLLOWED_PROPERTIES = (*GEOMETRY_PROPERTIES, *APPEARANCE_PROPERTIES, "blending", "name")


@dataclasses.dataclass
class ShownLayer:
    """A result layer, with the frame that it shows."""

    layer: Any
    frame: Frame
    suffix: str = ""
    """The end of the layer's name: `OUT_OF_DATE`, `UNFINISHED` or nothing."""


class Result:
    """Up to three layers for one source: the `whole` result, a `preview` over it, and `removed`.

    `removed` is the source minus the result, and lies over both of the others.
    """

    def __init__(self, source: Source, stack: LayerStack) -> None:
        self.source, self._stack = source, stack
        self.whole: ShownLayer | None = None
        self.preview: ShownLayer | None = None
        self.removed: ShownLayer | None = None
        self.whole_serial = 0
        """The serial number of the last request that may have painted on the whole canvas."""
        self._hidden: list[Any] = []
        self._exports = _EXPORTS.setdefault(source.layer, weakref.WeakSet())
        self._source_name, self.guessed_axes = source.layer.name, source.guess_axes()
        """The source's name, and the axes that its labels suggested when the user left it."""
        for name in _FOLLOWED_PROPERTIES:
            getattr(source.layer.events, name).connect(self._follow_source)

    @property
    def shown_layers(self) -> list[ShownLayer]:
        """The layers that exist, from the bottom up."""
        return [shown for shown in (self.whole, self.preview, self.removed) if shown]

    @property
    def top(self) -> ShownLayer | None:
        """The preview if there is one, else the whole result."""
        return self.preview or self.whole

    def show(self, frame: Frame) -> None:
        """Show `frame` in the preview layer or in the whole layer, adding the layer if need be."""
        is_new_request = self.top is None or self.top.frame.request is not frame.request
        appearance = self.source.appearance() | {"blending": self._blending()}
        if frame.request.window:
            self.preview = self._put_in_layer(
                self.preview, frame, frame.canvas, "GCD (preview)", appearance
            )
        else:
            if self.whole is None and self.preview is not None:
                # Reuse the preview's layer: adding one layer and removing another would freeze
                # the window for half a second.
                self.whole, self.preview = self.preview, None
                with self._stack.changing():
                    self.whole.layer.name = self.whole.layer.name.replace(" (preview)", "")
            self.whole = self._put_in_layer(self.whole, frame, frame.canvas, "GCD", appearance)
            self.discard(self.preview)
        if is_new_request:
            self.reveal(True)

    def show_removed(self, frame: Frame, difference: np.ndarray, contrast_limit: float) -> None:
        """Show `difference` in the "removed" layer, with contrast limits symmetric about zero."""
        appearance = {
            "contrast_limits": (-contrast_limit, contrast_limit),
            "blending": _COVERING_BLENDING,
        }
        self.removed = self._put_in_layer(self.removed, frame, difference, "removed", appearance)
        self.removed.layer.contrast_limits = appearance["contrast_limits"]
        self.removed.layer.visible = self.top is not None and self.top.layer.visible

    def set_suffix(self, shown: ShownLayer, suffix: str) -> None:
        """End the layer's name with `suffix`, in place of any earlier suffix."""
        name, shown.suffix = shown.layer.name, suffix
        new_name = name.replace(OUT_OF_DATE, "").replace(UNFINISHED, "") + suffix
        if any(
            (candidate in name) != (candidate == suffix) for candidate in (OUT_OF_DATE, UNFINISHED)
        ):
            with self._stack.changing():
                shown.layer.name = new_name

    def flip(self) -> None:
        """Switch between showing the result and showing the source."""
        if self.top is not None:
            self.reveal(not self.top.layer.visible)

    def reveal(self, show_result: bool) -> None:
        """Show the result if `show_result`. Otherwise show the source, hiding what covers it."""
        source, to_hide = self.source.layer, []
        while self._exports:  # exports would cover the result, or add to it
            self._exports.pop().visible = False
        if show_result:
            # A source that blends with other layers cannot be covered, so it is hidden instead.
            to_hide = [] if hides_layers_below(source) else [source]
        else:
            result_layers = [shown.layer for shown in self.shown_layers]
            above = [layer for layer in self._stack.above(source) if layer not in result_layers]
            to_hide = [layer for layer in above if hides_layers_below(layer)]
        self._hide(to_hide)
        if show_result:
            self._stack.raise_over(source, [shown.layer for shown in self.shown_layers])
        for shown in self.shown_layers:
            under_preview = (
                shown is self.whole and self.preview is not None and not hides_layers_below(source)
            )
            _set_visible(shown.layer, show_result and not under_preview)
        if not show_result:
            _set_visible(source, True)

    def export(self, image: Any, name: str, provenance: dict[str, Any]) -> Any:
        """Add `image` as a layer that looks like the source and that later runs leave alone."""
        source = self.source
        appearance = source.appearance() | {"blending": source.layer.blending}
        layer = self._stack.add(
            source.layer,
            image,
            name=name,
            rgb=source.rgb,
            metadata={"napari-gcd": provenance},
            **source.placement(),
            **appearance,
        )
        self._stack.raise_over(
            self.shown_layers[-1].layer if self.shown_layers else source.layer, [layer]
        )
        extremes = [*source.layer.contrast_limits_range]
        if isinstance(image, np.ndarray):
            extremes += [np.fmin.reduce(image, axis=None), np.fmax.reduce(image, axis=None)]
        layer.contrast_limits_range = float(np.nanmin(extremes)), float(np.nanmax(extremes))
        # A blending export would add to the result, or to the source, so those are hidden.
        if not hides_layers_below(source.layer):
            for other in (*(shown.layer for shown in self.shown_layers), *self._exports):
                other.visible = False
            self._hide([source.layer])
        self._exports.add(layer)
        return layer

    def discard(self, shown: ShownLayer | None) -> None:
        """Remove the layer of `shown` from the viewer, and show what lay beneath."""
        if shown is None:
            return
        is_removed = shown is self.removed
        self.whole, self.preview, self.removed = (
            None if other is shown else other for other in (self.whole, self.preview, self.removed)
        )
        was_visible = shown.layer.visible
        self._stack.remove(shown.layer)
        if self.top is None:
            self._hide([])
            self.discard(self.removed)
        elif was_visible and not is_removed:
            self.reveal(True)

    def leave(self) -> None:
        """Tidy up as the user switches to another source.

        The preview and the "removed" layer go, and the layers that were hidden to uncover this
        source are shown again.
        """
        self.discard(self.preview)
        self.discard(self.removed)
        self._hide([layer for layer in self._hidden if layer is self.source.layer])
        self._stack.place_over(self.source.layer, [shown.layer for shown in self.shown_layers])
        self.guessed_axes = self.source.guess_axes()

    def reenter(self) -> None:
        """Show the result again, unless one of its exports is visible in its place."""
        if self.top is not None and not any(layer.visible for layer in self._exports):
            self.reveal(True)

    def forget_export(self, layer: Any) -> None:
        """Forget `layer` if it is an export that stood in for the result, and show the result."""
        if layer in self._exports:
            self._exports.discard(layer)
            self.reenter()

    def release(self) -> None:
        """Leave the whole result to the user, as a layer like any other."""
        self.leave()
        self._exports.update(shown.layer for shown in self.shown_layers)
        for name in _FOLLOWED_PROPERTIES:
            getattr(self.source.layer.events, name).disconnect(self._follow_source)

    def _blending(self) -> str:
        """Return the blending mode for the result's layers."""
        return (
            _COVERING_BLENDING
            if hides_layers_below(self.source.layer)
            else self.source.layer.blending
        )

    def _hide(self, layers: list[Any]) -> None:
        """Hide `layers`, and show again any others that an earlier call hid."""
        for layer in self._hidden:
            if layer not in layers:
                layer.visible = True
        self._hidden = [layer for layer in layers if layer.visible or layer in self._hidden]
        for layer in self._hidden:
            _set_visible(layer, False)

    def _put_in_layer(
        self,
        shown: ShownLayer | None,
        frame: Frame,
        image: np.ndarray,
        label: str,
        appearance: dict[str, Any],
    ) -> ShownLayer:
        """Put `image` in the layer of `shown`, or in a new layer if `shown` is None."""
        source = self.source
        if shown is not None and shown.layer.data is image:
            shown.frame = frame
            shown.layer.refresh(thumbnail=frame.complete, extent=False, highlight=False)
            return shown
        placement = source.placement(corner_of(frame.request.shown))
        if shown is None:
            name = f"{source.layer.name} {label}"
            base = self.shown_layers[-1].layer if self.shown_layers else source.layer
            layer = self._stack.add(
                base,
                image,
                name=name,
                rgb=source.rgb,
                metadata={LIVE_RESULT_KEY: True},
                **placement,
                **appearance,
            )
            if label != "removed":
                layer.contrast_limits_range = source.layer.contrast_limits_range
            return ShownLayer(layer, frame)
        with self._stack.changing():
            if not np.array_equal(shown.layer.translate, placement["translate"]):
                shown.layer.translate = placement["translate"]
            shown.layer.data, shown.frame = image, frame
        return shown

    def _follow_source(self, event: Any) -> None:
        """Copy a change of the source's name, appearance or placement to the result's layers."""
        appearance = self.source.appearance() | {"blending": self._blending()}
        old_name, self._source_name = self._source_name, self.source.layer.name
        with self._stack.changing():
            for shown in self.shown_layers:
                if event.type == "name":
                    if shown.layer.name.startswith(f"{old_name} "):
                        shown.layer.name = self._source_name + shown.layer.name.removeprefix(
                            old_name
                        )
                elif event.type not in appearance:
                    corner = corner_of(shown.frame.request.shown)
                    for name, value in self.source.placement(corner).items():
                        setattr(shown.layer, name, value)
                elif shown is not self.removed:
                    setattr(shown.layer, event.type, appearance[event.type])
        if event.type == "blending" and self.top is not None and self.top.layer.visible:
            self.reveal(True)


def _set_visible(layer: Any, visible: bool) -> None:
    if layer.visible != visible:  # napari redraws even if the value does not change
        layer.visible = visible
