"""Asking for a file's name."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog, QWidget

from napari_gcd.files import atomic, formats
from napari_gcd.reader import PATH
from napari_gcd.widget.panels.status import Status

IMAGES = [f"{kind.label} (*{kind.suffixes[0]})" for kind in formats.WRITTEN.values()]


def ask_for_file(
    parent: QWidget,
    status: Status,
    title: str,
    filters: list[str],
    then: Callable[[Path], None],
    existing: bool = False,
) -> QFileDialog:
    """Ask for a file's name without blocking, and pass it on."""
    dialog = QFileDialog(parent, title)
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
            status.say(str(error), error=True)

    dialog.fileSelected.connect(chosen)
    dialog.open()
    return dialog


def refuse_open_files(viewer: Any, path: Path) -> None:
    for layer in viewer.layers:
        opened = layer.source.path or layer.metadata.get(PATH)
        if opened and atomic.overlaps(Path(opened), path):
            raise ValueError(
                f"The layer {layer.name!r} was opened from {path}. Choose another name."
            )
