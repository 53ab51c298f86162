"""The reconstruction widget: from a layer of projections to a volume."""

from pathlib import Path
from typing import Any

import napari
from qtpy.QtCore import QEvent, QTimer
from qtpy.QtWidgets import QApplication, QFileDialog, QPushButton, QVBoxLayout, QWidget

from napari_gcd.batch import scan_job
from napari_gcd.files import formats
from napari_gcd.model.axes import Axis
from napari_gcd.model.outcome import Outcome
from napari_gcd.reader import SCAN_KEY, scan_layer
from napari_gcd.widget.layers.stack import LIVE_RESULT_KEY
from napari_gcd.widget.layers.volumes import VolumeLayer
from napari_gcd.widget.panels.controls import is_closing, row, set_available
from napari_gcd.widget.panels.dialogs import IMAGE_FILTERS, ask_for_file, refuse_open_files
from napari_gcd.widget.panels.plots import Curves
from napari_gcd.widget.panels.scan_controls import ScanControls
from napari_gcd.widget.panels.status import Status
from napari_gcd.widget.worker.reconstructing import ScanSession, Started, ValuesFound, Volume
from napari_gcd.widget.worker.requests import Ended, Failed, Point
from napari_gcd.widget.worker.tasks import Task
from napari_gcd.widget.worker.thread import Worker

_TICK_MS = 20
_SCAN_FILTERS = ["Scans (*.h5 *.hdf5 *.hdf *.nxs *.nx *.tif *.tiff *.mrc *.st)", "All files (*)"]
_BUTTONS = {
    "open": ("Open scan…", "A raw scan, with its flats, darks and angles."),
    "run": ("Run", "Reconstruct every row."),
    "stop": ("Stop", "Stop now, and keep the picture as it is."),
    "export": ("Export", "Keep the result as a layer, with its settings."),
    "save": ("Save as…", "OME-TIFF, OME-Zarr, NIfTI or MRC."),
}


class Reconstructor(QWidget):
    """The dock widget that reconstructs a computed tomography (CT) scan."""

    def __init__(self, napari_viewer: "napari.viewer.Viewer") -> None:
        super().__init__()
        self.viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.controls, self.curves, self.status = ScanControls(), Curves(), Status()
        self.result, self.worker = VolumeLayer(self.viewer), Worker(ScanSession())
        self.buttons = {name: QPushButton(text) for name, (text, _) in _BUTTONS.items()}
        self.dialog: QFileDialog | None = None
        self._solving = False
        self._file_tasks: list[Task] = []
        self._source: Any = None
        self._attached, self._timer = False, QTimer(self)
        self._lay_out()
        self._connect()
        self._attach()

    @property
    def busy(self) -> bool:
        return bool(self._solving or self.worker.busy or self._file_tasks)

    def _lay_out(self) -> None:
        column, buttons = QVBoxLayout(self), self.buttons
        column.setContentsMargins(6, 2, 4, 2)
        column.addWidget(self.controls)
        column.addLayout(row(buttons["open"], buttons["run"], buttons["stop"]))
        column.addWidget(self.status)
        column.addWidget(self.curves, 1)
        column.addLayout(row(buttons["export"], buttons["save"]))
        column.addWidget(self.status.device)
        self.status.device.clear()
        self.curves.measure.native.hide()
        self.setMinimumWidth(380)

    def _connect(self) -> None:
        slots = {
            "open": lambda: self._ask_for_file("Open scan", _SCAN_FILTERS, self.open_scan, True),
            "run": lambda: self._submit(whole=True),
            "stop": self.stop,
            "export": lambda: self.status.say(
                f"Exported as the layer {self.result.export().name!r}."
            ),
            "save": lambda: self._ask_for_file("Save volume", IMAGE_FILTERS, self.save, False),
        }
        for name, slot in slots.items():
            self.buttons[name].clicked.connect(lambda _=False, slot=slot: slot())
        self.controls.changed.connect(lambda: self._submit(whole=False))
        self.controls.rejected.connect(lambda text: self.status.say(text, error=True))
        self.controls.layer.changed.connect(lambda: self._use_layer())
        self._timer.timeout.connect(self._tick)
        QApplication.instance().aboutToQuit.connect(self._detach)

    # The viewer's events

    def _signals(self) -> list[tuple[Any, Any]]:
        """Return the viewer's (signal, slot) pairs that are connected while the widget is open."""
        events = self.viewer.layers.events
        return [
            (events.inserted, self._list_layers),
            (events.removed, self._list_layers),
            (self.viewer.events.theme, self._use_theme),
        ]

    def _attach(self) -> None:
        self._attached = True
        for signal, slot in self._signals():
            signal.connect(slot)
        self._use_theme()
        self._list_layers()
        self._submit(whole=False)

    def _detach(self) -> None:
        if self._attached:
            self._attached = False
            for signal, slot in self._signals():
                signal.disconnect(slot)
            self.stop()
            self._watch_source(None)
            self._timer.stop()
            self.worker.clear()

    def event(self, event: QEvent) -> bool:
        if is_closing(self, event):
            self._detach()
        elif event.type() == QEvent.Type.Show and not self._attached:
            self._attach()
        return bool(super().event(event))

    def _use_theme(self, _: Any = None) -> None:
        self.curves.use_theme(self.viewer.theme)
        self.status.use_theme(self.viewer.theme)

    def _list_layers(self, event: Any = None) -> None:
        """List the layers that may be projections, and switch to a scan that was just added."""
        box, result_keys = self.controls.layer, {LIVE_RESULT_KEY, "napari-gcd"}
        images = [layer for layer in self.viewer.layers if isinstance(layer, napari.layers.Image)]
        usable = [
            layer
            for layer in images
            if layer.ndim in (2, 3) and not layer.rgb and not result_keys & set(layer.metadata)
        ]
        newest = self.viewer.layers.selection.active if event is None else event.value
        use_newest = newest in usable and (event is None or SCAN_KEY in newest.metadata)
        selected = newest if use_newest else self._source if self._source in usable else None
        with box.changed.blocked():
            box.choices = [("None", None), *((layer.name, layer) for layer in usable)]
            box.value = selected
        if selected is not self._source:
            self._use_layer()
        if self.result.layer is not None and self.result.layer not in self.viewer.layers:
            self.stop()
            self.result.leave()
            self._refresh()

    def _use_layer(self) -> None:
        self.stop()
        self.result.leave()
        self.curves.clear()
        self._watch_source(self.controls.layer.value)
        self.controls.use_layer()

    def _watch_source(self, layer: Any) -> None:
        """Make `layer` the source, and listen for changes to its data."""
        if self._source is not None:
            self._source.events.data.disconnect(self._pixels_changed)
        self._source = layer
        if layer is not None:
            layer.events.data.connect(self._pixels_changed)

    def _pixels_changed(self, _: Any) -> None:
        self.worker.clear()
        self._submit(whole=False)

    # The user's actions

    def stop(self) -> None:
        if self._solving:
            self._solving = False
            self.worker.stop(quietly=True)
            self.status.say("Stopped.")

    def open_scan(self, path: Path) -> None:
        self.status.say(f"Reading {path.name}…")
        self._start_file_task(
            lambda _: scan_layer(path),
            lambda layer_arguments: self.viewer.add_image(**layer_arguments),
        )

    def save(self, path: Path) -> None:
        """Write the whole volume to `path` in the background."""
        refuse_open_files(self.viewer, path)
        if (volume := self.result.volume) is None or not (volume.whole and volume.outcome):
            raise ValueError("The settings have changed since. Press Run, and save again.")
        pixel = self._source.metadata.get(SCAN_KEY, {}).get("pixel", Axis("X"))
        image_file = scan_job.image_file_of(
            volume.image.copy(), volume.geometry, pixel, volume.outcome
        )
        description = "volume" if volume.finished else "unfinished volume"
        self._start_file_task(
            lambda _: formats.write(path, image_file),
            lambda _: self.status.say(f"Saved the {description} to {path}."),
        )

    def _ask_for_file(self, title: str, filters: list[str], on_path: Any, existing: bool) -> None:
        self.dialog = ask_for_file(self, self.status, title, filters, on_path, existing)

    def _start_file_task(self, work: Any, on_done: Any) -> None:
        """Run `work`, which reads or writes a file, in the background, and then call `on_done`."""
        self._file_tasks.append(Task("", work, on_done))
        self._timer.start(_TICK_MS)

    def _submit(self, *, whole: bool) -> None:
        """Start a run with the current controls. Unless `whole`, a large scan is only previewed."""
        self.stop()
        self.result.flag_out_of_date()
        try:
            self.worker.submit(self.controls.request(whole=whole))
            self._solving = True
            self.status.say("Starting…")
        except ValueError as error:
            self.status.say(str(error), error=self._source is not None)
        self._timer.start(_TICK_MS)
        self._refresh()

    # The worker's events

    def _tick(self) -> None:
        """Handle the worker's events and the finished file tasks."""
        self._handle_events(self.worker.poll())
        for task in [pending for pending in self._file_tasks if pending.done]:
            self._file_tasks.remove(task)
            if task.error is None:
                task.on_done(task.result)
            else:
                self.status.say(str(task.error), error=True)
        if not self.busy:
            self._timer.stop()
            self.status.show_progress(0)
        self._refresh()

    def _handle_events(self, events: list[Any]) -> None:
        newest = next((event for event in reversed(events) if isinstance(event, Volume)), None)
        for event in events:
            match event:
                case str():
                    self.status.say(event)
                    self.status.show_progress(None)
                case ValuesFound(values):
                    self.controls.show_found(values)
                case Started(label, device):
                    self.curves.begin(label)
                    self.status.show_device(device)
                case Point():
                    self.curves.traces[-1].points.append(event)
                    self.curves.redraw()
                    self.status.say(f"Pass {event.iteration}.")
                    self.status.show_progress((self.worker.progress or (0, 0))[0])
                case Volume() if event is newest or event.outcome is None:
                    self.result.show(event, self._source)
                case Failed(_, error):
                    self._solving = False
                    self.status.say(str(error), error=True)
                case Ended(outcome) if outcome is not None:
                    self._solving = False
                    self._say_done(outcome)

    def _say_done(self, outcome: Outcome) -> None:
        if (volume := self.result.volume) is None:
            return
        self.curves.traces[-1].ended = True
        done = f"Done in {outcome.iterations} passes."
        preview = "" if volume.whole else "This is a preview of a few rows: press Run for all."
        notice = outcome.notice or self._source.metadata.get(SCAN_KEY, {}).get("notice", "")
        self.status.say(
            " ".join(filter(None, [done, preview, outcome.convergence_warning, notice]))
        )

    def _refresh(self) -> None:
        """Enable the buttons that apply, and give the reason for each that does not."""
        volume, solving = self.result.volume, self._solving
        no_result = (
            ""
            if volume and volume.outcome and volume.whole
            else "there is no whole result for these settings. Press Run."
        )
        reasons = {
            "open": "",
            "run": "there are no projections." * (self._source is None),
            "stop": "nothing is running." * (not solving),
            "export": no_result,
            "save": no_result,
        }
        for name, reason in reasons.items():
            set_available(self.buttons[name], _BUTTONS[name][1], reason)
