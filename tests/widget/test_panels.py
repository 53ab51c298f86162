"""The controls and the plot, as they look and feel."""

import numpy as np
import pytest
from napari.utils.shortcuts import default_shortcuts
from qtpy.QtCore import QPoint, QPointF, QRect, Qt
from qtpy.QtGui import QWheelEvent
from qtpy.QtWidgets import QApplication
from reference import scene

from napari_gcd.widget.dock import FLIP_KEY, Denoiser


@pytest.fixture
def alone(viewer, qtbot):
    """The widget at the size that a 1366 x 768 screen leaves it."""
    widget = Denoiser(viewer)
    qtbot.addWidget(widget)
    viewer.add_image(scene((6, 20, 21)))
    widget.setFixedSize(380, 640)
    widget.show()
    qtbot.wait(20)
    yield widget
    widget.close()


def in_view(widget):
    """Whether no widget that holds `widget` cuts any of it off."""
    parent, whole = widget, widget.isVisible()
    while whole and (parent := parent.parentWidget()) is not None:
        whole = parent.rect().contains(QRect(widget.mapTo(parent, QPoint()), widget.size()))
    return whole


def test_the_heart_is_in_view_on_a_small_screen(alone, qtbot):
    fixed = alone.run.native, alone.status.message, alone.curves.plot
    assert all(
        map(
            in_view,
            (*fixed, *map(alone.controls.native, ("beta", "potential", "inner_iterations"))),
        )
    )
    for fold in alone.controls.folds.values():
        fold.expand(animate=False)
    qtbot.wait(20)
    assert all(map(in_view, fixed))
    assert alone.area.widget().width() <= alone.area.viewport().width()


@pytest.mark.parametrize("name", ["potential", "beta", "inner_iterations", "max_iterations"])
def test_the_wheel_scrolls_and_changes_nothing(alone, qtbot, name):
    for fold in alone.controls.folds.values():
        fold.expand(animate=False)
    qtbot.waitUntil(lambda: alone.area.verticalScrollBar().maximum() > 0)
    qtbot.waitUntil(lambda: not alone.controller.worker.busy, timeout=240_000)
    control = getattr(alone.controls, name)
    target, before = getattr(control, "slider", None) or control.native, control.value
    at, still = QPointF(target.rect().center()), Qt.ScrollPhase.NoScrollPhase
    keys = Qt.MouseButton.NoButton, Qt.KeyboardModifier.NoModifier
    target.clearFocus()
    QApplication.sendEvent(
        target, QWheelEvent(at, at, QPoint(), QPoint(0, -120), *keys, still, False)
    )
    assert control.value == before
    assert alone.area.verticalScrollBar().value() > 0


def test_our_key_is_none_of_naparis():
    assert FLIP_KEY not in {str(key) for keys in default_shortcuts.values() for key in keys}


def test_each_channel_has_a_labelled_box(dock):
    dock.open(scene((20, 21, 3)) * (1, 10, 100), rgb=True)
    slider = dock.controls.beta
    red, _, blue = slider.value
    assert list(slider.channels) == ["R", "G", "B"]
    slider.channels["G"].setText("0.382")
    slider.channels["G"].editingFinished.emit()
    assert slider.value == (red, 0.382, blue)


def test_fields_take_any_valid_number(dock):
    dock.open(scene((20, 21)))
    dock.choose("live", False)
    dock.choose("potential", "qgg")
    for name, text in (("q", "1.0001"), ("inner_iterations", "40"), ("beta", "1.23456e-09")):
        dock.type(name, text)
        dock.settle()
    settings, box = dock.widget.form.request().settings, dock.controls.beta.box
    assert (settings.q, settings.inner_iterations, settings.beta) == (1.0001, 40, 1.23456e-9)
    assert box.width() > box.fontMetrics().horizontalAdvance(box.text())
    for name, text in (("inner_iterations", "0"), ("spacing", "1 2 3")):
        dock.type(name, text)
        assert "must be" in dock.message
    assert dock.widget.form.request().settings.spacing == (1, 1)


@pytest.mark.parametrize(("first", "step"), [(1.8e9, 2e5), (31.5, 0.5), (0, 2500), (2e-7, 1e-9)])
def test_ticks_can_be_told_apart(dock, first, step):
    values = list(first + step * np.arange(4))
    ticks = dock.widget.curves.plot.getAxis("left").tickStrings(values, 1, step)
    assert list(map(float, ticks)) == pytest.approx(values, abs=step / 100)
