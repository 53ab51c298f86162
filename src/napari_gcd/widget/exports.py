"""Everything that leaves the dock: layers, files, settings, Python code and the curve."""

from collections.abc import Callable
from pathlib import Path

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication, QFileDialog, QMenu, QPushButton, QWidget

from napari_gcd.files import recipes
from napari_gcd.model.settings import DEFAULTS, Settings
from napari_gcd.widget.conductor import Conductor
from napari_gcd.widget.controls import allow
from napari_gcd.widget.requests import Snapshot

_JSON = "Settings (*.json)"


class Exports:
    def __init__(self, parent: QWidget, conductor: Conductor) -> None:
        self._parent, self._conductor = parent, conductor
        self.dialog: QFileDialog | None = None
        self.to_layer, self.more = QPushButton("Export"), QPushButton("Save and load")
        self.to_layer.clicked.connect(self.export_layer)
        self.more.setToolTip("Files, settings, Python code and the curve.")
        menu = QMenu(self.more)
        menu.setToolTipsVisible(True)
        self.more.setMenu(menu)
        entries = {
            "save": ("Save settings…", lambda: self._ask("Save settings", [_JSON], self.save_settings)),
            "load": ("Load settings…", lambda: self._ask("Load settings", [_JSON, "All files (*)"], self.load_settings, existing=True)),
            "python": ("Copy as Python", self.copy_python),
            "curve": ("Save curve as CSV…", lambda: self._ask("Save curve", ["CSV (*.csv)"], self.save_curve)),
        }  # fmt: skip
        self.actions = {key: menu.addAction(text) for key, (text, _) in entries.items()}
        for key, (_, slot) in entries.items():
            self.actions[key].triggered.connect(lambda _=False, slot=slot: slot())

    def refresh(self) -> None:
        conductor, frame = self._conductor, self._conductor.display.frame
        objection = ""
        if not conductor.exportable:
            objection = (
                "this is only a preview."
                if frame and frame.request.window
                else "there is no result yet."
            )
            objection += " Press Run."
        no_image = "there is no image." * (conductor.form.source is None)
        allow(self.to_layer, "Keep the result as a layer of its own, with its settings.", objection)
        allow(self.actions["save"], "For this dock, the command line and Python.", no_image)
        allow(self.actions["load"], "From a settings file, or from an image exported here.")
        allow(self.actions["python"], "A call that gives this result, for the console.", no_image)
        allow(
            self.actions["curve"],
            "The numbers in the plot.",
            "nothing has run." * (not conductor.curves.traces),
        )

    def export_layer(self) -> None:
        def add(snapshot: Snapshot) -> None:
            provenance = recipes.provenance(snapshot.outcome)
            layer = self._conductor.display.export(snapshot.request.tag, snapshot.image, provenance)
            self._conductor.layer_added.emit()
            self._conductor.status.say(f"Exported as the layer {layer.name!r}.")

        self._conductor.session.snapshot(add)

    def save_settings(self, path: Path) -> None:
        if request := self._conductor.request():
            recipes.save_settings(
                path, **{name: getattr(request.settings, name) for name in DEFAULTS}
            )
            self._conductor.status.say(f"Saved the settings to {path}.")

    def load_settings(self, path: Path) -> None:
        found = recipes.read(path)
        remark = self._conductor.form.load(Settings.of(recipes.options_in(found, str(path))))
        self._conductor.remark = f"{remark} {recipes.caveat(found)}".strip()
        self._conductor.update()

    def copy_python(self) -> None:
        if (request := self._conductor.request()) is None:
            return
        source, arrays = request.tag, {}

        def data(layer: object) -> str:
            return f"viewer.layers[{layer.name!r}].data" + "[0]" * layer.multiscale  # type: ignore[attr-defined]

        for name, (layer, painted) in self._conductor.form.maps().items():
            widened = getattr(request.settings, name).ndim > len(layer.data.shape)
            arrays[name] = data(layer) + "[..., None]" * widened
            arrays[name] += "" if painted is None else " != 0" if painted else " == 0"
        image = data(source.layer) + "[..., :3]" * source.alpha
        QApplication.clipboard().setText(recipes.as_python(request.settings, image, **arrays))
        self._conductor.status.say("Copied the Python call.")

    def save_curve(self, path: Path) -> None:
        self._conductor.curves.write_csv(path)
        self._conductor.status.say(f"Saved the curve to {path}.")

    def _ask(
        self,
        title: str,
        filters: list[str],
        then: Callable[[Path], None],
        *,
        existing: bool = False,
    ) -> None:
        """Ask for a file's name without blocking, and pass it on."""
        self.dialog = dialog = QFileDialog(self._parent, title)
        dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        dialog.setNameFilters(filters)
        if existing:
            dialog.setFileMode(QFileDialog.FileMode.ExistingFile)
        else:
            dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)

            def follow(chosen: str) -> None:
                dialog.setDefaultSuffix(chosen.split("*.")[1].strip(" )"))

            dialog.filterSelected.connect(follow)
            follow(filters[0])

        def chosen(name: str) -> None:
            try:
                then(Path(name))
            except (OSError, ValueError, ImportError) as error:
                self._conductor.status.say(str(error), error=True)

        dialog.fileSelected.connect(chosen)
        dialog.open()
