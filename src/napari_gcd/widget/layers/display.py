"""One result for each source layer, and whether each result is still up to date."""

from typing import Any

from napari_gcd.widget.layers.result import OUT_OF_DATE, UNFINISHED, Result, ShownLayer
from napari_gcd.widget.layers.source import Source
from napari_gcd.widget.layers.stack import LayerStack
from napari_gcd.widget.layers.versions import Versions
from napari_gcd.widget.worker.requests import Frame, Request


class Display:
    """Holds the `Result` of every source layer, and sends each frame to the right one."""

    def __init__(self, viewer: Any, versions: Versions) -> None:
        self.stack, self._layers, self._versions = LayerStack(viewer), viewer.layers, versions
        self.current: Result | None = None
        """The result of the dock's current source."""
        self._results: dict[Any, Result] = {}

    @property
    def result(self) -> Any:
        """The top layer of the current result, if any."""
        return self.current.top.layer if self.current and self.current.top else None

    @property
    def frame(self) -> Frame | None:
        """The frame that the top layer of the current result shows, if any."""
        return self.current.top.frame if self.current and self.current.top else None

    @property
    def removed(self) -> Any:
        """The current result's "removed" layer, which is the source minus the result, if any."""
        return self.current.removed.layer if self.current and self.current.removed else None

    def use(self, source: Source | None) -> None:
        """Make the result of `source` the current one. A result of another shape is discarded."""
        if self.current is not None and (
            source is None or source.layer is not self.current.source.layer
        ):
            self.current.leave()
        self.current = None
        if source is not None:
            if self.result_for(source).source.shape != source.shape:
                self.forget(source.layer, discard=True)
            self.current = self.result_for(source)
            self.current.source = source
            self.current.reenter()

    def result_for(self, source: Source) -> Result:
        """Return the result of `source`, creating an empty one if there is none."""
        if source.layer not in self._results:
            self._results[source.layer] = Result(source, self.stack)
        return self._results[source.layer]

    def owner(self, layer: Any) -> Result | None:
        """Return the result that `layer` belongs to, if any."""
        owners = (
            r for r in self._results.values() if any(s.layer is layer for s in r.shown_layers)
        )
        return next(owners, None)

    def show(self, frame: Frame) -> None:
        """Show `frame`. For any source but the current one, only refresh an existing layer."""
        result = self._results.get(frame.request.source.layer)
        if result is None or result.source.data.shape != frame.request.data.shape:
            return
        if result is self.current:
            result.show(frame)
        elif result.whole and result.whole.layer.data is frame.canvas:
            result.whole.frame = frame
            result.whole.layer.refresh()

    def is_current(self, shown: ShownLayer | None, request: Request | None) -> bool:
        """Say whether every pixel of `shown`, a layer of the current result, matches `request`."""
        if shown is None or request is None or self.current is None:
            return False
        intact = (
            shown is not self.current.whole
            or shown.frame.request.serial >= self.current.whole_serial
        )
        return intact and shown.frame.complete and shown.frame.request.gives_same_pixels(request)

    def update_suffixes(self, request: Request | None, solving: ShownLayer | None) -> None:
        """Add a suffix to the name of each result layer that is out of date or unfinished.

        The current result is compared with `request`, and any other with its inputs as they are
        now. `solving`, the layer that is being solved into, gets no suffix.
        """
        for result in self._results.values():
            for shown in result.shown_layers:
                if shown is solving:
                    suffix = ""
                elif not (
                    self.is_current(shown, request)
                    if result is self.current
                    else self._inputs_unchanged(result, shown)
                ):
                    suffix = OUT_OF_DATE
                else:
                    suffix = "" if shown.frame.finished else UNFINISHED
                result.set_suffix(shown, suffix)

    def forget(self, layer: Any, *, discard: bool = False) -> None:
        """Let go of the result of the source `layer`. Its whole layer stays, unless `discard`."""
        if (result := self._results.pop(layer, None)) is not None:
            if discard:
                result.discard(result.whole)
            result.release()
        self.current = None if result is self.current else self.current

    def forget_export(self, layer: Any) -> None:
        """Tell every result that `layer`, which may be one of its exports, was deleted."""
        for result in self._results.values():
            result.forget_export(layer)

    def clear(self) -> None:
        for layer in list(self._results):
            self.forget(layer)

    def _inputs_unchanged(self, result: Result, shown: ShownLayer) -> bool:
        """Say whether `shown`, a layer of a result that is not the current one, is up to date."""
        if result.source.guess_axes() != result.guessed_axes:
            return False
        inputs = shown.frame.request.inputs
        return shown.suffix != OUT_OF_DATE and all(
            layer in self._layers and self._versions.version_of(layer) == version
            for _, layer, version in inputs
        )
