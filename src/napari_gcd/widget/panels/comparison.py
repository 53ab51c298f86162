"""A window with a few strengths side by side."""

from typing import Any

import numpy as np
from qtpy.QtCore import Qt, Signal
from qtpy.QtGui import QIcon, QImage, QPixmap
from qtpy.QtWidgets import QDialog, QGridLayout, QLabel, QToolButton, QWidget

from napari_gcd.model import checks
from napari_gcd.widget.worker.comparison import Candidate

STRENGTH_FACTORS = (1 / 4, 1 / 2, 1, 2, 4, 8, 16)  # multiples of the current beta
_BUTTON_PIXELS, _COLUMNS = 240, 4


class Comparison(QDialog):
    """A dialog of the noisy image and one button per strength. A click emits `picked` with beta."""

    picked = Signal(object)

    def __init__(self, parent: QWidget, candidates: list[Candidate], layer: Any) -> None:
        super().__init__(parent)
        self.setWindowTitle("Compare strengths")
        grid = QGridLayout(self)
        grid.addWidget(
            QLabel(f"The middle of the view of {layer.name}. Click the best."), 0, 0, 1, _COLUMNS
        )
        self.noisy = _image_button(_render(candidates[0].image, layer), "Noisy")
        self.noisy.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
        grid.addWidget(self.noisy, 1, 0)
        self.buttons = []
        for n, (factor, (beta, plane)) in enumerate(
            zip(STRENGTH_FACTORS, candidates[1:], strict=True), 1
        ):
            button = _image_button(
                _render(plane, layer), f"β = {format_per_channel(beta)}" + " (now)" * (factor == 1)
            )
            button.setToolTip("Use this strength.")
            button.clicked.connect(
                lambda _=False, beta=beta: (self.picked.emit(beta), self.accept())
            )
            grid.addWidget(button, 1 + n // _COLUMNS, n % _COLUMNS)
            self.buttons.append(button)


def format_per_channel(value: Any) -> str:
    """Format one number, or one number per channel, to three digits."""
    return " / ".join(f"{number:.3g}" for number in checks.as_tuple(value))


def _image_button(pixmap: QPixmap, text: str) -> QToolButton:
    button = QToolButton()
    button.setToolButtonStyle(Qt.ToolButtonStyle.ToolButtonTextUnderIcon)
    button.setIcon(QIcon(pixmap))
    button.setIconSize(pixmap.size())
    button.setText(text)
    return button


def _render(plane: np.ndarray, layer: Any) -> QPixmap:
    """Render `plane` with the contrast limits, gamma and colormap of `layer`."""
    lo, hi = layer.contrast_limits
    levels = np.nan_to_num(np.clip((plane.astype(float) - lo) / (hi - lo), 0, 1)) ** layer.gamma
    colours = levels if layer.rgb else layer.colormap.map(levels.ravel())[:, :3]
    data = np.round(255 * colours).astype(np.uint8).tobytes()
    height, width = plane.shape[:2]
    image = QImage(data, width, height, 3 * width, QImage.Format.Format_RGB888)
    return QPixmap.fromImage(image.copy()).scaled(
        _BUTTON_PIXELS, _BUTTON_PIXELS, Qt.AspectRatioMode.KeepAspectRatio
    )
