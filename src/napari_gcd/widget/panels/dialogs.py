"""Asking for a file's name."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog, QWidget

from napari_gcd.files import atomic, formats
from napari_gcd.reader import PATH_KEY
from napari_gcd.widget.panels.status import Status

IMAGE_FILTERS = [
    f"{kind.label} (*{kind.suffixes[0]})" for kind in formats.WRITABLE_FORMATS.values()
]


def ask_for_file(
    parent: QWidget,
    status: Status,
    title: str,
    filters: list[str],
    on_path: Callable[[Path], None],
    existing: bool = False,
) -> QFileDialog:
    """Open a file dialog without blocking, and pass the selected path to `on_path`.

    With `existing` the dialog opens a file, and otherwise it saves one. File and value errors from
    `on_path` are shown in `status`.
    """
    dialog = QFileDialog(parent, title)
    dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
    dialog.setNameFilters(filters)
    if existing:
        dialog.setFileMode(QFileDialog.FileMode.ExistingFile)
    else:
        dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)

        def use_suffix_of(name_filter: str) -> None:
            dialog.setDefaultSuffix(name_filter.split("*.")[1].strip(" )"))

        dialog.filterSelected.connect(use_suffix_of)
        use_suffix_of(filters[0])

    def file_selected(name: str) -> None:
        try:
            on_path(Path(name))
        except (OSError, ValueError, ImportError) as error:
            status.say(str(error), error=True)

    dialog.fileSelected.connect(file_selected)
    dialog.open()
    return dialog


def refuse_open_files(viewer: Any, path: Path) -> None:
    """Raise ValueError if writing to `path` would overwrite a file that a layer was opened from."""
    for layer in viewer.layers:
        opened = layer.source.path or layer.metadata.get(PATH_KEY)
        if opened and atomic.overlaps(Path(opened), path):
            raise ValueError(
                f"The layer {layer.name!r} was opened from {path}. Choose another name."
            )
