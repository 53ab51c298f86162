"""Measure how quickly the real dock responds, with the kernels compiled. Opens napari's window.

Times are from the user's action to new pixels in the layer. A stall is one call of the plugin on
the GUI thread, with the napari calls that it makes; napari's own drawing comes after that.
"""

import gc
import time
from collections.abc import Callable
from typing import Any

import napari
import numpy as np
import psutil
from common import camera, noisy, parser, table
from qtpy.QtCore import QEventLoop, QTimer


def wait(condition: Callable[[], Any]) -> None:
    """Run Qt's event loop until `condition` holds."""
    loop, timer = QEventLoop(), QTimer()
    timer.timeout.connect(lambda: condition() and loop.quit())
    timer.start(5)
    loop.exec()


def measure(shape: tuple[int, ...], device: str) -> tuple[Any, ...]:
    """Return the table's row for a layer of `shape`."""
    viewer = napari.Viewer()
    viewer.add_image(noisy(camera(shape)), contrast_limits=(0, 255))
    dock = viewer.window.add_plugin_dock_widget("napari-gcd")[1]
    controller, slider = dock.controller, dock.controls.beta.slider
    frames: list[tuple[Any, float]] = []
    stalls: list[float] = []
    show = controller.display.show

    def show_and_record(frame: Any) -> None:
        show(frame)
        frames.append((frame.request.settings.beta, time.perf_counter()))

    def record_stall(function: Callable[[], Any]) -> None:
        started = time.perf_counter()
        function()
        stalls.append(time.perf_counter() - started)

    def wait_until_idle() -> None:
        wait(lambda: not controller.worker.busy)
        started = time.perf_counter()
        wait(lambda: time.perf_counter() > started + 0.1)

    def move_slider(n: int) -> float:
        """Move the strength slider, and return the seconds until a frame shows the new beta."""
        started = time.perf_counter()
        frames.clear()
        record_stall(lambda: slider.setValue((-1) ** n * (5 + n % 30)))
        wait(lambda: frames and frames[-1][0] == dock.controls.beta.value)
        return (
            next(shown_at for beta, shown_at in frames if beta == dock.controls.beta.value)
            - started
        )

    def resident_megabytes() -> float:
        wait_until_idle()
        gc.collect()
        return psutil.Process().memory_info().rss / 1e6

    controller.display.show = show_and_record
    controller.timer.timeout.disconnect()
    controller.timer.timeout.connect(lambda: record_stall(controller._tick))
    wait_until_idle()
    dock.controls.device.value = device
    wait_until_idle()
    first_stall = max(stalls)
    stalls.clear()
    delays = []
    for n in range(20):
        delays.append(move_slider(n))
        wait_until_idle()
    memory_before = resident_megabytes()
    for n in range(200):
        move_slider(n)
    memory_after = resident_megabytes()

    dock.controls.tol.value, stop_delays = "0", []
    for n in range(4):
        dock.run.native.click()
        wait(
            lambda: (
                controller.display.current.whole
                and len(dock.curves.traces[-1].points) > 1
                and controller._began_event
            )
        )
        stop_at = time.perf_counter() + 0.07 * n
        wait(lambda: time.perf_counter() > stop_at)  # noqa: B023
        started = time.perf_counter()
        record_stall(dock.stop.native.click)
        wait(lambda: controller.worker._thread is None)
        stop_delays.append(time.perf_counter() - started)
        wait_until_idle()
    viewer.close()
    times = np.median(delays), max(delays), max(stop_delays), max(stalls), first_stall
    return (
        " x ".join(map(str, shape)),
        *(f"{1e3 * t:.0f}" for t in times),
        f"{memory_before:.0f}, {memory_after:.0f}",
    )


if __name__ == "__main__":
    device = parser(__doc__).parse_args().device
    header = [
        "layer",
        "slider, median ms",
        "worst",
        "Stop, worst",
        "longest stall",
        "adding the layer",
        "MB before and after 200 changes",
    ]
    table(header, [measure(shape, device) for shape in ((2048, 2048), (256, 512, 512))])
