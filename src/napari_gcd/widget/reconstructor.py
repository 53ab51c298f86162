"""The second widget: from a layer of projections to a volume."""

from pathlib import Path
from typing import Any

import napari
from qtpy.QtCore import QEvent, QTimer
from qtpy.QtWidgets import QApplication, QFileDialog, QPushButton, QVBoxLayout, QWidget

from napari_gcd.batch import scan_job
from napari_gcd.files import formats
from napari_gcd.model.axes import Axis
from napari_gcd.model.outcome import Outcome
from napari_gcd.reader import SCAN, scan_layer
from napari_gcd.widget.layers.stack import MADE_HERE
from napari_gcd.widget.layers.volumes import VolumeLayer
from napari_gcd.widget.panels.controls import allow, closes, row
from napari_gcd.widget.panels.dialogs import IMAGES, ask_for_file, refuse_open_files
from napari_gcd.widget.panels.plots import Curves
from napari_gcd.widget.panels.scan_controls import ScanControls
from napari_gcd.widget.panels.status import Status
from napari_gcd.widget.worker.reconstructing import Found, ScanSession, Started, Volume
from napari_gcd.widget.worker.requests import Ended, Failed, Point
from napari_gcd.widget.worker.tasks import Task
from napari_gcd.widget.worker.thread import Worker

_TICK_MS = 20
_SCANS = ["Scans (*.h5 *.hdf5 *.hdf *.nxs *.nx *.tif *.tiff *.mrc *.st)", "All files (*)"]
_BUTTONS = {
    "open": ("Open scan…", "A raw scan, with its flats, darks and angles."),
    "run": ("Run", "Reconstruct every row."),
    "stop": ("Stop", "Stop now, and keep the picture as it is."),
    "export": ("Export", "Keep the result as a layer, with its settings."),
    "save": ("Save as…", "OME-TIFF, OME-Zarr, NIfTI or MRC."),
}


class Reconstructor(QWidget):
    """CT reconstruction."""

    def __init__(self, napari_viewer: "napari.viewer.Viewer") -> None:
        super().__init__()
        self.viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.controls, self.curves, self.status = ScanControls(), Curves(), Status()
        self.result, self.worker = VolumeLayer(self.viewer), Worker(ScanSession())
        self.buttons = {name: QPushButton(text) for name, (text, _) in _BUTTONS.items()}
        self.dialog: QFileDialog | None = None
        self._solving = False
        self._filing: list[Task] = []
        self._source: Any = None
        self._attached, self._timer = False, QTimer(self)
        self._lay_out()
        self._connect()
        self._attach()

    @property
    def busy(self) -> bool:
        return bool(self._solving or self.worker.busy or self._filing)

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
            "open": lambda: self._ask("Open scan", _SCANS, self.open_scan, True),
            "run": lambda: self._submit(whole=True),
            "stop": self.stop,
            "export": lambda: self.status.say(
                f"Exported as the layer {self.result.export().name!r}."
            ),
            "save": lambda: self._ask("Save volume", IMAGES, self.save, False),
        }
        for name, slot in slots.items():
            self.buttons[name].clicked.connect(lambda _=False, slot=slot: slot())
        self.controls.changed.connect(lambda: self._submit(whole=False))
        self.controls.rejected.connect(lambda text: self.status.say(text, error=True))
        self.controls.layer.changed.connect(lambda: self._use_layer())
        self._timer.timeout.connect(self._tick)
        QApplication.instance().aboutToQuit.connect(self._detach)

    # The viewer

    def _signals(self) -> list[tuple[Any, Any]]:
        events = self.viewer.layers.events
        return [
            (events.inserted, self._list),
            (events.removed, self._list),
            (self.viewer.events.theme, self._theme),
        ]

    def _attach(self) -> None:
        self._attached = True
        for signal, slot in self._signals():
            signal.connect(slot)
        self._theme()
        self._list()
        self._submit(whole=False)

    def _detach(self) -> None:
        if self._attached:
            self._attached = False
            for signal, slot in self._signals():
                signal.disconnect(slot)
            self.stop()
            self._follow(None)
            self._timer.stop()
            self.worker.clear()

    def event(self, event: QEvent) -> bool:
        if closes(self, event):
            self._detach()
        elif event.type() == QEvent.Type.Show and not self._attached:
            self._attach()
        return bool(super().event(event))

    def _theme(self, _: Any = None) -> None:
        self.curves.use_theme(self.viewer.theme)
        self.status.use_theme(self.viewer.theme)

    def _list(self, event: Any = None) -> None:
        """Offer the layers that may be projections. A scan that has just come is taken at once."""
        box, ours = self.controls.layer, {MADE_HERE, "napari-gcd"}
        images = [each for each in self.viewer.layers if isinstance(each, napari.layers.Image)]
        usable = [
            e for e in images if e.ndim in (2, 3) and not e.rgb and not ours & set(e.metadata)
        ]
        newest = self.viewer.layers.selection.active if event is None else event.value
        take = newest in usable and (event is None or SCAN in newest.metadata)
        chosen = newest if take else self._source if self._source in usable else None
        with box.changed.blocked():
            box.choices = [("None", None), *((each.name, each) for each in usable)]
            box.value = chosen
        if chosen is not self._source:
            self._use_layer()
        if self.result.layer is not None and self.result.layer not in self.viewer.layers:
            self.stop()
            self.result.leave()
            self._refresh()

    def _use_layer(self) -> None:
        self.stop()
        self.result.leave()
        self.curves.clear()
        self._follow(self.controls.layer.value)
        self.controls.use_layer()

    def _follow(self, layer: Any) -> None:
        if self._source is not None:
            self._source.events.data.disconnect(self._new_pixels)
        self._source = layer
        if layer is not None:
            layer.events.data.connect(self._new_pixels)

    def _new_pixels(self, _: Any) -> None:
        self.worker.clear()
        self._submit(whole=False)

    # The user

    def stop(self) -> None:
        if self._solving:
            self._solving = False
            self.worker.stop(quietly=True)
            self.status.say("Stopped.")

    def open_scan(self, path: Path) -> None:
        self.status.say(f"Reading {path.name}…")
        self._file(lambda _: scan_layer(path), lambda found: self.viewer.add_image(**found))

    def save(self, path: Path) -> None:
        refuse_open_files(self.viewer, path)
        if (volume := self.result.volume) is None or not (volume.whole and volume.outcome):
            raise ValueError("The settings have changed since. Press Run, and save again.")
        pixel = self._source.metadata.get(SCAN, {}).get("pixel", Axis("X"))
        image_file = scan_job.image_file_of(
            volume.image.copy(), volume.geometry, pixel, volume.outcome
        )
        what = "volume" if volume.finished else "unfinished volume"
        self._file(
            lambda _: formats.write(path, image_file),
            lambda _: self.status.say(f"Saved the {what} to {path}."),
        )

    def _ask(self, title: str, filters: list[str], then: Any, existing: bool) -> None:
        self.dialog = ask_for_file(self, self.status, title, filters, then, existing)

    def _file(self, work: Any, then: Any) -> None:
        self._filing.append(Task("", work, then))
        self._timer.start(_TICK_MS)

    def _submit(self, *, whole: bool) -> None:
        self.stop()
        self.result.outdate()
        try:
            self.worker.submit(self.controls.request(whole=whole))
            self._solving = True
            self.status.say("Starting…")
        except ValueError as error:
            self.status.say(str(error), error=self._source is not None)
        self._timer.start(_TICK_MS)
        self._refresh()

    # The worker

    def _tick(self) -> None:
        self._handle(self.worker.poll())
        for filed in [each for each in self._filing if each.done]:
            self._filing.remove(filed)
            if filed.error is None:
                filed.then(filed.result)
            else:
                self.status.say(str(filed.error), error=True)
        if not self.busy:
            self._timer.stop()
            self.status.advance(0)
        self._refresh()

    def _handle(self, events: list[Any]) -> None:
        newest = next((event for event in reversed(events) if isinstance(event, Volume)), None)
        for event in events:
            match event:
                case str():
                    self.status.say(event)
                    self.status.advance(None)
                case Found(values):
                    self.controls.take(values)
                case Started(label, device):
                    self.curves.begin(label)
                    self.status.show_device(device)
                case Point():
                    self.curves.traces[-1].points.append(event)
                    self.curves.redraw()
                    self.status.say(f"Pass {event.iteration}.")
                    self.status.advance((self.worker.progress or (0, 0))[0])
                case Volume() if event is newest:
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
        notice = outcome.notice or self._source.metadata.get(SCAN, {}).get("notice", "")
        self.status.say(
            " ".join(filter(None, [done, preview, outcome.convergence_warning, notice]))
        )

    def _refresh(self) -> None:
        volume, solving = self.result.volume, self._solving
        unready = (
            ""
            if volume and volume.outcome and volume.whole
            else "there is no whole result for these settings. Press Run."
        )
        reasons = {
            "open": "",
            "run": "there are no projections." * (self._source is None),
            "stop": "nothing is running." * (not solving),
            "export": unready,
            "save": unready,
        }
        for name, reason in reasons.items():
            allow(self.buttons[name], _BUTTONS[name][1], reason)
