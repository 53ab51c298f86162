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
"""How many decades a logarithmic slider reaches to either side of its middle."""
_STEPS_PER_DECADE = 100
# A `ColumnSlider` reaches this many detector columns to either side of its middle.
_COLUMNS, _STEPS_PER_COLUMN = 20, 10
_CHANNELS_IN_A_ROW = 2  # so that long numbers still fit
_MIN_BOX_WIDTH, _BOX_PADDING = 52, 18  # of a text box, in pixels


class _Slider(QWidget):
    """A slider and a text box. Emits `edited`, or `rejected` with the reason for a refusal."""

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
    """Holds a whole number from 1. The slider's range grows to reach a number that is typed."""

    def __init__(self, name: str, maximum: int) -> None:
        super().__init__(name)
        self.slider.setRange(1, maximum)
        self.slider.valueChanged.connect(self._slider_moved)
        self.box.editingFinished.connect(self._text_edited)
        _set_text(self.box, "1")

    @property
    def value(self) -> int:
        return int(self.slider.value())

    @value.setter
    def value(self, value: int) -> None:
        self.slider.setMaximum(max(value, self.slider.maximum()))
        self.slider.setValue(value)

    def _slider_moved(self, value: int) -> None:
        _set_text(self.box, str(value))
        self.edited.emit()

    def _text_edited(self) -> None:
        text = self.box.text().strip()
        if text.isdecimal() and 0 < int(text) < 2**31:
            self.value = int(text)
        else:
            self.rejected.emit(f"{self._name} must be a whole number from 1, not {text!r}.")
        _set_text(self.box, str(self.value))


class ColumnSlider(_Slider):
    """Holds a detector column, or None for "to be found". The range centres on the last `set`."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.value: float | None = None
        self._middle = 0.0
        self.slider.setRange(-_COLUMNS * _STEPS_PER_COLUMN, _COLUMNS * _STEPS_PER_COLUMN)
        self.slider.setPageStep(_STEPS_PER_COLUMN)
        self.slider.valueChanged.connect(self._slider_moved)
        self.box.setPlaceholderText("auto")
        self.box.editingFinished.connect(self._text_edited)
        self.set(None)

    def set(self, value: float | None) -> None:
        """Set `value`, and centre the slider on it, without emitting `edited`."""
        self.value, self._middle = value, value or 0.0
        with QSignalBlocker(self.slider):
            self.slider.setValue(0)
        self.slider.setEnabled(value is not None)
        _set_text(self.box, _format_number(value))

    def _slider_moved(self, position: int) -> None:
        self.value = round(self._middle + position / _STEPS_PER_COLUMN, 2)
        _set_text(self.box, _format_number(self.value))
        self.edited.emit()

    def _text_edited(self) -> None:
        if (text := self.box.text().strip()) == _format_number(self.value):
            return
        if (value := _parse_number(text)) is None or math.isfinite(value):
            self.set(value)
            self.edited.emit()
        else:
            _set_text(self.box, _format_number(self.value))
            self.rejected.emit(f"{self._name} must be a column such as 295.5, not {text!r}.")


class LogSlider(_Slider):
    """Holds a positive number, one for each channel, or None for "to be chosen".

    Each channel has a labelled box, and the slider moves them all in proportion.
    """

    def __init__(self, name: str, *, allow_zero: bool = False) -> None:
        super().__init__(name)
        self._allow_zero = allow_zero
        self._value: PerChannel = None
        self._middle = 1.0
        self.slider.setRange(-_DECADES * _STEPS_PER_DECADE, _DECADES * _STEPS_PER_DECADE)
        self.slider.setSingleStep(_STEPS_PER_DECADE // 20)
        self.slider.setPageStep(_STEPS_PER_DECADE // 4)
        self.slider.valueChanged.connect(self._slider_moved)
        self.box.setPlaceholderText("auto")
        self.box.editingFinished.connect(lambda: self._text_edited(self.box))
        self.channels: dict[str, QLineEdit] = {}
        self._grid = QWidget()
        self._column.addWidget(self._grid)
        self._update_boxes()

    @property
    def value(self) -> PerChannel:
        return self._value

    def name_channels(self, names: Sequence[str]) -> None:
        """Show one labelled box for each of `names`, or a single box if there are none."""
        if list(names) == list(self.channels):
            return
        old, self._grid, self.channels = self._grid, QWidget(), {}
        grid = QGridLayout(self._grid)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setSpacing(3)
        for n, name in enumerate(names):
            box = self.channels[name] = QLineEdit()
            box.setPlaceholderText("auto")
            box.editingFinished.connect(lambda box=box: self._text_edited(box))
            row, column = divmod(n, _CHANNELS_IN_A_ROW)
            grid.addWidget(QLabel(name), row, 2 * column)
            grid.addWidget(box, row, 2 * column + 1)
        grid.setColumnStretch(2 * _CHANNELS_IN_A_ROW, 1)
        self._column.replaceWidget(old, self._grid)
        old.hide()
        old.deleteLater()
        self._update_boxes()

    def set(self, value: PerChannel, *, recentre: bool = False) -> None:
        """Set `value` without emitting `edited`.

        The slider's range is centred on the value if `recentre`, or if the value is out of range.
        """
        self._value = value
        if largest := self._largest():
            if recentre or abs(math.log10(largest / self._middle)) > _DECADES:
                self._middle = largest
            with QSignalBlocker(self.slider):
                self.slider.setValue(round(_STEPS_PER_DECADE * math.log10(largest / self._middle)))
        self._update_boxes()

    def scaled(self, factor: float) -> PerChannel:
        """Return the value times `factor`, to three significant digits."""
        values = tuple(float(f"{value * factor:.3g}") for value in self._numbers())
        return values if isinstance(self._value, tuple) else next(iter(values), None)

    def _numbers(self) -> tuple[float, ...]:
        """Return the value as a tuple, which is empty for None."""
        value = self._value
        return () if value is None else (value,) if isinstance(value, int | float) else tuple(value)

    def _largest(self) -> float:
        """Return the largest channel's value, which the slider's position stands for, or 0."""
        return max(self._numbers(), default=0.0)

    def _boxes(self) -> dict[QLineEdit, float | None]:
        """Return the visible boxes, with their values."""
        boxes, numbers = list(self.channels.values()) or [self.box], self._numbers()
        values = numbers if len(numbers) == len(boxes) else [next(iter(numbers), None)] * len(boxes)
        return dict(zip(boxes, values, strict=True))

    def _update_boxes(self) -> None:
        self.box.setVisible(not self.channels)
        self._grid.setVisible(bool(self.channels))
        for box, value in self._boxes().items():
            _set_text(box, _format_number(value))

    def _slider_moved(self, position: int) -> None:
        target = self._middle * 10 ** (position / _STEPS_PER_DECADE)
        if not self._largest():
            self._value = target
        self._value = self.scaled(target / self._largest())
        self._update_boxes()
        self.edited.emit()

    def _text_edited(self, box: QLineEdit) -> None:
        text, values = box.text().strip(), self._boxes()
        if text == _format_number(values.get(box)):
            return
        value = _parse_number(text)
        if value is None or 0 < value < math.inf or (value == 0 and self._allow_zero):
            if value is None or box is self.box:
                self.set(value)
            else:
                self.set(
                    tuple(
                        value if channel_box is box or v is None else v
                        for channel_box, v in values.items()
                    )
                )
            self.edited.emit()
        else:
            self._update_boxes()
            self.rejected.emit(
                f"{self._name} must be a positive number such as 2.5 or 1e-6, not {text!r}."
            )


def _parse_number(text: str) -> float | None:
    """Return `text` as a number: None for "auto" or no text, and NaN if it is not a number."""
    try:
        return None if text.lower() in ("", "auto") else float(text.replace(",", "."))
    except ValueError:
        return math.nan


def _format_number(value: float | None) -> str:
    return "" if value is None else f"{value:.6g}"


def _set_text(box: QLineEdit, text: str) -> None:
    """Set the text of `box`, and fit the box's width to the text."""
    box.setText(text)
    box.setFixedWidth(max(_MIN_BOX_WIDTH, box.fontMetrics().horizontalAdvance(text) + _BOX_PADDING))
