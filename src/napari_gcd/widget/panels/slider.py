"""Sliders, each beside a box that takes any valid number."""

import math
from collections.abc import Sequence

from qtpy.QtCore import QSignalBlocker, Qt, Signal
from qtpy.QtWidgets import (
    QGridLayout,
    QHBoxLayout,
    QLabel,
    QLineEdit,
    QSlider,
    QVBoxLayout,
    QWidget,
)

from napari_gcd.model.settings import PerChannel

_DECADES = 2
"""How far a logarithmic slider reaches to either side of its middle."""
_STEPS = 100
"""Per decade."""
_COLUMNS, _STEPS_PER_COLUMN = 20, 10  # to either side of a detector's slider
_CHANNELS_IN_A_ROW = 2  # so that long numbers still fit
_LEAST_WIDTH, _PADDING = 52, 18  # of a box, in pixels


class _Slider(QWidget):
    edited = Signal()
    rejected = Signal(str)

    def __init__(self, name: str) -> None:
        super().__init__()
        self._name = name
        self.slider, self.box = QSlider(Qt.Orientation.Horizontal), QLineEdit()
        self.row = QHBoxLayout()
        self.row.addWidget(self.slider, 1)
        self.row.addWidget(self.box)
        self._column = QVBoxLayout(self)
        self._column.setContentsMargins(0, 0, 0, 0)
        self._column.setSpacing(2)
        self._column.addLayout(self.row)


class CountSlider(_Slider):
    """Holds a whole number from 1. The slider grows to reach one that is typed."""

    def __init__(self, name: str, most: int) -> None:
        super().__init__(name)
        self.slider.setRange(1, most)
        self.slider.valueChanged.connect(self._slid)
        self.box.editingFinished.connect(self._typed)
        _write(self.box, "1")

    @property
    def value(self) -> int:
        return int(self.slider.value())

    @value.setter
    def value(self, value: int) -> None:
        self.slider.setMaximum(max(value, self.slider.maximum()))
        self.slider.setValue(value)

    def _slid(self, value: int) -> None:
        _write(self.box, str(value))
        self.edited.emit()

    def _typed(self) -> None:
        text = self.box.text().strip()
        if text.isdecimal() and 0 < int(text) < 2**31:
            self.value = int(text)
        else:
            self.rejected.emit(f"{self._name} must be a whole number from 1, not {text!r}.")
        _write(self.box, str(self.value))


class ColumnSlider(_Slider):
    """Holds a place on a detector, or None for "to be found". It slides around the last one set."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.value: float | None = None
        self._middle = 0.0
        self.slider.setRange(-_COLUMNS * _STEPS_PER_COLUMN, _COLUMNS * _STEPS_PER_COLUMN)
        self.slider.setPageStep(_STEPS_PER_COLUMN)
        self.slider.valueChanged.connect(self._slid)
        self.box.setPlaceholderText("auto")
        self.box.editingFinished.connect(self._typed)
        self.set(None)

    def set(self, value: float | None) -> None:
        """Take `value` without a signal."""
        self.value, self._middle = value, value or 0.0
        with QSignalBlocker(self.slider):
            self.slider.setValue(0)
        self.slider.setEnabled(value is not None)
        _write(self.box, _text(value))

    def _slid(self, position: int) -> None:
        self.value = round(self._middle + position / _STEPS_PER_COLUMN, 2)
        _write(self.box, _text(self.value))
        self.edited.emit()

    def _typed(self) -> None:
        if (text := self.box.text().strip()) == _text(self.value):
            return
        if (value := _number(text)) is None or math.isfinite(value):
            self.set(value)
            self.edited.emit()
        else:
            _write(self.box, _text(self.value))
            self.rejected.emit(f"{self._name} must be a column such as 295.5, not {text!r}.")


class LogSlider(_Slider):
    """Holds a positive number, one for each channel, or None for "to be chosen".

    Each channel has a labelled box, and the slider moves them all in proportion.
    """

    def __init__(self, name: str, *, zero: bool = False) -> None:
        super().__init__(name)
        self._zero = zero
        self._value: PerChannel = None
        self._middle = 1.0
        self.slider.setRange(-_DECADES * _STEPS, _DECADES * _STEPS)
        self.slider.setSingleStep(_STEPS // 20)
        self.slider.setPageStep(_STEPS // 4)
        self.slider.valueChanged.connect(self._slid)
        self.box.setPlaceholderText("auto")
        self.box.editingFinished.connect(lambda: self._typed(self.box))
        self.channels: dict[str, QLineEdit] = {}
        self._grid = QWidget()
        self._column.addWidget(self._grid)
        self._show()

    @property
    def value(self) -> PerChannel:
        return self._value

    def name_channels(self, names: Sequence[str]) -> None:
        if list(names) == list(self.channels):
            return
        old, self._grid, self.channels = self._grid, QWidget(), {}
        grid = QGridLayout(self._grid)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setSpacing(3)
        for n, name in enumerate(names):
            box = self.channels[name] = QLineEdit()
            box.setPlaceholderText("auto")
            box.editingFinished.connect(lambda box=box: self._typed(box))
            row, column = divmod(n, _CHANNELS_IN_A_ROW)
            grid.addWidget(QLabel(name), row, 2 * column)
            grid.addWidget(box, row, 2 * column + 1)
        grid.setColumnStretch(2 * _CHANNELS_IN_A_ROW, 1)
        self._column.replaceWidget(old, self._grid)
        old.hide()
        old.deleteLater()
        self._show()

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

    def _boxes(self) -> dict[QLineEdit, float | None]:
        """The boxes on show, with their values."""
        boxes, numbers = list(self.channels.values()) or [self.box], self._numbers()
        values = numbers if len(numbers) == len(boxes) else [next(iter(numbers), None)] * len(boxes)
        return dict(zip(boxes, values, strict=True))

    def _show(self) -> None:
        self.box.setVisible(not self.channels)
        self._grid.setVisible(bool(self.channels))
        for box, value in self._boxes().items():
            _write(box, _text(value))

    def _slid(self, position: int) -> None:
        wanted = self._middle * 10 ** (position / _STEPS)
        if not self._level():
            self._value = wanted
        self._value = self.scaled(wanted / self._level())
        self._show()
        self.edited.emit()

    def _typed(self, box: QLineEdit) -> None:
        text, values = box.text().strip(), self._boxes()
        if text == _text(values.get(box)):
            return
        value = _number(text)
        if value is None or 0 < value < math.inf or (value == 0 and self._zero):
            if value is None or box is self.box:
                self.set(value)
            else:
                self.set(
                    tuple(value if own is box or v is None else v for own, v in values.items())
                )
            self.edited.emit()
        else:
            self._show()
            self.rejected.emit(
                f"{self._name} must be a positive number such as 2.5 or 1e-6, not {text!r}."
            )


def _number(text: str) -> float | None:
    """None for "auto", and NaN for what is no number."""
    try:
        return None if text.lower() in ("", "auto") else float(text.replace(",", "."))
    except ValueError:
        return math.nan


def _text(value: float | None) -> str:
    return "" if value is None else f"{value:.6g}"


def _write(box: QLineEdit, text: str) -> None:
    box.setText(text)
    box.setFixedWidth(max(_LEAST_WIDTH, box.fontMetrics().horizontalAdvance(text) + _PADDING))
