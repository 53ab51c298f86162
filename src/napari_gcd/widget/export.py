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
from napari_gcd.reader import read_back_lazily
from napari_gcd.widget.controller import Controller
from napari_gcd.widget.layers.conversion import image_file_of
from napari_gcd.widget.layers.result import UNFINISHED
from napari_gcd.widget.layers.versions import checksum
from napari_gcd.widget.panels.controls import set_available
from napari_gcd.widget.panels.dialogs import IMAGE_FILTERS, ask_for_file, refuse_open_files
from napari_gcd.widget.panels.loading import load
from napari_gcd.widget.worker.requests import Frame, Request
from napari_gcd.widget.worker.tasks import Task

_KEEP_TYPE_ADVICE = "Save in the source's type."
_JSON_FILTER = "Settings (*.json)"
_LOAD_FILTERS = [_JSON_FILTER, "All files (*)"]


class Exports:
    """The Export button and the "Save and load" menu, with the actions behind them."""

    def __init__(self, parent: QWidget, controller: Controller) -> None:
        self._parent, self._controller = parent, controller
        self.dialog: QFileDialog | None = None
        self.to_layer, self.menu_button = QPushButton("Export"), QPushButton("Save and load")
        self.to_layer.clicked.connect(self.export_layer)
        self.menu_button.setToolTip("Files, settings, Python code and the curve.")
        menu = QMenu(self.menu_button)
        menu.setToolTipsVisible(True)
        self.menu_button.setMenu(menu)
        self.keep_type = QAction("Save in the source's type, not float32", menu, checkable=True)
        self.keep_type.setToolTip("Values are rounded, and clipped to what the type can hold.")
        controller.too_large.connect(self._ask_for_store)

        def ask(*arguments: Any) -> Callable[[], None]:
            return lambda: self._ask_for_file(*arguments)

        entries = {
            "file": ("Save result as…", ask("Save result", IMAGE_FILTERS, self.export_file)),
            "store": ("Run in blocks, into OME-Zarr…", self._ask_for_store),
            "save": ("Save settings…", ask("Save settings", [_JSON_FILTER], self.save_settings)),
            "load": (
                "Load settings…",
                ask("Load settings", _LOAD_FILTERS, self.load_settings, True),
            ),
            "python": ("Copy as Python", self.copy_python),
            "curve": ("Save curve as CSV…", ask("Save curve", ["CSV (*.csv)"], self.save_curve)),
        }
        self.actions = {key: menu.addAction(text) for key, (text, _) in entries.items()}
        menu.insertAction(self.actions["save"], self.keep_type)
        menu.insertSeparator(self.actions["save"])
        for key, (_, slot) in entries.items():
            self.actions[key].triggered.connect(lambda _=False, slot=slot: slot())

    def refresh(self) -> None:
        """Enable the actions that apply, and give the reason for each that does not."""
        controller, result = self._controller, self._controller.display.current
        reason = ""
        if result is None or result.whole is None:
            previewed = result is not None and result.preview is not None
            reason = (
                f"{'this is only a preview' if previewed else 'there is no result yet'}. Press Run."
            )
        no_image = "there is no image." * (controller.form.source is None)
        set_available(
            self.to_layer,
            "Keep the result as a layer, with its settings. One out of date is solved first.",
            reason,
        )
        set_available(self.actions["file"], "OME-TIFF, OME-Zarr, NIfTI or MRC.", reason)
        set_available(
            self.actions["store"], "For a layer too large for memory. It can resume.", no_image
        )
        set_available(self.actions["save"], "For this dock, the command line and Python.", no_image)
        set_available(self.actions["load"], "From a settings file, or from an image exported here.")
        set_available(
            self.actions["python"], "A call that gives this result, for the console.", no_image
        )
        set_available(
            self.actions["curve"],
            "The numbers in the plot.",
            "nothing has run." * (not controller.curves.traces),
        )

    def export_layer(self) -> None:
        """Add the result as a layer that later runs leave alone, solving first if need be."""

        def add(frame: Frame) -> None:
            layer = self._add_layer(frame.request, frame.canvas, frame.outcome, frame.finished)
            self._controller.status.say(f"Exported as the layer {layer.name!r}.")

        self._controller.with_result(add)

    def export_file(self, path: Path) -> None:
        """Write the result to `path` in the background, solving first if need be."""
        controller, keep_type = self._controller, self.keep_type.isChecked()
        refuse_open_files(controller.viewer, path)

        def write(frame: Frame) -> None:
            request = controller.form.request()
            image_file = image_file_of(frame.request.replace(spacing_unit=request.spacing_unit))
            job = DenoiseJob(
                image_file=image_file,
                settings=frame.outcome.settings,
                output=path,
                keep_type=keep_type,
            )
            description = "result" if frame.finished else "unfinished result"
            rounding = frame.outcome.rounding_warning(
                "source" if keep_type else "float32", _KEEP_TYPE_ADVICE
            )
            controller.start_task(
                f"Saving {path.name}",
                lambda _: job.export(frame.canvas, frame.outcome),
                lambda _: controller.status.say(
                    f"Saved the {description} to {path}. {rounding}".strip()
                ),
            )

        controller.with_result(write)

    def _add_layer(
        self, request: Request, image: Any, outcome: Outcome, finished: bool = True
    ) -> Any:
        """Add `image` as an export of the source of `request`, and return the new layer."""
        name = f"{request.source.layer.name} denoised" + UNFINISHED * (not finished)
        result = self._controller.display.result_for(request.source)
        layer = result.export(image, name, settings_io.provenance(outcome))
        self._controller.layer_added.emit()
        return layer

    def run_into(self, path: Path) -> None:
        """Denoise the whole layer straight into a file, in tiles if need be, and show the file."""
        controller, keep_type = self._controller, self.keep_type.isChecked()
        if (request := controller.request()) is None:
            return
        refuse_open_files(controller.viewer, path)
        image_file, layer = image_file_of(request), request.source.layer
        inputs = [
            (role, input_layer.name, checksum(input_layer))
            for role, input_layer, _ in request.inputs
        ]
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
            return job.run(), read_back_lazily(path, image_file)

        def show(outcome_and_data: tuple[Outcome, Any]) -> None:
            outcome, data = outcome_and_data
            if layer in controller.viewer.layers:
                self._add_layer(request, data, outcome)
            rounding = outcome.rounding_warning(
                "source" if keep_type else "float32", _KEEP_TYPE_ADVICE
            )
            remarks = outcome.notice, outcome.noise_warning, rounding, outcome.convergence_warning
            controller.status.say(
                " ".join(filter(None, [f"Saved the result to {path}.", *remarks]))
            )

        controller.start_task(f"Denoising into {path.name}", work, show)

    def _ask_for_store(self) -> None:
        """Ask for an OME-Zarr store, and denoise the layer into that store."""
        self._ask_for_file(
            "Denoise in blocks, into", [f for f in IMAGE_FILTERS if "Zarr" in f], self.run_into
        )

    def save_settings(self, path: Path) -> None:
        if request := self._controller.request():
            settings = request.settings.replace(refinement=None)  # each image has its own noise
            settings_io.save_settings(path, **{name: getattr(settings, name) for name in DEFAULTS})
            self._controller.status.say(f"Saved the settings to {path}.")

    def load_settings(self, path: Path) -> None:
        document = formats.read_document(path)
        remark = load(
            self._controller.form, Settings.of(settings_io.options_in(document, str(path)))
        )
        self._controller.remark = f"{remark} {settings_io.missing_arrays_warning(document)}".strip()
        self._controller.update()

    def copy_python(self) -> None:
        """Copy to the clipboard a Python call that reproduces the result."""
        if (request := self._controller.request()) is None:
            return
        source, arrays = request.source, {}

        def data_expression(layer: Any) -> str:
            return f"viewer.layers[{layer.name!r}].data" + "[0]" * layer.multiscale

        for name, (layer, painted) in self._controller.form.map_layers().items():
            has_added_axis = getattr(request.settings, name).ndim > len(layer.data.shape)
            arrays[name] = data_expression(layer) + "[..., None]" * has_added_axis
            arrays[name] += "" if painted is None else " != 0" if painted else " == 0"
        image = data_expression(source.layer) + "[..., :3]" * source.alpha
        # The same image gives the same refinement, unless a mask has changed since it was chosen.
        settings = request.settings if arrays else request.settings.replace(refinement=None)
        QApplication.clipboard().setText(settings_io.as_python(settings, image, **arrays))
        self._controller.status.say("Copied the Python call.")

    def save_curve(self, path: Path) -> None:
        self._controller.curves.write_csv(path)
        self._controller.status.say(f"Saved the curve to {path}.")

    def _ask_for_file(
        self,
        title: str,
        filters: list[str],
        on_path: Callable[[Path], None],
        existing: bool = False,
    ) -> None:
        self.dialog = ask_for_file(
            self._parent, self._controller.status, title, filters, on_path, existing
        )
