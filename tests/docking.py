"""Fixtures for the dock: in napari's window where that can open, else on its viewer model."""

import pytest

TIMEOUT_MS = 240_000  # long, because the first run compiles the kernels


@pytest.fixture(scope="module")
def window(qapp, has_opengl):
    import napari
    import npe2
    from napari.components import ViewerModel

    if not has_opengl:
        npe2.PluginManager.instance().discover()  # as a window would
        yield ViewerModel()
        return
    viewer = napari.Viewer(show=False)
    yield viewer
    viewer.close()


@pytest.fixture
def viewer(window):
    yield window
    window.dims.ndisplay = 2
    window.layers.clear()
    window.dims.axis_labels = [str(axis - window.dims.ndim) for axis in range(window.dims.ndim)]


class Dock:
    """Drives the denoising widget as a user would."""

    def __init__(self, viewer, qtbot):
        from napari_gcd.widget.dock import Denoiser

        self.viewer, self.qtbot = viewer, qtbot
        if hasattr(viewer, "window"):
            self.frame, self.widget = viewer.window.add_plugin_dock_widget("napari-gcd")
        else:
            self.frame, self.widget = None, Denoiser(viewer)
        self.controls, self.controller = self.widget.controls, self.widget.controller

    @property
    def result(self):
        return self.controller.display.result

    @property
    def message(self):
        return self.widget.status.message.text()

    @property
    def points(self):
        traces = self.widget.curves.traces
        return traces[-1].points if traces else []

    def until(self, condition):
        self.qtbot.waitUntil(lambda: bool(condition()), timeout=TIMEOUT_MS)

    def settle(self):
        """Wait until the worker and every background task are idle."""
        controller = self.controller
        self.qtbot.wait(1)  # the dock handles a stroke of paint on the next turn of the event loop
        self.until(lambda: not (controller.worker.busy or controller.tasks))

    def press(self, name):
        button = getattr(self.widget, name).native
        assert button.isEnabled(), button.toolTip()
        button.click()

    def type(self, name, text):
        """Type `text` into the control `name`, and finish editing."""
        control = getattr(self.controls, name)
        box = getattr(control, "box", None) or control.native
        box.setText(text)
        box.setModified(True)
        box.editingFinished.emit()

    def open(self, image, **options):
        layer = self.viewer.add_image(image, **options)
        self.settle()
        return layer

    def select(self, layer):
        self.viewer.layers.selection.active = layer
        self.settle()

    def choose(self, name, value):
        getattr(self.controls, name).value = value
        self.settle()

    def run(self):
        """Press Run, wait for the end, and return the result layer."""
        self.settle()
        self.press("run")
        self.settle()
        return self.result

    def run_for_ever(self):
        """Start a run that never converges, and wait for its first few sweeps."""
        self.settle()
        self.controls.live.value = False
        self.type("tol", "0")
        self.controls.max_iterations.value = 10**9
        self.press("run")
        self.until(lambda: len(self.points) > 3 and self.result)

    def export(self):
        """Press Export, and return the layer that it adds, if any."""
        before = list(self.viewer.layers)
        self.widget.exports.to_layer.click()
        self.settle()
        added = [layer for layer in self.viewer.layers if layer not in before]
        return next((layer for layer in added if "napari-gcd" in layer.metadata), None)

    def close(self):
        if self.frame is None:
            self.widget.close()
        elif self.widget.parent() is not None:
            self.frame.destroyOnClose()
        self.until(lambda: not self.controller.worker.busy)


@pytest.fixture
def dock(viewer, qtbot):
    driver = Dock(viewer, qtbot)
    yield driver
    driver.close()
