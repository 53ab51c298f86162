"""Everything that leaves the dock: layers, files, settings, Python code and the curve."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from qtpy.QtGui import QAction
from qtpy.QtWidgets import QApplication, QFileDialog, QMenu, QPushButton, QWidget

from napari_gcd.batch.denoise_job import DenoiseJob
from napari_gcd.files import formats, settings_io
from napari_gcd.model.outcome import Outcome
from napari_gcd.model.settings import DEFAULTS, Settings
from napari_gcd.reader import lazily
from napari_gcd.widget.controller import Controller
from napari_gcd.widget.layers.conversion import image_file_of
from napari_gcd.widget.layers.result import UNFINISHED
from napari_gcd.widget.layers.versions import checksum
from napari_gcd.widget.panels.controls import allow
from napari_gcd.widget.panels.dialogs import IMAGES, ask_for_file, refuse_open_files
from napari_gcd.widget.panels.loading import load
from napari_gcd.widget.worker.requests import Frame, Request
from napari_gcd.widget.worker.tasks import Task

_KEEP = "Save in the source's type."
_JSON = "Settings (*.json)"
_ANY = [_JSON, "All files (*)"]


class Exports:
    def __init__(self, parent: QWidget, controller: Controller) -> None:
        self._parent, self._controller = parent, controller
        self.dialog: QFileDialog | None = None
        self.to_layer, self.more = QPushButton("Export"), QPushButton("Save and load")
        self.to_layer.clicked.connect(self.export_layer)
        self.more.setToolTip("Files, settings, Python code and the curve.")
        menu = QMenu(self.more)
        menu.setToolTipsVisible(True)
        self.more.setMenu(menu)
        self.keep_type = QAction("Save in the source's type, not float32", menu, checkable=True)
        self.keep_type.setToolTip("Values are rounded, and clipped to what the type can hold.")
        controller.too_large.connect(self._ask_for_store)

        def ask(*arguments: Any) -> Callable[[], None]:
            return lambda: self._ask(*arguments)

        entries = {
            "file": ("Save result as…", ask("Save result", IMAGES, self.export_file)),
            "store": ("Run in blocks, into OME-Zarr…", self._ask_for_store),
            "save": ("Save settings…", ask("Save settings", [_JSON], self.save_settings)),
            "load": ("Load settings…", ask("Load settings", _ANY, self.load_settings, True)),
            "python": ("Copy as Python", self.copy_python),
            "curve": ("Save curve as CSV…", ask("Save curve", ["CSV (*.csv)"], self.save_curve)),
        }
        self.actions = {key: menu.addAction(text) for key, (text, _) in entries.items()}
        menu.insertAction(self.actions["save"], self.keep_type)
        menu.insertSeparator(self.actions["save"])
        for key, (_, slot) in entries.items():
            self.actions[key].triggered.connect(lambda _=False, slot=slot: slot())

    def refresh(self) -> None:
        controller, result = self._controller, self._controller.display.current
        reason = ""
        if result is None or result.whole is None:
            previewed = result is not None and result.preview is not None
            reason = (
                f"{'this is only a preview' if previewed else 'there is no result yet'}. Press Run."
            )
        no_image = "there is no image." * (controller.form.source is None)
        allow(
            self.to_layer,
            "Keep the result as a layer, with its settings. One out of date is solved first.",
            reason,
        )
        allow(self.actions["file"], "OME-TIFF, OME-Zarr, NIfTI or MRC.", reason)
        allow(self.actions["store"], "For a layer too large for memory. It can resume.", no_image)
        allow(self.actions["save"], "For this dock, the command line and Python.", no_image)
        allow(self.actions["load"], "From a settings file, or from an image exported here.")
        allow(self.actions["python"], "A call that gives this result, for the console.", no_image)
        allow(
            self.actions["curve"],
            "The numbers in the plot.",
            "nothing has run." * (not controller.curves.traces),
        )

    def export_layer(self) -> None:
        def add(frame: Frame) -> None:
            layer = self._add(frame.request, frame.canvas, frame.outcome, frame.finished)
            self._controller.status.say(f"Exported as the layer {layer.name!r}.")

        self._controller.with_result(add)

    def export_file(self, path: Path) -> None:
        controller, keep_type = self._controller, self.keep_type.isChecked()
        refuse_open_files(controller.viewer, path)

        def write(frame: Frame) -> None:
            wanted = controller.form.request()
            image_file = image_file_of(frame.request.replace(spacing_unit=wanted.spacing_unit))
            job = DenoiseJob(
                image_file=image_file,
                settings=frame.outcome.settings,
                output=path,
                keep_type=keep_type,
            )
            what = "result" if frame.finished else "unfinished result"
            rounding = frame.outcome.rounding_warning("source" if keep_type else "float32", _KEEP)
            controller.start(
                f"Saving {path.name}",
                lambda _: job.export(frame.canvas, frame.outcome),
                lambda _: controller.status.say(f"Saved the {what} to {path}. {rounding}".strip()),
            )

        controller.with_result(write)

    def _add(self, request: Request, image: Any, outcome: Outcome, finished: bool = True) -> Any:
        name = f"{request.source.layer.name} denoised" + UNFINISHED * (not finished)
        result = self._controller.display.of(request.source)
        layer = result.export(image, name, settings_io.provenance(outcome))
        self._controller.layer_added.emit()
        return layer

    def run_into(self, path: Path) -> None:
        """Denoise the whole layer straight into a file, in blocks if need be, and show it."""
        controller, keep_type = self._controller, self.keep_type.isChecked()
        if (request := controller.request()) is None:
            return
        refuse_open_files(controller.viewer, path)
        image_file, layer = image_file_of(request), request.source.layer
        inputs = [(role, own.name, checksum(own)) for role, own, _ in request.inputs]
        identity = repr((inputs, request.masks, layer.source.path, request.data.shape, keep_type))

        def work(task: Task) -> tuple[Outcome, Any]:
            job = DenoiseJob(
                image_file=image_file,
                settings=request.settings_for(),
                output=path,
                keep_type=keep_type,
                identity=identity,
                overwrite=True,
                progress=task.report,
                noise_checks=request.noise_checks,
            )
            return job.run(), lazily(path, image_file)

        def show(done: tuple[Outcome, Any]) -> None:
            outcome, data = done
            if layer in controller.viewer.layers:
                self._add(request, data, outcome)
            rounding = outcome.rounding_warning("source" if keep_type else "float32", _KEEP)
            remarks = outcome.notice, outcome.noise_warning, rounding, outcome.convergence_warning
            controller.status.say(
                " ".join(filter(None, [f"Saved the result to {path}.", *remarks]))
            )

        controller.start(f"Denoising into {path.name}", work, show)

    def _ask_for_store(self) -> None:
        self._ask("Denoise in blocks, into", [f for f in IMAGES if "Zarr" in f], self.run_into)

    def save_settings(self, path: Path) -> None:
        if request := self._controller.request():
            settings = request.settings.replace(refinement=None)  # each image has its own noise
            settings_io.save_settings(path, **{name: getattr(settings, name) for name in DEFAULTS})
            self._controller.status.say(f"Saved the settings to {path}.")

    def load_settings(self, path: Path) -> None:
        found = formats.read_document(path)
        remark = load(self._controller.form, Settings.of(settings_io.options_in(found, str(path))))
        self._controller.remark = f"{remark} {settings_io.missing_arrays_warning(found)}".strip()
        self._controller.update()

    def copy_python(self) -> None:
        if (request := self._controller.request()) is None:
            return
        source, arrays = request.source, {}

        def data(layer: Any) -> str:
            return f"viewer.layers[{layer.name!r}].data" + "[0]" * layer.multiscale

        for name, (layer, painted) in self._controller.form.maps().items():
            widened = getattr(request.settings, name).ndim > len(layer.data.shape)
            arrays[name] = data(layer) + "[..., None]" * widened
            arrays[name] += "" if painted is None else " != 0" if painted else " == 0"
        image = data(source.layer) + "[..., :3]" * source.alpha
        # The same image gives the same refinement, unless a mask has changed since it was chosen.
        settings = request.settings if arrays else request.settings.replace(refinement=None)
        QApplication.clipboard().setText(settings_io.as_python(settings, image, **arrays))
        self._controller.status.say("Copied the Python call.")

    def save_curve(self, path: Path) -> None:
        self._controller.curves.write_csv(path)
        self._controller.status.say(f"Saved the curve to {path}.")

    def _ask(
        self, title: str, filters: list[str], then: Callable[[Path], None], existing: bool = False
    ) -> None:
        self.dialog = ask_for_file(
            self._parent, self._controller.status, title, filters, then, existing
        )
