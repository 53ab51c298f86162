"""The lines that say what is happening, and on which device."""

import html

from napari.utils.theme import get_theme
from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QLabel, QProgressBar, QPushButton, QVBoxLayout, QWidget

from napari_gcd.kernels.devices import Device


class Status(QWidget):
    """The progress bar, the status message, and the label that names the device."""

    cpu_requested = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.message, self.device = QLabel(), QLabel("Looking for a GPU…")
        self.device.setStyleSheet("font-size: 8pt")
        self.bar = QProgressBar()
        self.bar.setFixedHeight(6)
        self.bar.setTextVisible(False)
        self.bar.setToolTip("How much of the work is done.")
        self.use_cpu = QPushButton("Use the CPU")
        self.use_cpu.setToolTip("Run the same settings on the CPU.")
        self.use_cpu.clicked.connect(self.cpu_requested)
        self.use_cpu.hide()
        self._error_colour = "#ff7b72"
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(3)
        self.message.setWordWrap(True)
        for label in (self.message, self.device):
            label.setTextFormat(Qt.TextFormat.PlainText)
            label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.message.setMinimumHeight(2 * self.message.fontMetrics().lineSpacing())
        self.message.setAlignment(Qt.AlignmentFlag.AlignTop)
        for widget in (self.bar, self.message, self.use_cpu):
            layout.addWidget(widget)

    def use_theme(self, name: str) -> None:
        dark = sum(get_theme(name).background.as_rgb_tuple()[:3]) < 384
        self._error_colour = "#ff7b72" if dark else "#b3261e"

    def say(self, text: str, *, error: bool = False, offer_cpu: bool = False) -> None:
        """Show `text` as the status message. `offer_cpu` adds the "Use the CPU" button."""
        style = f"color: {self._error_colour}" if error else ""
        if style != self.message.styleSheet():
            self.message.setStyleSheet(style)
        self.message.setText(text)
        self.use_cpu.setVisible(offer_cpu)

    def show_device(self, device: Device) -> None:
        self.device.setText(
            f"Runs on {device.label}" + ". No GPU: hover for why." * bool(device.reason)
        )
        self.device.setToolTip(f"<p>{html.escape(device.reason)}</p>" * bool(device.reason))

    def show_progress(self, fraction: float | None) -> None:
        """Set the progress bar to `fraction`, or to a busy indicator if `fraction` is None."""
        self.bar.setRange(0, 0 if fraction is None else 1000)
        self.bar.setValue(round(1000 * (fraction or 0)))


def format_duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
