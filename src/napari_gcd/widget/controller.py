"""What happens in the dock: from clicks to requests, and from the worker's events to the screen."""

import contextlib
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

from qtpy.QtCore import QObject, QTimer, Signal

from napari_gcd.engine.planning import TooLarge
from napari_gcd.kernels import compiling, devices
from napari_gcd.model import evidence
from napari_gcd.widget.layers.display import Display
from napari_gcd.widget.layers.result import OUT_OF_DATE, Shown
from napari_gcd.widget.layers.source import Source
from napari_gcd.widget.layers.versions import Versions
from napari_gcd.widget.panels import messages
from napari_gcd.widget.panels.form import Form
from napari_gcd.widget.panels.plots import Curves
from napari_gcd.widget.panels.status import Status, duration
from napari_gcd.widget.panels.throttle import PaintThrottle
from napari_gcd.widget.worker import comparison, preview
from napari_gcd.widget.worker.denoising import DenoisingSession
from napari_gcd.widget.worker.requests import (
    Began,
    Chosen,
    Ended,
    Failed,
    Frame,
    Point,
    Refining,
    Request,
)
from napari_gcd.widget.worker.tasks import Task
from napari_gcd.widget.worker.thread import Worker

_BUSY_MS, _IDLE_MS = 2, 60
_FOLLOW_SECONDS = 0.1


class Controller(QObject):
    """`state` is "idle", "choosing", "previewing", "running" or "paused"."""

    state_changed = Signal()
    layer_added = Signal()
    too_large = Signal()
    """Solving the whole layer at once does not fit in memory."""

    def __init__(
        self, viewer: Any, form: Form, curves: Curves, status: Status, versions: Versions
    ) -> None:
        super().__init__()
        self.viewer, self.form, self.curves, self.status = viewer, form, curves, status
        self.worker, self.display = Worker(DenoisingSession()), Display(viewer, versions)
        self.versions = versions
        self.tasks: list[Task] = []
        self.state = "idle"
        self.shows_removed = False
        self.remark = ""
        """Something to add to the message at the end of the next run."""
        self.device: devices.Device | None = None
        self._serial = 0
        self._waiting: Callable[[Frame], Any] | None = None
        """What to do with the result of this run."""
        self._began: Began | None = None
        self._previewed: preview.Window | None = None
        self._halo: dict[int, int] = {}
        """That of the latest preview."""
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
        """Follow a change of the settings, or of the layers that they use."""
        if self.state in ("running", "paused"):
            self._submit(self.state)
        elif (source := self.form.source) is None:
            return
        elif not self.form.controls.live.value:
            self._submit("choosing")
        elif math.prod(source.shape) <= preview.SMALL:
            self._submit("running")
        elif (result := self.display.current) and self._is_finished(result.whole):
            result.discard(result.preview)  # the user has come back to what is already solved
            self._submit("choosing")
        else:
            self._submit("previewing")

    def use(self, source: Source | None, *, afresh: bool = False) -> bool:
        """Turn to another layer, and say whether it is new to the dock."""
        if self.state != "idle":
            self.stop()
        if afresh:
            self.release()
        self._began = self._previewed = None
        new = self.form.use(source, afresh=afresh)
        self.display.use(source)
        self._unsubtracted = self.shows_removed
        self.curves.clear()
        if source is None:
            self.release()
        else:
            self.choose()
        return new

    def with_result(self, then: Callable[[Frame], Any]) -> None:
        """Pass `then` a copy of the whole result that the controls describe, solving if need be."""
        if changed := [layer for layer in self.form.inputs().values() if self.versions.look(layer)]:
            self.inputs_changed(changed)
        if (wanted := self.request()) is None:
            return
        whole = self.display.current.whole if self.display.current else None
        if whole and self.display.is_current(whole, wanted) and self.state != "running":
            then(whole.frame._replace(canvas=whole.frame.canvas.copy()))
        else:
            if self.state != "running":
                self.run()
            self._waiting = then
            self.status.say("Solving first, so that the export is what the controls say…")

    def inputs_changed(self, layers: Sequence[Any] = ()) -> None:
        """Follow a change to the pixels of `layers` in use, or to which layers are in use."""
        if (source := self.form.source) is not None and source.layer in layers:
            self.form.pixels_changed()
        if self.state != "idle" or self.display.frame:
            self.update()
        else:
            self.choose()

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
        self._previewed = self._waiting = None
        self.worker.stop()
        self._enter("idle")
        self.status.say("Stopped.")

    def release(self) -> None:
        """Stop, and have the worker hold on to no array."""
        self.worker.clear()
        self._began = self._previewed = self._subtracting = self._waiting = None
        self._enter("idle")

    def show_device(self, device: devices.Device) -> None:
        self.device = device
        self.status.show_device(device)

    def show_removed(self, shown: bool) -> None:
        self.shows_removed = self._unsubtracted = shown
        if not shown and self.display.current:
            self.display.current.discard(self.display.current.removed)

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

    def wanted(self) -> Request | None:
        """As `request`, but in silence."""
        with contextlib.suppress(TypeError, ValueError):
            return self.form.request()
        return None

    def _is_finished(self, shown: Shown | None) -> bool:
        return bool(
            shown and shown.frame.finished and self.display.is_current(shown, self.wanted())
        )

    def mark(self) -> None:
        result = self.display.current
        solving = {"running": result.whole, "previewing": result.preview} if result else {}
        self.display.mark(self.wanted(), solving.get(self.state))

    def _submit(self, state: str) -> None:
        if (request := self.request()) is None:
            if self.state != "idle":  # its events would hide the reason
                self.worker.stop(quietly=True)
            self._began = self._previewed = self._waiting = None
            self._enter("idle")
            return
        self._serial += 1
        self._throttle.postpone()
        if state in ("running", "paused") and self.display.current:
            self.display.current.asked = self._serial
        if state == "previewing":
            self._halo = preview.halo_for(request.shape, request.settings)
        self._previewed = self._window() if state == "previewing" else None
        self.worker.visible = request.source.visible()
        self.worker.submit(
            request.replace(solve=state != "choosing", window=self._previewed, serial=self._serial)
        )
        self._began = None
        self._enter(state)

    def _window(self) -> preview.Window:
        source = self.form.source
        assert source
        return preview.window(source.shape, source.visible(), self._halo)

    def _enter(self, state: str) -> None:
        self.state = state
        self.timer.start(_BUSY_MS)
        if state in ("idle", "paused"):
            self.status.advance(self.status.bar.value() / 1000 if state == "paused" else 0)
        self.mark()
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
            self.worker.visible = source.visible()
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
            assert self.display.current
            self.display.current.show_removed(frame, difference, reach)
            self.mark()

    def _show_progress(self) -> None:
        if self.state in ("running", "previewing"):
            self.curves.redraw()
        if shown := [task for task in self.tasks if task.label and not task.cancelled]:
            share, seconds = shown[-1].fraction_done, shown[-1].seconds_left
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
            self.status.say(messages.COMPILING)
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
            case Chosen(request, differences, penalties):
                if not request.solve:
                    self.remark = (
                        f"{self.remark} {evidence.noise_warnings(request.noise_checks)}".strip()
                    )
                self.form.take(request.settings, request.noise_checks)
                self.form.controls.sketch.line.setData(differences, penalties)
            case Began(request, solver, device):
                self._began, self._refining = event, False
                self.show_device(device)
                self.curves.begin(messages.legend(request, solver))
            case Point() if self.curves.traces:
                self.curves.traces[-1].points.append(event)
            case Frame(request) if self._previewed or not request.window:
                shown = self.display.result
                self.display.show(event)
                self._unsubtracted = self.shows_removed
                if self.display.result is not shown or self.state in ("idle", "paused", "choosing"):
                    self._enter(self.state)
            case Refining():
                self._refining = True
            case Ended():
                self._end(event)
            case Failed(request, error):
                self._began = self._previewed = self._waiting = None
                self._enter("idle")
                self._show_error(error)
                if isinstance(error, TooLarge) and request and not request.window:
                    self.status.say(messages.TOO_LARGE)
                    self.too_large.emit()

    def _end(self, event: Ended) -> None:
        began, self._began, waiting, self._waiting = self._began, None, self._waiting, None
        remark, self.remark = self.remark, ""
        self._enter("idle")
        top = self.display.current.top if self.display.current else None
        if began is not None and event.outcome is not None:
            trace = self.curves.traces[-1]
            trace.ended = True
            self.curves.redraw()
            text = messages.ending(began, event, trace.points[-1] if trace.points else None)
        elif event.stopped:
            text = "Stopped."
        else:
            text = messages.OUT_OF_DATE if top and top.mark == OUT_OF_DATE else messages.READY
        self.status.say(f"{text} {remark}".strip())
        if waiting is not None:
            self.with_result(waiting)

    def _show_error(self, error: BaseException) -> None:
        plain = ValueError | TypeError | OSError | ImportError | TooLarge | devices.DeviceError
        text = str(error) if isinstance(error, plain) else f"{type(error).__name__}: {error}"
        on_gpu = self.form.controls.device.value != "cpu" and (
            not self.device or self.device.is_gpu
        )
        gpu_failed = isinstance(error, devices.DeviceError) or (
            on_gpu and isinstance(error, MemoryError | RuntimeError)
        )
        self.status.say(text, error=True, offer_cpu=gpu_failed)
