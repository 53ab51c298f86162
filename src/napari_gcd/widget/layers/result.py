"""The layers that show one source's result, and what they hide while they do."""

import dataclasses
import weakref
from typing import Any

import numpy as np

from napari_gcd.model.regions import corner_of
from napari_gcd.widget.layers.source import GEOMETRY, LOOKS, Source
from napari_gcd.widget.layers.stack import MADE_HERE, Stack, covers
from napari_gcd.widget.worker.requests import Frame

_COVERING = "translucent_no_depth"  # in 3D too, where depth would let the source show through
OUT_OF_DATE, UNFINISHED = " (out of date)", " (unfinished)"
_COPIES: weakref.WeakKeyDictionary[Any, weakref.WeakSet[Any]] = weakref.WeakKeyDictionary()
"""By source: its exports, and a result that a closed dock left, until the user goes on."""
_FOLLOWED = (*GEOMETRY, *LOOKS, "blending", "name")


@dataclasses.dataclass
class Shown:
    layer: Any
    frame: Frame
    mark: str = ""
    """What the layer's name ends in, to say that it is not what the controls ask for."""


class Result:
    """The `whole` result, a `preview` over it, and what was `removed` over both."""

    def __init__(self, source: Source, stack: Stack) -> None:
        self.source, self._stack = source, stack
        self.whole: Shown | None = None
        self.preview: Shown | None = None
        self.removed: Shown | None = None
        self.asked = 0
        """The serial number of the last request that may have painted on the whole canvas."""
        self._hidden: list[Any] = []
        self._copies = _COPIES.setdefault(source.layer, weakref.WeakSet())
        self._name, self.guess = source.layer.name, source.guess()
        """The source's name, and the axes that its labels suggested when the user left it."""
        for name in _FOLLOWED:
            getattr(source.layer.events, name).connect(self._follow)

    @property
    def parts(self) -> list[Shown]:
        return [shown for shown in (self.whole, self.preview, self.removed) if shown]

    @property
    def top(self) -> Shown | None:
        return self.preview or self.whole

    def show(self, frame: Frame) -> None:
        fresh = self.top is None or self.top.frame.request is not frame.request
        looks = self.source.looks() | {"blending": self._blending()}
        if frame.request.window:
            self.preview = self._lay(self.preview, frame, frame.canvas, "GCD (preview)", looks)
        else:
            if self.whole is None and self.preview is not None:
                # To add one layer and remove another would hold up the window for half a second.
                self.whole, self.preview = self.preview, None
                with self._stack.changing():
                    self.whole.layer.name = self.whole.layer.name.replace(" (preview)", "")
            self.whole = self._lay(self.whole, frame, frame.canvas, "GCD", looks)
            self.discard(self.preview)
        if fresh:
            self.reveal(True)

    def show_removed(self, frame: Frame, difference: np.ndarray, reach: float) -> None:
        looks = {"contrast_limits": (-reach, reach), "blending": _COVERING}
        self.removed = self._lay(self.removed, frame, difference, "removed", looks)
        self.removed.layer.contrast_limits = looks["contrast_limits"]
        self.removed.layer.visible = self.top is not None and self.top.layer.visible

    def mark(self, shown: Shown, mark: str) -> None:
        name, shown.mark = shown.layer.name, mark
        wanted = name.replace(OUT_OF_DATE, "").replace(UNFINISHED, "") + mark
        if any((each in name) != (each == mark) for each in (OUT_OF_DATE, UNFINISHED)):
            with self._stack.changing():
                shown.layer.name = wanted

    def flip(self) -> None:
        if self.top is not None:
            self.reveal(not self.top.layer.visible)

    def reveal(self, after: bool) -> None:
        """Show the result; or its source, from under whatever covers that."""
        source, hide = self.source.layer, []
        while self._copies:  # they would cover the result, or add to it
            self._copies.pop().visible = False
        if after:
            # Light that adds up cannot be covered, so the result takes its place.
            hide = [] if covers(source) else [source]
        else:
            ours = [shown.layer for shown in self.parts]
            above = [layer for layer in self._stack.above(source) if layer not in ours]
            hide = [layer for layer in above if covers(layer)]
        self._hide(hide)
        if after:
            self._stack.raise_over(source, [shown.layer for shown in self.parts])
        for shown in self.parts:
            beneath = shown is self.whole and self.preview is not None and not covers(source)
            _set_visible(shown.layer, after and not beneath)
        if not after:
            _set_visible(source, True)

    def export(self, image: Any, name: str, provenance: dict[str, Any]) -> Any:
        source = self.source
        looks = source.looks() | {"blending": source.layer.blending}
        layer = self._stack.add(
            source.layer,
            image,
            name=name,
            rgb=source.rgb,
            metadata={"napari-gcd": provenance},
            **source.placement(),
            **looks,
        )
        self._stack.raise_over(self.parts[-1].layer if self.parts else source.layer, [layer])
        ends = [*source.layer.contrast_limits_range]
        if isinstance(image, np.ndarray):
            ends += [np.fmin.reduce(image, axis=None), np.fmax.reduce(image, axis=None)]
        layer.contrast_limits_range = float(np.nanmin(ends)), float(np.nanmax(ends))
        if not covers(source.layer):  # it would add to the result, or to the source
            for other in (*(shown.layer for shown in self.parts), *self._copies):
                other.visible = False
            self._hide([source.layer])
        self._copies.add(layer)
        return layer

    def discard(self, shown: Shown | None) -> None:
        if shown is None:
            return
        is_removed = shown is self.removed
        self.whole, self.preview, self.removed = (
            None if part is shown else part for part in (self.whole, self.preview, self.removed)
        )
        was_visible = shown.layer.visible
        self._stack.remove(shown.layer)
        if self.top is None:
            self._hide([])
            self.discard(self.removed)
        elif was_visible and not is_removed:
            self.reveal(True)

    def leave(self) -> None:
        """The user turns to another layer. What was hidden to show this source comes back."""
        self.discard(self.preview)
        self.discard(self.removed)
        self._hide([layer for layer in self._hidden if layer is self.source.layer])
        self._stack.place_over(self.source.layer, [shown.layer for shown in self.parts])
        self.guess = self.source.guess()

    def come_back(self) -> None:
        if self.top is not None and not any(layer.visible for layer in self._copies):
            self.reveal(True)

    def drop_copy(self, layer: Any) -> None:
        """If `layer` is an export that stood in for the result, show the result again."""
        if layer in self._copies:
            self._copies.discard(layer)
            self.come_back()

    def release(self) -> None:
        """Leave the whole result to the user, as a layer like any other."""
        self.leave()
        self._copies.update(shown.layer for shown in self.parts)
        for name in _FOLLOWED:
            getattr(self.source.layer.events, name).disconnect(self._follow)

    def _blending(self) -> str:
        return _COVERING if covers(self.source.layer) else self.source.layer.blending

    def _hide(self, layers: list[Any]) -> None:
        """Hide these, and show again any others that were hidden here."""
        for layer in self._hidden:
            if layer not in layers:
                layer.visible = True
        self._hidden = [layer for layer in layers if layer.visible or layer in self._hidden]
        for layer in self._hidden:
            _set_visible(layer, False)

    def _lay(
        self,
        shown: Shown | None,
        frame: Frame,
        image: np.ndarray,
        suffix: str,
        looks: dict[str, Any],
    ) -> Shown:
        source = self.source
        if shown is not None and shown.layer.data is image:
            shown.frame = frame
            shown.layer.refresh(thumbnail=frame.complete, extent=False, highlight=False)
            return shown
        placement = source.placement(corner_of(frame.request.shown))
        if shown is None:
            name, over = (
                f"{source.layer.name} {suffix}",
                self.parts[-1].layer if self.parts else source.layer,
            )
            layer = self._stack.add(
                over,
                image,
                name=name,
                rgb=source.rgb,
                metadata={MADE_HERE: True},
                **placement,
                **looks,
            )
            if suffix != "removed":
                layer.contrast_limits_range = source.layer.contrast_limits_range
            return Shown(layer, frame)
        with self._stack.changing():
            if not np.array_equal(shown.layer.translate, placement["translate"]):
                shown.layer.translate = placement["translate"]
            shown.layer.data, shown.frame = image, frame
        return shown

    def _follow(self, event: Any) -> None:
        """Take on the name, the looks and the placement of the source."""
        looks = self.source.looks() | {"blending": self._blending()}
        old, self._name = self._name, self.source.layer.name
        with self._stack.changing():
            for shown in self.parts:
                if event.type == "name":
                    if shown.layer.name.startswith(f"{old} "):
                        shown.layer.name = self._name + shown.layer.name.removeprefix(old)
                elif event.type not in looks:
                    corner = corner_of(shown.frame.request.shown)
                    for name, value in self.source.placement(corner).items():
                        setattr(shown.layer, name, value)
                elif shown is not self.removed:
                    setattr(shown.layer, event.type, looks[event.type])
        if event.type == "blending" and self.top is not None and self.top.layer.visible:
            self.reveal(True)


def _set_visible(layer: Any, visible: bool) -> None:
    if layer.visible != visible:  # napari redraws even if it is the same
        layer.visible = visible
