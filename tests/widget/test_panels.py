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
def small_dock(viewer, qtbot):
    """The widget outside napari's window, at the size that a 1366 x 768 screen leaves for it."""
    widget = Denoiser(viewer)
    qtbot.addWidget(widget)
    viewer.add_image(scene((6, 20, 21)))
    widget.setFixedSize(380, 640)
    widget.show()
    qtbot.wait(20)
    yield widget
    widget.close()


def in_view(widget):
    """Say whether `widget` is visible, and none of its ancestors clips it."""
    parent, unclipped = widget, widget.isVisible()
    while unclipped and (parent := parent.parentWidget()) is not None:
        unclipped = parent.rect().contains(QRect(widget.mapTo(parent, QPoint()), widget.size()))
    return unclipped


def test_the_main_controls_are_in_view_on_a_small_screen(small_dock, qtbot):
    always_visible = small_dock.run.native, small_dock.status.message, small_dock.curves.plot
    assert all(
        map(
            in_view,
            (
                *always_visible,
                *map(small_dock.controls.native, ("beta", "potential", "inner_iterations")),
            ),
        )
    )
    for fold in small_dock.controls.folds.values():
        fold.expand(animate=False)
    qtbot.wait(20)
    assert all(map(in_view, always_visible))
    assert small_dock.area.widget().width() <= small_dock.area.viewport().width()


@pytest.mark.parametrize("name", ["potential", "beta", "inner_iterations", "max_iterations"])
def test_the_wheel_scrolls_and_changes_nothing(small_dock, qtbot, name):
    for fold in small_dock.controls.folds.values():
        fold.expand(animate=False)
    qtbot.waitUntil(lambda: small_dock.area.verticalScrollBar().maximum() > 0)
    qtbot.waitUntil(lambda: not small_dock.controller.worker.busy, timeout=240_000)
    control = getattr(small_dock.controls, name)
    target, before = getattr(control, "slider", None) or control.native, control.value
    position, phase = QPointF(target.rect().center()), Qt.ScrollPhase.NoScrollPhase
    keys = Qt.MouseButton.NoButton, Qt.KeyboardModifier.NoModifier
    target.clearFocus()
    QApplication.sendEvent(
        target, QWheelEvent(position, position, QPoint(), QPoint(0, -120), *keys, phase, False)
    )
    assert control.value == before
    assert small_dock.area.verticalScrollBar().value() > 0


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
