"""How quickly the real dock answers, with the kernels warm. It opens napari's window.

Times are from the user's act to new pixels in the layer. A stall is one call of ours on the GUI
thread, with the napari calls that it makes; napari's own drawing comes after that.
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
    loop, timer = QEventLoop(), QTimer()
    timer.timeout.connect(lambda: condition() and loop.quit())
    timer.start(5)
    loop.exec()


def measure(shape: tuple[int, ...], device: str) -> tuple[Any, ...]:
    viewer = napari.Viewer()
    viewer.add_image(noisy(camera(shape)), contrast_limits=(0, 255))
    dock = viewer.window.add_plugin_dock_widget("napari-gcd")[1]
    controller, slider = dock.controller, dock.controls.beta.slider
    frames: list[tuple[Any, float]] = []
    stalls: list[float] = []
    show = controller.display.show

    def noted(frame: Any) -> None:
        show(frame)
        frames.append((frame.request.settings.beta, time.perf_counter()))

    def stalling(function: Callable[[], Any]) -> None:
        started = time.perf_counter()
        function()
        stalls.append(time.perf_counter() - started)

    def rest() -> None:
        wait(lambda: not controller.worker.busy)
        started = time.perf_counter()
        wait(lambda: time.perf_counter() > started + 0.1)

    def move(n: int) -> float:
        started = time.perf_counter()
        frames.clear()
        stalling(lambda: slider.setValue((-1) ** n * (5 + n % 30)))
        wait(lambda: frames and frames[-1][0] == dock.controls.beta.value)
        return next(at for beta, at in frames if beta == dock.controls.beta.value) - started

    def resident() -> float:
        rest()
        gc.collect()
        return psutil.Process().memory_info().rss / 1e6

    controller.display.show = noted
    controller.timer.timeout.disconnect()
    controller.timer.timeout.connect(lambda: stalling(controller._tick))
    rest()
    dock.controls.device.value = device
    rest()
    first = max(stalls)
    stalls.clear()
    delays = []
    for n in range(20):
        delays.append(move(n))
        rest()
    before = resident()
    for n in range(200):
        move(n)
    after = resident()

    dock.controls.tol.value, stops = "0", []
    for n in range(4):
        dock.run.native.click()
        wait(
            lambda: (
                controller.display.current.whole
                and len(dock.curves.traces[-1].points) > 1
                and controller._began
            )
        )
        pause = time.perf_counter() + 0.07 * n
        wait(lambda: time.perf_counter() > pause)  # noqa: B023
        started = time.perf_counter()
        stalling(dock.stop.native.click)
        wait(lambda: controller.worker._thread is None)
        stops.append(time.perf_counter() - started)
        rest()
    viewer.close()
    times = np.median(delays), max(delays), max(stops), max(stalls), first
    return (
        " x ".join(map(str, shape)),
        *(f"{1e3 * t:.0f}" for t in times),
        f"{before:.0f}, {after:.0f}",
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
