"""One result for each source layer, and whether each still is what was asked for."""

from typing import Any

from napari_gcd.widget.layers.result import OUT_OF_DATE, UNFINISHED, Result, Shown
from napari_gcd.widget.layers.source import Source
from napari_gcd.widget.layers.stack import Stack
from napari_gcd.widget.layers.versions import Versions
from napari_gcd.widget.worker.requests import Frame, Request


class Display:
    def __init__(self, viewer: Any, versions: Versions) -> None:
        self.stack, self._layers, self._versions = Stack(viewer), viewer.layers, versions
        self.current: Result | None = None
        """That of the layer which the dock names."""
        self._results: dict[Any, Result] = {}

    @property
    def result(self) -> Any:
        """The layer on top of the current result, if any."""
        return self.current.top.layer if self.current and self.current.top else None

    @property
    def frame(self) -> Frame | None:
        return self.current.top.frame if self.current and self.current.top else None

    @property
    def removed(self) -> Any:
        return self.current.removed.layer if self.current and self.current.removed else None

    def use(self, source: Source | None) -> None:
        if self.current is not None and (
            source is None or source.layer is not self.current.source.layer
        ):
            self.current.leave()
        self.current = None
        if source is not None:
            if self.of(source).source.shape != source.shape:
                self.forget(source.layer, discard=True)
            self.current = self.of(source)
            self.current.source = source
            self.current.come_back()

    def of(self, source: Source) -> Result:
        if source.layer not in self._results:
            self._results[source.layer] = Result(source, self.stack)
        return self._results[source.layer]

    def owner(self, layer: Any) -> Result | None:
        """The result of which `layer` is a part."""
        found = (r for r in self._results.values() if any(s.layer is layer for s in r.parts))
        return next(found, None)

    def show(self, frame: Frame) -> None:
        """Of a layer that the user has left, only what is already there is brought up to date."""
        result = self._results.get(frame.request.source.layer)
        if result is None or result.source.data.shape != frame.request.data.shape:
            return
        if result is self.current:
            result.show(frame)
        elif result.whole and result.whole.layer.data is frame.canvas:
            result.whole.frame = frame
            result.whole.layer.refresh()

    def is_current(self, shown: Shown | None, wanted: Request | None) -> bool:
        """Whether all the pixels of a part of the current result are those of `wanted`."""
        if shown is None or wanted is None or self.current is None:
            return False
        intact = shown is not self.current.whole or shown.frame.request.serial >= self.current.asked
        return intact and shown.frame.complete and shown.frame.request.gives_same_pixels(wanted)

    def mark(self, wanted: Request | None, solving: Shown | None) -> None:
        """Say in each layer's name if it is not the finished result of what is `wanted`, or for
        another source, of that source as it now is. The one that it is `solving` into is let be."""
        for result in self._results.values():
            for shown in result.parts:
                if shown is solving:
                    mark = ""
                elif not (
                    self.is_current(shown, wanted)
                    if result is self.current
                    else self._still_holds(result, shown)
                ):
                    mark = OUT_OF_DATE
                else:
                    mark = "" if shown.frame.finished else UNFINISHED
                result.mark(shown, mark)

    def forget(self, layer: Any, *, discard: bool = False) -> None:
        """Let go of the result of a source, and leave its layer to the user or `discard` it."""
        if (result := self._results.pop(layer, None)) is not None:
            if discard:
                result.discard(result.whole)
            result.release()
        self.current = None if result is self.current else self.current

    def drop_copy(self, layer: Any) -> None:
        for result in self._results.values():
            result.drop_copy(layer)

    def clear(self) -> None:
        for layer in list(self._results):
            self.forget(layer)

    def _still_holds(self, result: Result, shown: Shown) -> bool:
        if result.source.guess() != result.guess:
            return False
        inputs = shown.frame.request.inputs
        return shown.mark != OUT_OF_DATE and all(
            layer in self._layers and self._versions.of(layer) == n for _, layer, n in inputs
        )
