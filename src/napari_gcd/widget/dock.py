"""The dock widget: its layout, and its ties to the viewer."""

import weakref
from typing import Any

import napari
from magicgui.widgets import CheckBox, PushButton
from napari.layers import Image
from napari.utils.theme import get_theme
from qtpy.QtCore import QEvent, QSize, Qt, QTimer
from qtpy.QtWidgets import QApplication, QFrame, QScrollArea, QVBoxLayout, QWidget

from napari_gcd.kernels import devices
from napari_gcd.widget.controller import Controller
from napari_gcd.widget.export import Exports
from napari_gcd.widget.layers.source import Source
from napari_gcd.widget.panels.comparison import FACTORS, Comparison
from napari_gcd.widget.panels.controls import Controls, allow, row
from napari_gcd.widget.panels.form import Form
from napari_gcd.widget.panels.plots import Curves
from napari_gcd.widget.panels.status import Status
from napari_gcd.widget.worker import comparison

FLIP_KEY = "B"
_TIPS = {
    "run": "Denoise the whole layer.",
    "pause": "Rest after this sweep. Run resumes.",
    "stop": "Stop now, and keep the picture as it is.",
    "flip": f"Switch between the source and the result. The key {FLIP_KEY} does the same.",
    "removed": "Show the source minus the result as a layer. It should look like noise alone.",
    "compare": "See weaker and stronger settings side by side, and click the best.",
}


class Denoiser(QScrollArea):
    """The GCD denoiser."""

    def __init__(self, napari_viewer: "napari.viewer.Viewer") -> None:
        super().__init__()
        # napari hands plugins a proxy, which wraps each layer anew and so hides its identity.
        self.viewer = viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.controls, self.curves, self.status = Controls(), Curves(), Status()
        self.form = Form(self.controls)
        self.controller = Controller(viewer, self.form, self.curves, self.status)
        self.exports = Exports(self, self.controller)
        self.run, self.pause, self.stop = (PushButton(text=t) for t in ("Run", "Pause", "Stop"))
        self.flip, self.compare = (
            PushButton(text=f"Before/after ({FLIP_KEY})"),
            PushButton(text="Compare…"),
        )
        self.removed = CheckBox(text="Removed")
        self.comparison: Comparison | None = None
        self._remembered: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()
        self._connections: list[tuple[Any, Any]] = []
        self._layer_connections: list[tuple[Any, Any]] = []
        self._lay_out()
        self._connect()
        self._attach()

    def _lay_out(self) -> None:
        column = QVBoxLayout(body := QWidget())
        column.setContentsMargins(6, 4, 6, 4)
        column.setSpacing(5)
        column.addWidget(self.controls)
        column.addLayout(
            row(
                *(
                    button.native
                    for button in (
                        self.run,
                        self.pause,
                        self.stop,
                        self.controls.live,
                        self.controls.refine,
                    )
                )
            )
        )
        column.addWidget(self.status)
        column.addWidget(self.curves, 1)
        column.addLayout(row(self.flip.native, self.compare.native, self.removed.native))
        column.addLayout(row(self.exports.to_layer, self.exports.more))
        column.addWidget(self.controls.more)
        column.addWidget(self.status.device)
        self.setWidget(body)
        self.setWidgetResizable(True)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setMinimumWidth(350)

    def sizeHint(self) -> QSize:
        return QSize(360, 900)

    def _connect(self) -> None:
        controller = self.controller
        self.controls.changed.connect(self._edited)
        for slider in (self.controls.beta, self.controls.delta, self.controls.data_delta):
            slider.rejected.connect(lambda text: self.status.say(text, error=True))
        self.run.native.clicked.connect(controller.run)
        self.pause.native.clicked.connect(controller.pause)
        self.stop.native.clicked.connect(controller.stop)
        self.flip.native.clicked.connect(self._flip)
        self.compare.native.clicked.connect(self._compare)
        self.removed.native.toggled.connect(controller.show_removed)
        self.status.cpu_wanted.connect(self._use_cpu)
        self.curves.changed.connect(self._plot_changed)
        controller.layer_added.connect(self._layers_changed)
        controller.state_changed.connect(self._refresh)
        QApplication.instance().aboutToQuit.connect(self._detach)
        # If Qt deletes the dock with no warning, no method of it can be called any more.
        worker, tasks = controller.worker, controller.tasks

        def abandon() -> None:
            worker.clear()
            for task in tasks:
                task.cancel()

        self.destroyed.connect(abandon)

    # The viewer

    def _attach(self) -> None:
        layers = self.viewer.layers
        self._connections = [
            (layers.events.inserted, self._layers_changed),
            (layers.events.removed, self._layer_removed),
            (layers.selection.events.active, self._follow_selection),
            (self.viewer.events.theme, self._use_theme),
        ]
        for emitter, slot in self._connections:
            emitter.connect(slot)
        flip = weakref.WeakMethod(self._flip)
        self.viewer.bind_key(FLIP_KEY, lambda _: (method := flip()) and method(), overwrite=True)
        self._use_theme()
        self._layers_changed()
        self._follow_selection()
        self.controller.start("", lambda _: devices.select("auto"), self.controller.show_device)

    def _detach(self) -> None:
        if not self._connections:
            return
        for emitter, slot in (*self._connections, *self._layer_connections):
            emitter.disconnect(slot)
        self._connections, self._layer_connections = [], []
        self.viewer.bind_key(FLIP_KEY, None, overwrite=True)
        self.controller.stop()
        self.controller.release()
        self.controller.timer.stop()
        self.form.use(None)
        self.form.offer([])

    def event(self, event: QEvent) -> bool:
        # Closing a dock sends no close event: the widget only loses its parent.
        kind = event.type()
        if kind == QEvent.Type.Close or (
            kind == QEvent.Type.ParentChange and self.parent() is None
        ):
            self._detach()
        elif kind == QEvent.Type.Show and not self._connections:
            self._attach()
        return bool(super().event(event))

    def _use_theme(self, _: Any = None) -> None:
        name = self.viewer.theme
        self.curves.use_theme(name)
        self.controls.sketch.use_theme(name)
        self.status.use_theme(sum(get_theme(name).background.as_rgb_tuple()[:3]) < 384)

    def _layers_changed(self, _: Any = None) -> None:
        if self.controller.display.changing:
            return
        layers = [layer for layer in self.viewer.layers if not self.controller.display.owns(layer)]
        for emitter, slot in self._layer_connections:
            emitter.disconnect(slot)
        self._layer_connections = [(layer.events.name, self._layers_changed) for layer in layers]
        for layer in layers:
            names = [
                name for name in ("data", "paint", "scale", "units") if hasattr(layer.events, name)
            ]
            self._layer_connections += [
                (getattr(layer.events, name), self._layer_edited) for name in names
            ]
        for emitter, slot in self._layer_connections:
            emitter.connect(slot)
        self.form.offer(layers)
        if self.form.source is None or self.form.source.layer not in layers:
            active = self.viewer.layers.selection.active
            self._use(
                active if active in self.controls.layer.choices else self.controls.layer.value
            )

    def _layer_removed(self, event: Any) -> None:
        layer, display = event.value, self.controller.display
        if display.changing:
            return
        if layer is display.removed:
            self.removed.value = False
        elif layer is display.result or any(
            s and layer is s.layer for s in (display.source, self.form.source)
        ):
            self.controller.release()
            self.status.say("Stopped, because its layer was deleted.")
        self._layers_changed()

    def _layer_edited(self, event: Any) -> None:
        source, layer = self.form.source, event.source
        if source is None:
            return
        if layer is source.layer and event.type == "data":
            if Source(layer).data.shape != source.data.shape:
                self.controller.release()
                self._use(layer, afresh=True)
                return
            self.form.source = Source(layer)
        self.form.refresh()
        used = layer is source.layer or any(layer is own for own, _ in self.form.maps().values())
        if used and event.type == "paint":  # napari says so before it writes the pixels
            QTimer.singleShot(0, self._solve_again)
        elif used:
            self._solve_again()

    def _solve_again(self) -> None:
        if self.controller.state != "idle" or self.controller.display.source:
            self.controller.update()

    def _follow_selection(self, _: Any = None) -> None:
        layer, controller = self.viewer.layers.selection.active, self.controller
        if controller.display.changing or controller.state in ("running", "paused"):
            return
        if isinstance(layer, Image) and not controller.display.owns(layer):
            if layer not in self.controls.layer.choices:
                self._layers_changed()
            self._use(layer)

    def _use(self, layer: Any, *, afresh: bool = False) -> None:
        """Make `layer` the source. It gets back the settings that it had when it last was."""
        before = self.form.source
        if before is not None and before.layer is layer and not afresh:
            return
        if before is not None and self.form.resolved is not None and not afresh:
            self._remembered[before.layer] = self.form.resolved.but(weights=None, kappa=None)
        if self.controller.state != "idle":
            self.controller.stop()
        self.form.use(None if layer is None else Source(layer))
        self.curves.clear()
        if layer is None:
            self.status.say("Open an image, or try File > Open Sample > napari-gcd.")
        else:
            if layer in self._remembered and not afresh:
                self.form.load(self._remembered[layer].but(spacing=None, axes=None))
            self.controller.choose()
        self._refresh()

    # The user

    def _edited(self, name: str) -> None:
        if name == "layer":
            self._use(self.controls.layer.value)
        elif name != "live" or self.controls.live.value:
            self.form.react(name)
            if name == "reference":
                self.curves.measure.value = (
                    "cost" if self.controls.reference.value is None else "psnr"
                )
            self.controller.update()

    def _flip(self) -> None:
        self.controller.display.flip()

    def _use_cpu(self) -> None:
        with self.form.quietly() as controls:
            controls.device.value = "cpu"
        self.controller.run()

    def _plot_changed(self) -> None:
        self.controller.worker.wants_gap = self.curves.measure.value == "gap"

    def _compare(self) -> None:
        if (request := self.controller.request()) is None:
            return
        dims, layer = self.viewer.dims, request.tag.layer
        skip = dims.ndim - layer.ndim
        displayed = [axis - skip for axis in dims.order if axis >= skip][-2:]
        visible, betas = request.tag.visible(dims), [self.controls.beta.scaled(f) for f in FACTORS]

        def show(found: list[comparison.Candidate]) -> None:
            self.comparison = Comparison(self, found, layer)
            self.comparison.picked.connect(self._pick)
            self.comparison.show()
            self.status.say("Click the best strength.")

        self.controller.start(
            "Comparing strengths",
            lambda _: comparison.candidates(request, visible, displayed, betas),
            show,
        )

    def _pick(self, beta: Any) -> None:
        self.controls.beta.set(beta)
        self._edited("beta")

    def _refresh(self) -> None:
        controller, state = self.controller, self.controller.state
        working = state != "idle" or any(task.label for task in controller.tasks)
        no_image = "there is no image." * (self.form.source is None)
        no_result = "there is no result yet." * (controller.display.source is None)
        reasons = {
            "run": no_image or "it is running." * (state == "running"),
            "pause": "the whole layer is not being solved." * (state != "running"),
            "stop": "nothing is running." * (not working),
            "flip": no_result,
            "removed": no_result,
            "compare": no_image
            or "the strength is being chosen." * (self.controls.beta.value is None),
        }
        for name, reason in reasons.items():
            allow(getattr(self, name).native, _TIPS[name], reason)
        self.run.text = "Resume" if state == "paused" else "Run"
        self.exports.refresh()
