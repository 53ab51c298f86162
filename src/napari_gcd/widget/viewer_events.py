"""Following the viewer: which layer is the source, and what happens to the layers in use."""

from typing import Any

from napari.layers import Image
from qtpy.QtCore import QObject, QTimer, Signal

from napari_gcd.reader import PATH_KEY
from napari_gcd.widget.controller import Controller
from napari_gcd.widget.layers.conversion import axes_in_file
from napari_gcd.widget.layers.source import Source, finest_level
from napari_gcd.widget.layers.stack import is_result

_EDIT_EVENTS = ("data", "paint")
# These events may or may not change the result. "set_data" is the only event that an undo emits.
_POSSIBLE_EDIT_EVENTS = ("set_data", "scale", "units")


class Follower(QObject):
    """Listens to the viewer and its layers, and passes their changes on to the controller."""

    removed_deleted = Signal()
    """The user has deleted the layer that shows what was removed."""

    def __init__(self, viewer: Any, controller: Controller) -> None:
        super().__init__()
        self._viewer, self._controller = viewer, controller
        self._form, self._display = controller.form, controller.display
        self._connections: list[tuple[Any, Any]] = []
        self._layer_connections: list[tuple[Any, Any]] = []
        controller.layer_added.connect(self._layers_changed)

    @property
    def attached(self) -> bool:
        return bool(self._connections)

    def attach(self, *extra: tuple[Any, Any]) -> None:
        """Connect to the viewer. `extra` holds more (emitter, slot) pairs to connect until
        `detach`.
        """
        layers = self._viewer.layers
        self._connections = [
            (layers.events.inserted, self._layers_changed),
            (layers.events.removed, self._layer_removed),
            (layers.selection.events.active, self._follow_selection),
            (self._viewer.dims.events.axis_labels, self._relabel),
            *extra,
        ]
        for emitter, slot in self._connections:
            emitter.connect(slot)
        self._layers_changed()
        self._follow_selection()

    def detach(self) -> None:
        """Disconnect from the viewer, stop the run, and let go of every layer."""
        for emitter, slot in (*self._connections, *self._layer_connections):
            emitter.disconnect(slot)
        self._connections, self._layer_connections = [], []
        self._controller.stop()
        self._controller.use(None)
        self._display.clear()
        self._form.list_layers([])

    def use(self, layer: Any, *, reset: bool = False) -> None:
        """Make `layer` the source. With `reset`, drop the choices that are remembered for the
        layer.
        """
        controller, previous = self._controller, self._form.source
        if previous is not None and previous.layer is layer and not reset:
            return
        source = None if layer is None else Source(layer, self._viewer.dims)
        is_new = controller.use(source, reset=reset)
        if source is None:
            controller.status.say("Open an image, or try File > Open Sample > napari-gcd.")
        elif is_new and layer.source.path and PATH_KEY not in layer.metadata:
            self._read_file_axes(source)
        elif not is_new:
            self._relabel()

    def _read_file_axes(self, source: Source) -> None:
        """Read the axes of the source's file in the background, so as to offer its spacing."""
        choices, path = self._form.choices, source.layer.source.path

        def store_axes(axes: Any) -> None:
            choices.file_axes = axes
            self._form.refresh()

        self._controller.start_task("", lambda _: axes_in_file(path, source.data.shape), store_axes)

    def _layers_changed(self, _: Any = None) -> None:
        """Reconnect to the layers, refill the layer lists, and pick a source if there is none."""
        if self._display.stack.busy:
            return
        layers = [layer for layer in self._viewer.layers if not self._display.owner(layer)]
        for emitter, slot in self._layer_connections:
            emitter.disconnect(slot)
        slots: dict[str, Any] = dict.fromkeys(
            _EDIT_EVENTS + _POSSIBLE_EDIT_EVENTS, self._layer_edited
        )
        slots |= {"name": self._layers_changed, "axis_labels": self._relabel}
        self._layer_connections = [
            (getattr(layer.events, name), slot)
            for layer in layers
            for name, slot in slots.items()
            if hasattr(layer.events, name)
        ]
        for emitter, slot in self._layer_connections:
            emitter.connect(slot)
        previous_inputs = self._form.inputs()
        self._form.list_layers(layers)
        if self._form.source is None or self._form.source.layer not in layers:
            images = [
                layer for layer in layers if isinstance(layer, Image) and not is_result(layer)
            ]
            active = self._viewer.layers.selection.active
            self.use(active if active in images else next(reversed(images), None))
        elif previous_inputs != self._form.inputs():
            self._form.refresh()
            self._controller.inputs_changed()
        self._controller.update_suffixes()

    def _layer_removed(self, event: Any) -> None:
        layer, display, controller = event.value, self._display, self._controller
        if display.stack.busy:
            return
        stops_run = self._form.source is not None and layer is self._form.source.layer
        if (result := display.owner(layer)) is not None:
            shown = next(shown for shown in result.shown_layers if shown.layer is layer)
            if shown is result.removed:
                self.removed_deleted.emit()
            else:
                stops_run = result is display.current
            result.discard(shown)
        else:
            display.forget(layer)
            display.forget_export(layer)
        if stops_run:
            controller.release()
            controller.status.say("Stopped, because its layer was deleted.")
        self._layers_changed()

    def _layer_edited(self, event: Any) -> None:
        layer, source = event.source, self._form.source
        if not self._controller.versions.detect_change(layer, changed=event.type in _EDIT_EVENTS):
            return
        if event.type == "paint":  # napari emits this event before it writes the pixels
            QTimer.singleShot(0, lambda: self._follow_edit(layer))
        elif source is not None and layer is source.layer and self._is_reshaped():
            self.use(layer, reset=True)
        else:
            self._follow_edit(layer)

    def _follow_edit(self, layer: Any) -> None:
        """Respond to new pixels, or a new scale or unit, in `layer`."""
        controller, source = self._controller, self._form.source
        controller.versions.detect_change(layer)
        if source is not None and layer is source.layer:
            self._form.source = self._display.result_for(source).source = Source(
                layer, self._viewer.dims
            )
            self._form.relabel()
        if layer in self._form.inputs().values():
            controller.inputs_changed([layer])
        controller.update_suffixes()

    def _relabel(self, _: Any = None) -> None:
        """Respond to new axis labels, which may change the axes that are smoothed."""
        if self._display.stack.busy or self._is_reshaped():
            return
        if self._form.relabel():
            self._controller.inputs_changed()
        self._controller.update_suffixes()

    def _is_reshaped(self) -> bool:
        """Say whether the source's data no longer has the shape that the controls are set for."""
        source = self._form.source
        return source is not None and finest_level(source.layer).shape != source.data.shape

    def _follow_selection(self, _: Any = None) -> None:
        """Make the selected image the source, or, if a live result is selected, its source."""
        layer = self._viewer.layers.selection.active
        if self._display.stack.busy or not isinstance(layer, Image):
            return
        if self._controller.state in ("running", "paused"):  # a click must not abort a long run
            return
        if (result := self._display.owner(layer)) is not None:
            self.use(result.source.layer)
        elif not is_result(layer):
            if layer not in self._form.controls.layer.choices:
                self._layers_changed()
            self.use(layer)
