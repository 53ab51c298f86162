"""A logarithmic slider beside a box that takes any typed number."""

import math

from qtpy.QtCore import QSignalBlocker, Qt, Signal
from qtpy.QtWidgets import QHBoxLayout, QLineEdit, QSlider, QWidget

from napari_gcd.model.settings import PerChannel

_DECADES = 2
"""How far the slider reaches to either side of its middle."""
_STEPS = 100
"""Per decade."""


class LogSlider(QWidget):
    """Holds a positive number, one for each channel, or None for "to be chosen".

    Several numbers are typed with spaces between, and the slider moves them all in proportion.
    """

    edited = Signal()
    rejected = Signal(str)

    def __init__(self, name: str, *, zero: bool = False) -> None:
        super().__init__()
        self._name, self._zero = name, zero
        self._value: PerChannel = None
        self._middle = 1.0
        self.slider = QSlider(Qt.Orientation.Horizontal)
        self.slider.setRange(-_DECADES * _STEPS, _DECADES * _STEPS)
        self.slider.setSingleStep(_STEPS // 20)
        self.slider.setPageStep(_STEPS // 4)
        self.slider.valueChanged.connect(self._slid)
        self.box = QLineEdit()
        self.box.setPlaceholderText("auto")
        self.box.setFixedWidth(66)
        self.box.editingFinished.connect(self._typed)
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.slider, 1)
        layout.addWidget(self.box)

    @property
    def value(self) -> PerChannel:
        return self._value

    def set(self, value: PerChannel, *, centre: bool = False) -> None:
        """Take `value` without a signal. The range moves to `centre` it, or if it has to."""
        self._value = value
        if level := self._level():
            if centre or abs(math.log10(level / self._middle)) > _DECADES:
                self._middle = level
            with QSignalBlocker(self.slider):
                self.slider.setValue(round(_STEPS * math.log10(level / self._middle)))
        self._show()

    def scaled(self, factor: float) -> PerChannel:
        """The value times `factor`, to three digits."""
        values = tuple(float(f"{value * factor:.3g}") for value in self._numbers())
        return values if isinstance(self._value, tuple) else next(iter(values), None)

    def _numbers(self) -> tuple[float, ...]:
        value = self._value
        return () if value is None else (value,) if isinstance(value, int | float) else tuple(value)

    def _level(self) -> float:
        return max(self._numbers(), default=0.0)

    def _text(self) -> str:
        return " ".join(f"{value:.6g}" for value in self._numbers())

    def _show(self) -> None:
        self.box.setText(self._text())
        self.box.setFixedWidth(66 if len(self._numbers()) < 2 else 120)
        self.box.setCursorPosition(0)

    def _slid(self, position: int) -> None:
        wanted = self._middle * 10 ** (position / _STEPS)
        if not self._level():
            self._value = wanted
        self._value = self.scaled(wanted / self._level())
        self._show()
        self.edited.emit()

    def _typed(self) -> None:
        text = self.box.text().strip()
        if text == self._text():
            return
        try:  # a comma before a space separates, and any other is a decimal comma
            words = text.replace(", ", " ").replace(",", ".").split()
            values = () if text.lower() == "auto" else tuple(map(float, words))
        except ValueError:
            values = (math.nan,)
        if all(0 < value < math.inf or (value == 0 and self._zero) for value in values):
            self.set(values if len(values) > 1 else next(iter(values), None))
            self.edited.emit()
        else:
            self._show()
            self.rejected.emit(
                f"{self._name} must be a positive number such as 2.5 or 1e-6, not {text!r}."
            )
