"""Take the screenshots for the README and the tutorial, from the real window and the samples."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import napari
import numpy as np
import scipy.ndimage
from PIL import Image
from qtpy.QtCore import QEventLoop, QTimer

from napari_gcd.samples import cells
from napari_gcd.widget.panels.controls import IMPULSES

IMAGES = Path(__file__).with_name("images")


def wait_until_idle(dock: Any) -> None:
    wait_while(lambda: dock.controller.worker.busy or dock.controller.tasks)


def wait_while(busy: Callable[[], Any]) -> None:
    """Run Qt's event loop until `busy` has been false for half a second."""
    idle_polls = 0
    while idle_polls < 5:
        loop = QEventLoop()
        QTimer.singleShot(100, loop.quit)
        loop.exec()
        idle_polls = 0 if busy() else idle_polls + 1


def clear(viewer: napari.Viewer, dock: Any) -> None:
    viewer.layers.clear()
    wait_until_idle(dock)  # under Mesa, napari crashes if new layers come before it has painted


def save(name: str, pixels: np.ndarray) -> None:
    Image.fromarray(pixels[..., :3]).save(IMAGES / f"{name}.png", optimize=True)


def save_screenshot(name: str, viewer: napari.Viewer, dock: Any) -> None:
    wait_until_idle(dock)
    save(name, viewer.screenshot(canvas_only=False, flash=False))


def main() -> None:
    viewer = napari.Viewer()
    viewer.window.resize(1366, 768)
    viewer.open_sample("napari-gcd", "cells")
    dock = viewer.window.add_plugin_dock_widget("napari-gcd")[1]
    controls = dock.controls
    for position in (40, 0):
        wait_until_idle(dock)
        controls.beta.slider.setValue(position)
    wait_until_idle(dock)
    viewer.canvas.grid.enabled, viewer.canvas.grid.shape = True, (1, 2)
    del viewer.layers["clean cells"]
    viewer.reset_view()
    save_screenshot("window", viewer, dock)

    viewer.canvas.grid.enabled, viewer.theme = False, "light"
    clear(viewer, dock)
    viewer.open_sample("napari-gcd", "cells")
    wait_until_idle(dock)
    controls.reference.value = viewer.layers["clean cells"]
    for position in (-40, 40, 0):
        wait_until_idle(dock)
        controls.beta.slider.setValue(position)
    save_screenshot("cells", viewer, dock)
    dock.compare.native.click()
    wait_until_idle(dock)
    dock.comparison.grab().save(str(IMAGES / "compare.png"))
    dock.comparison.close()

    clear(viewer, dock)
    noisy, clean = (image[:256, :256] for image in cells())
    rng = np.random.default_rng(0)
    spotted = np.where(rng.random(noisy.shape) < 0.05, 100, noisy)
    blurred = scipy.ndimage.gaussian_filter(clean, 3) + rng.normal(0, 0.3, clean.shape)
    panels = []
    controls.blur.value = "3"
    for image, problem in ((spotted, IMPULSES), (blurred, "Blurred")):
        viewer.add_image(image)
        controls.problem.value = problem
        wait_until_idle(dock)
        panels += [image, dock.controller.display.result.data]
    save("problems", np.dstack([(np.hstack(panels).clip(0, 50) * 5.1).astype(np.uint8)] * 3))

    clear(viewer, dock)
    viewer.window.remove_dock_widget(dock)
    viewer.theme = "dark"
    viewer.open_sample("napari-gcd", "blurred")
    dock = viewer.window.add_plugin_dock_widget("napari-gcd")[1]
    controls = dock.controls
    del viewer.layers["sharp cell"]
    wait_until_idle(dock)
    controls.problem.value = "Blurred"
    wait_until_idle(dock)
    viewer.canvas.grid.enabled = True
    dock.controller.display.result.reset_contrast_limits()
    viewer.reset_view()
    save_screenshot("deconvolution", viewer, dock)

    viewer.canvas.grid.enabled = False
    clear(viewer, dock)
    viewer.window.remove_dock_widget(dock)
    widget = viewer.window.add_plugin_dock_widget("napari-gcd", "CT reconstruction")[1]
    viewer.open_sample("napari-gcd", "scan")
    wait_while(lambda: widget.busy)
    save("reconstruction", viewer.screenshot(canvas_only=False, flash=False))
    viewer.close()


if __name__ == "__main__":
    main()
