"""What happens in the dock: from clicks to requests, and from the worker's events to the screen."""

import math
import time
from collections.abc import Callable
from typing import Any

from qtpy.QtCore import QObject, QTimer, Signal

from napari_gcd.engine.planning import TooLarge
from napari_gcd.kernels import compiling, devices
from napari_gcd.widget.layers.display import Display
from napari_gcd.widget.panels.comparison import numbers
from napari_gcd.widget.panels.form import Form
from napari_gcd.widget.panels.plots import Curves
from napari_gcd.widget.panels.status import Status, duration
from napari_gcd.widget.panels.throttle import PaintThrottle
from napari_gcd.widget.worker import comparison, preview
from napari_gcd.widget.worker.requests import (
    Began,
    Chosen,
    Ended,
    Failed,
    Frame,
    Point,
    Refining,
    Request,
    Snapshot,
)
from napari_gcd.widget.worker.tasks import Task
from napari_gcd.widget.worker.thread import Worker

_BUSY_MS, _IDLE_MS = 4, 60
_FOLLOW_SECONDS = 0.1
_COMPILING = "Compiling the kernels. This takes some seconds, and only the first time…"


class Controller(QObject):
    """`state` is "idle", "choosing", "previewing", "running" or "paused"."""

    state_changed = Signal()
    layer_added = Signal()
    too_large = Signal()
    """Solving the whole layer at once does not fit in memory."""

    def __init__(self, viewer: Any, form: Form, curves: Curves, status: Status) -> None:
        super().__init__()
        self.viewer, self.form, self.curves, self.status = viewer, form, curves, status
        self.worker, self.display = Worker(), Display(viewer)
        self.tasks: list[Task] = []
        self.state = "idle"
        self.exportable = self.shows_removed = False
        self.remark = ""
        """Something to add to the message at the end of the next run."""
        self._device: devices.Device | None = None
        self._began: Began | None = None
        self._previewed: preview.Window | None = None
        self._throttle, self._followed = PaintThrottle(), 0.0
        self._subtracting: Task | None = None
        self._unsubtracted = self._refining = False
        self.timer = QTimer(self)
        self.timer.timeout.connect(self._tick)

    # What the user asks for

    def run(self) -> None:
        """Solve the whole layer, or go on after a pause."""
        if self.state == "paused":
            self.worker.resume()
            self._enter("running")
        else:
            self._submit("running")

    def update(self) -> None:
        """Follow a change of the settings."""
        if self.state in ("running", "paused"):
            self._submit(self.state)
        elif (source := self.form.source) is not None:
            large = math.prod(source.shape) > preview.SMALL
            live = "previewing" if large else "running"
            self._submit(live if self.form.controls.live.value else "choosing")

    def choose(self) -> None:
        self._submit("choosing")

    def pause(self) -> None:
        self.worker.pause()
        self._enter("paused")
        self.status.say("Paused. Changes take effect when you resume.")

    def stop(self) -> None:
        for task in self.tasks:
            if task.label:
                task.cancel()
        self._previewed = None
        self.worker.stop()
        self._enter("idle")
        self.status.say("Stopped.")

    def release(self) -> None:
        """Stop, and hold on to no array."""
        self.worker.clear()
        self.display.forget()
        self._began = self._previewed = self._subtracting = None
        self.exportable = False
        self._enter("idle")

    def show_device(self, device: devices.Device) -> None:
        self._device = device
        self.status.device.setText(f"Runs on {device}")

    def show_removed(self, shown: bool) -> None:
        self.shows_removed = self._unsubtracted = shown
        if not shown:
            self.display.show_removed(None)

    def start(self, label: str, work: Callable[[Task], Any], then: Callable[[Any], Any]) -> Task:
        """Run a task. One with a label is shown, and Stop cancels it."""
        self.tasks.append(Task(label, work, then))
        self._enter(self.state)
        return self.tasks[-1]

    def request(self) -> Request | None:
        """What the controls ask for; or None, with the reason on show."""
        try:
            return self.form.request()
        except (TypeError, ValueError) as error:
            self.status.say(str(error), error=True)
            return None

    def _submit(self, state: str) -> None:
        if (request := self.request()) is None:
            if self.state != "idle":  # its events would hide the reason
                self._began = self._previewed = None
                self.worker.stop(quietly=True)
                self._enter("idle")
            return
        self._previewed = self._window() if state == "previewing" else None
        self.worker.visible = request.tag.visible(self.viewer.dims)
        self.worker.submit(request.but(solve=state != "choosing", window=self._previewed))
        self._began = None
        self._enter(state)

    def _window(self) -> preview.Window:
        source = self.form.source
        assert source
        return preview.window(
            source.shape, source.visible(self.viewer.dims), self.form.controls.axes.value
        )

    def _enter(self, state: str) -> None:
        self.state = state
        self.timer.start(_BUSY_MS)
        if state in ("idle", "paused"):
            self.status.advance(self.status.bar.value() / 1000 if state == "paused" else 0)
        self.state_changed.emit()

    # What the worker says

    def _tick(self) -> None:
        if (seconds := self._throttle.tick()) is not None:
            self.worker.drawn(seconds)
        events = self.worker.poll()
        due = self._throttle.due and (self.worker.busy or self.tasks)
        if painting := due or any(isinstance(event, Frame) for event in events):
            self._throttle.change()
        for event in events:
            self._handle(event)
        for task in [task for task in self.tasks if task.done]:
            self.tasks.remove(task)
            self._enter(self.state)
            if task.error is not None:
                self._show_error(task.error)
            elif not task.cancelled:
                task.then(task.result)
        if (now := time.perf_counter()) > self._followed + _FOLLOW_SECONDS:
            self._followed = now
            self._follow_view()
            self._subtract()
        if painting:
            self._show_progress()
        busy = self.worker.busy or self._throttle.painting
        self.timer.setInterval(_BUSY_MS if busy else _IDLE_MS)

    def _follow_view(self) -> None:
        if (source := self.form.source) is not None and (self._began or self._previewed):
            self.worker.visible = source.visible(self.viewer.dims)
            live = self.form.controls.live.value
            if self._previewed and live and self._previewed != self._window():
                self._submit("previewing")

    def _subtract(self) -> None:
        """Bring the layer of what was removed up to date, one frame at a time."""
        frame, free = self.display.frame, self._subtracting not in self.tasks
        if self._unsubtracted and frame and frame.complete and free:
            self._unsubtracted = False
            self._subtracting = self.start(
                "",
                lambda _: comparison.removed(frame),
                lambda found: self._subtracted(frame, *found),
            )

    def _subtracted(self, frame: Frame, difference: Any, reach: float) -> None:
        if self.shows_removed and self.display.frame and self.display.frame.canvas is frame.canvas:
            self.display.show_removed(difference, reach)

    def _show_progress(self) -> None:
        if self.state in ("running", "previewing"):
            self.curves.redraw()
        if shown := [task for task in self.tasks if task.label and not task.cancelled]:
            share, seconds = shown[-1].share, shown[-1].seconds_left
            left = f": {share:.0%}, about {duration(seconds)} left" if seconds else "…"
            self.status.say(shown[-1].label + left)
            self.status.advance(share)
        elif self.state not in ("idle", "paused"):
            self._report()

    def _report(self) -> None:
        progress = self.worker.progress
        points = self.curves.traces[-1].points if self._began else []
        share = progress[0] if progress and points else 0
        self.status.advance(None if compiling.active else share)
        if compiling.active:
            self.status.say(_COMPILING)
        elif self._began and self._refining:
            self.status.say("Refining…")
        elif not points:
            chosen = self.form.controls.beta.value is not None
            self.status.say("Starting…" if chosen else "Choosing the strength…")
        else:
            what = "Preview: sweep" if self._previewed else "Sweep"
            left = f", about {duration(progress[1])} left" if progress else ""
            self.status.say(f"{what} {points[-1].iteration}{left}.")

    def _handle(self, event: Any) -> None:
        match event:
            case Chosen(request, differences, penalties, notice):
                self.remark = f"{self.remark} {notice}".strip()
                self.form.take(request.settings)
                self.form.controls.sketch.line.setData(differences, penalties)
            case Began(request, solver, device):
                self._began, self.exportable = event, False
                self._refining = False
                self.show_device(device)
                self.curves.begin(_label(request, solver))
            case Point() if self.curves.traces:
                self.curves.traces[-1].points.append(event)
            case Frame(request):
                self.display.show(event)
                self._unsubtracted = self.shows_removed
                if self.exportable != (request.window is None):
                    self.exportable = request.window is None
                    self.state_changed.emit()
            case Refining():
                self._refining = True
            case Ended():
                self._end(event)
            case Snapshot(purpose=purpose):
                purpose(event)
            case Failed(request, error):
                self._began = self._previewed = None
                self.exportable = False
                self._enter("idle")
                self._show_error(error)
                if isinstance(error, TooLarge) and request and not request.window:
                    self.status.say(
                        "The layer is too large for memory, so it is denoised in blocks. "
                        "Choose where to write them."
                    )
                    self.too_large.emit()

    def _end(self, event: Ended) -> None:
        began, outcome, self._began = self._began, event.outcome, None
        remark, self.remark = self.remark, ""
        self._enter("idle")
        if began is None or outcome is None:
            text = "Stopped." if event.stopped else "Ready. Press Run, or move a slider."
            self.status.say(f"{text} {remark}".strip())
            return
        trace = self.curves.traces[-1]
        trace.ended = True
        self.curves.redraw()
        seconds = trace.points[-1].seconds if trace.points else 0
        took = f"{outcome.iterations} sweeps, {duration(seconds)}"
        if began.request.window:
            text = f"Preview of what is on screen ({took}). Run does the whole layer."
        elif event.stopped or not outcome.settings.tol:
            text = f"{'Stopped' if event.stopped else 'Done'} after {took}."
        elif not outcome.converged:
            text = f"Not converged ({took}). {outcome.shortfall}"
        elif began.solver == "gcd" and not outcome.settings.psi.smooth:
            text = f"Settled near the minimiser ({took}). The dual solver reaches it."
        else:
            text = f"Converged in {took}."
        if began.request.settings.refines and not began.request.window:
            text += " Refined." if outcome.settings.refines else " Not refined."
        if trace.points and trace.points[-1].psnr is not None:
            text += f" PSNR {trace.points[-1].psnr:.2f} dB."
        self.status.say(" ".join(filter(None, [text, began.notice, remark])))

    def _show_error(self, error: BaseException) -> None:
        plain = ValueError | TypeError | OSError | ImportError | TooLarge | devices.DeviceError
        text = str(error) if isinstance(error, plain) else f"{type(error).__name__}: {error}"
        on_gpu = self.form.controls.device.value != "cpu" and (
            not self._device or self._device.is_gpu
        )
        gpu_failed = isinstance(error, devices.DeviceError) or (
            on_gpu and isinstance(error, MemoryError | RuntimeError)
        )
        self.status.say(text, error=True, offer_cpu=gpu_failed)


def _label(request: Request, solver: str) -> str:
    settings = request.settings
    words = [f"{settings.potential} β {numbers(settings.beta)}"]
    if solver == "gcd" and (settings.inner_iterations > 1 or not settings.psi.smooth):
        words.append(f"GCD({settings.inner_iterations})")
    elif settings.solver != "auto":
        words.append(solver)
    return ", ".join(
        words + ["no momentum"] * (not settings.momentum) + ["preview"] * bool(request.window)
    )
