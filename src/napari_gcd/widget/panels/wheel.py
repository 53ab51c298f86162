"""The mouse wheel scrolls the dock, and changes only a control that has the focus."""

from qtpy.QtCore import QEvent, QObject, Qt
from qtpy.QtWidgets import QAbstractSpinBox, QApplication, QComboBox, QScrollArea, QSlider, QWidget


class WheelGuard(QObject):
    """An event filter that sends wheel events from unfocused controls to the scroll `area`."""

    def __init__(self, dock: QWidget, area: QScrollArea) -> None:
        super().__init__(dock)
        self._area = area
        for control in dock.findChildren((QComboBox, QSlider, QAbstractSpinBox)):
            control.setFocusPolicy(Qt.FocusPolicy.StrongFocus)  # or the wheel would give it focus
            control.installEventFilter(self)

    def eventFilter(self, control: QWidget, event: QEvent) -> bool:
        if event.type() != QEvent.Type.Wheel or control.hasFocus():
            return False
        QApplication.sendEvent(self._area.verticalScrollBar(), event)
        event.accept()
        return True
