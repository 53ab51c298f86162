"""A window with a few strengths side by side."""

from typing import Any

import numpy as np
from qtpy.QtCore import Qt, Signal
from qtpy.QtGui import QIcon, QImage, QPixmap
from qtpy.QtWidgets import QDialog, QGridLayout, QLabel, QToolButton, QWidget

from napari_gcd.model import checks
from napari_gcd.widget.worker.comparison import Candidate

FACTORS = (1 / 4, 1 / 2, 1, 2, 4, 8)
_SIDE = 240


class Comparison(QDialog):
    picked = Signal(object)

    def __init__(self, parent: QWidget, candidates: list[Candidate], layer: Any) -> None:
        super().__init__(parent)
        self.setWindowTitle("Compare strengths")
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        grid = QGridLayout(self)
        grid.addWidget(QLabel("The middle of the view. Click the best."), 0, 0, 1, 3)
        self.buttons = []
        for n, (factor, (beta, tile)) in enumerate(zip(FACTORS, candidates, strict=True)):
            button, picture = QToolButton(), _picture(tile, layer)
            button.setToolButtonStyle(Qt.ToolButtonStyle.ToolButtonTextUnderIcon)
            button.setIcon(QIcon(picture))
            button.setIconSize(picture.size())
            button.setText(f"β = {numbers(beta)}" + (" (now)" if factor == 1 else ""))
            button.setToolTip("Use this strength.")
            button.clicked.connect(
                lambda _=False, beta=beta: (self.picked.emit(beta), self.accept())
            )
            grid.addWidget(button, 1 + n // 3, n % 3)
            self.buttons.append(button)


def numbers(value: Any) -> str:
    return " ".join(f"{number:.3g}" for number in checks.as_tuple(value))


def _picture(tile: np.ndarray, layer: Any) -> QPixmap:
    """`tile` as `layer` would show it."""
    lo, hi = layer.contrast_limits
    levels = np.nan_to_num(np.clip((tile - lo) / (hi - lo), 0, 1)) ** layer.gamma
    colours = levels if layer.rgb else layer.colormap.map(levels.ravel())[:, :3]
    data = np.round(255 * colours).astype(np.uint8).tobytes()
    height, width = tile.shape[:2]
    image = QImage(data, width, height, 3 * width, QImage.Format.Format_RGB888)
    return QPixmap.fromImage(image.copy()).scaled(_SIDE, _SIDE, Qt.AspectRatioMode.KeepAspectRatio)
