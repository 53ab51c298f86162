"""The dock's logic: it turns clicks into requests, and shows the worker's events on screen."""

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
from napari_gcd.widget.layers.result import OUT_OF_DATE, ShownLayer
from napari_gcd.widget.layers.source import Source
from napari_gcd.widget.layers.versions import Versions
from napari_gcd.widget.panels import messages
from napari_gcd.widget.panels.form import Form
from napari_gcd.widget.panels.plots import Curves
from napari_gcd.widget.panels.status import Status, format_duration
from napari_gcd.widget.panels.throttle import PaintThrottle
from napari_gcd.widget.worker import comparison, preview
from napari_gcd.widget.worker.denoising import DenoisingSession
from napari_gcd.widget.worker.requests import (
    Began,
    Ended,
    Failed,
    Frame,
    Point,
    Refining,
    Request,
    ValuesChosen,
)
from napari_gcd.widget.worker.tasks import Task
from napari_gcd.widget.worker.thread import Worker

# The interval between polls of the worker, while it is busy and while it is idle.
_BUSY_POLL_MS, _IDLE_POLL_MS = 2, 60
_VIEW_CHECK_SECONDS = 0.1  # the interval between checks of the view and of the "removed" layer


class Controller(QObject):
    """Submits requests to the worker, and polls for its events on a timer.

    `state` is "idle", "choosing" (automatic values, with no solve), "previewing", "running" or
    "paused".
    """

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
        """Text to append to the status message at the end of the next run."""
        self.device: devices.Device | None = None
        self._serial = 0
        self._on_result: Callable[[Frame], Any] | None = None
        """The callback that waits for the result of the current run. See `with_result`."""
        self._began_event: Began | None = None
        self._preview_window: preview.Window | None = None
        self._halo: dict[int, int] = {}
        """The halo of the latest preview, in pixels by axis."""
        self._throttle, self._view_checked_at = PaintThrottle(), 0.0
        self._removed_task: Task | None = None
        self._removed_is_stale = self._refining = False
        self.timer = QTimer(self)
        self.timer.timeout.connect(self._tick)

    # The user's actions

    def run(self) -> None:
        """Solve the whole layer, or resume after a pause."""
        if self.state == "paused":
            self.worker.resume()
            self._set_state("running")
        else:
            self._submit("running")

    def update(self) -> None:
        """Respond to a change of the settings, or of the layers that the settings use."""
        if self.state in ("running", "paused"):
            self._submit(self.state)
        elif (source := self.form.source) is None:
            return
        elif not self.form.controls.live.value:
            self._submit("choosing")
        elif math.prod(source.shape) <= preview.MAX_WHOLE_PIXELS:
            self._submit("running")
        elif (result := self.display.current) and self._is_finished(result.whole):
            result.discard(result.preview)  # the settings are back at those of the whole result
            self._submit("choosing")
        else:
            self._submit("previewing")

    def use(self, source: Source | None, *, reset: bool = False) -> bool:
        """Switch to another source, and say whether its layer is new to the dock.

        With `reset`, the layer's remembered choices are dropped and the layer counts as new.
        """
        if self.state != "idle":
            self.stop()
        if reset:
            self.release()
        self._began_event = self._preview_window = None
        is_new = self.form.use(source, reset=reset)
        self.display.use(source)
        self._removed_is_stale = self.shows_removed
        self.curves.clear()
        if source is None:
            self.release()
        else:
            self.choose()
        return is_new

    def with_result(self, on_result: Callable[[Frame], Any]) -> None:
        """Call `on_result` with a copy of the whole result for the current settings.

        If no such result exists yet, it is solved first and the call comes later.
        """
        if changed := [
            layer for layer in self.form.inputs().values() if self.versions.detect_change(layer)
        ]:
            self.inputs_changed(changed)
        if (request := self.request()) is None:
            return
        whole = self.display.current.whole if self.display.current else None
        if whole and self.display.is_current(whole, request) and self.state != "running":
            on_result(whole.frame._replace(canvas=whole.frame.canvas.copy()))
        else:
            if self.state != "running":
                self.run()
            self._on_result = on_result
            self.status.say("Solving first, so that the export is what the controls say…")

    def inputs_changed(self, layers: Sequence[Any] = ()) -> None:
        """Respond to a change in the pixels of `layers`, or in which layers are inputs."""
        if (source := self.form.source) is not None and source.layer in layers:
            self.form.pixels_changed()
        if self.state != "idle" or self.display.frame:
            self.update()
        else:
            self.choose()

    def choose(self) -> None:
        """Have the worker choose the automatic values, without solving."""
        self._submit("choosing")

    def pause(self) -> None:
        self.worker.pause()
        self._set_state("paused")
        self.status.say("Paused. Changes take effect when you resume.")

    def stop(self) -> None:
        """Stop the run, and cancel the tasks that have a label."""
        for task in self.tasks:
            if task.label:
                task.cancel()
        self._preview_window = self._on_result = None
        self.worker.stop()
        self._set_state("idle")
        self.status.say("Stopped.")

    def release(self) -> None:
        """Stop the run, and have the worker free its arrays."""
        self.worker.clear()
        self._began_event = self._preview_window = self._removed_task = self._on_result = None
        self._set_state("idle")

    def show_device(self, device: devices.Device) -> None:
        self.device = device
        self.status.show_device(device)

    def show_removed(self, enabled: bool) -> None:
        """Turn the "removed" layer, which is the source minus the result, on or off."""
        self.shows_removed = self._removed_is_stale = enabled
        if not enabled and self.display.current:
            self.display.current.discard(self.display.current.removed)

    def start_task(
        self, label: str, work: Callable[[Task], Any], on_done: Callable[[Any], Any]
    ) -> Task:
        """Run `work` in the background, and then pass its result to `on_done` on the GUI thread.

        A task with a `label` is shown in the status line, and Stop cancels it.
        """
        self.tasks.append(Task(label, work, on_done))
        self._set_state(self.state)
        return self.tasks[-1]

    def request(self) -> Request | None:
        """Return the request for the controls, or show why it is invalid and return None."""
        try:
            return self.form.request()
        except (TypeError, ValueError) as error:
            self.status.say(str(error), error=True)
            return None

    def request_or_none(self) -> Request | None:
        """Return the request for the controls, or None, with no message, if it is invalid."""
        with contextlib.suppress(TypeError, ValueError):
            return self.form.request()
        return None

    def _is_finished(self, shown: ShownLayer | None) -> bool:
        """Say whether `shown` holds the finished result for the current controls."""
        return bool(
            shown
            and shown.frame.finished
            and self.display.is_current(shown, self.request_or_none())
        )

    def update_suffixes(self) -> None:
        """Update the "(out of date)" and "(unfinished)" suffixes of the result layers' names."""
        result = self.display.current
        solving = {"running": result.whole, "previewing": result.preview} if result else {}
        self.display.update_suffixes(self.request_or_none(), solving.get(self.state))

    def _submit(self, state: str) -> None:
        """Send the current request to the worker and enter `state`, or go idle if it is invalid."""
        if (request := self.request()) is None:
            if self.state != "idle":  # the worker's events would overwrite the error message
                self.worker.stop(quietly=True)
            self._began_event = self._preview_window = self._on_result = None
            self._set_state("idle")
            return
        self._serial += 1
        self._throttle.postpone()
        if state in ("running", "paused") and self.display.current:
            self.display.current.whole_serial = self._serial
        if state == "previewing":
            self._halo = preview.halo_for(request.shape, request.settings)
        self._preview_window = self._window_for_view() if state == "previewing" else None
        self.worker.visible = request.source.visible()
        self.worker.submit(
            request.replace(
                solve=state != "choosing", window=self._preview_window, serial=self._serial
            )
        )
        self._began_event = None
        self._set_state(state)

    def _window_for_view(self) -> preview.Window:
        source = self.form.source
        assert source
        return preview.window(source.shape, source.visible(), self._halo)

    def _set_state(self, state: str) -> None:
        self.state = state
        self.timer.start(_BUSY_POLL_MS)
        if state in ("idle", "paused"):
            self.status.show_progress(self.status.bar.value() / 1000 if state == "paused" else 0)
        self.update_suffixes()
        self.state_changed.emit()

    # The worker's events

    def _tick(self) -> None:
        """Handle the worker's events and the finished tasks, and show progress when that is due."""
        if (seconds := self._throttle.tick()) is not None:
            self.worker.report_paint_time(seconds)
        events = self.worker.poll()
        due = self._throttle.due and (self.worker.busy or self.tasks)
        if painting := due or any(isinstance(event, Frame) for event in events):
            self._throttle.begin_change()
        for event in events:
            self._handle_event(event)
        for task in [task for task in self.tasks if task.done]:
            self.tasks.remove(task)
            self._set_state(self.state)
            if task.error is not None:
                self._show_error(task.error)
            elif not task.cancelled:
                task.on_done(task.result)
        if (now := time.perf_counter()) > self._view_checked_at + _VIEW_CHECK_SECONDS:
            self._view_checked_at = now
            self._follow_view()
            self._update_removed()
        if painting:
            self._show_progress()
        busy = self.worker.busy or self._throttle.painting
        self.timer.setInterval(_BUSY_POLL_MS if busy else _IDLE_POLL_MS)

    def _follow_view(self) -> None:
        """Tell the worker what is on screen, and start a new preview if the view has moved."""
        if (source := self.form.source) is not None and (self._began_event or self._preview_window):
            self.worker.visible = source.visible()
            live = self.form.controls.live.value
            if self._preview_window and live and self._preview_window != self._window_for_view():
                self._submit("previewing")

    def _update_removed(self) -> None:
        """Start computing the "removed" layer if it is stale, for one frame at a time."""
        frame, no_task_running = self.display.frame, self._removed_task not in self.tasks
        if self._removed_is_stale and frame and frame.complete and no_task_running:
            self._removed_is_stale = False
            self._removed_task = self.start_task(
                "",
                lambda _: comparison.removed(frame),
                lambda difference_and_limit: self._show_difference(frame, *difference_and_limit),
            )

    def _show_difference(self, frame: Frame, difference: Any, contrast_limit: float) -> None:
        """Show `difference` as the "removed" layer, if the canvas of `frame` is still displayed."""
        if self.shows_removed and self.display.frame and self.display.frame.canvas is frame.canvas:
            assert self.display.current
            self.display.current.show_removed(frame, difference, contrast_limit)
            self.update_suffixes()

    def _show_progress(self) -> None:
        """Show the progress of the newest labelled task, or else of the run."""
        if self.state in ("running", "previewing"):
            self.curves.redraw()
        if labelled := [task for task in self.tasks if task.label and not task.cancelled]:
            fraction, seconds = labelled[-1].fraction_done, labelled[-1].seconds_left
            time_left = (
                f": {fraction:.0%}, about {format_duration(seconds)} left" if seconds else "…"
            )
            self.status.say(labelled[-1].label + time_left)
            self.status.show_progress(fraction)
        elif self.state not in ("idle", "paused"):
            self._show_run_progress()

    def _show_run_progress(self) -> None:
        progress = self.worker.progress
        points = self.curves.traces[-1].points if self._began_event else []
        fraction = progress[0] if progress and points else 0
        self.status.show_progress(None if compiling.active else fraction)
        if compiling.active:
            self.status.say(messages.COMPILING)
        elif self._began_event and self._refining:
            self.status.say("Refining…")
        elif not points:
            has_strength = self.form.controls.beta.value is not None
            self.status.say("Starting…" if has_strength else "Choosing the strength…")
        else:
            prefix = "Preview: sweep" if self._preview_window else "Sweep"
            time_left = f", about {format_duration(progress[1])} left" if progress else ""
            self.status.say(f"{prefix} {points[-1].iteration}{time_left}.")

    def _handle_event(self, event: Any) -> None:
        match event:
            case ValuesChosen(request, differences, penalties):
                if not request.solve:
                    self.remark = (
                        f"{self.remark} {evidence.noise_warnings(request.noise_checks)}".strip()
                    )
                self.form.show_chosen(request.settings, request.noise_checks)
                self.form.controls.sketch.line.setData(differences, penalties)
            case Began(request, solver, device):
                self._began_event, self._refining = event, False
                self.show_device(device)
                self.curves.begin(messages.legend(request, solver))
            case Point() if self.curves.traces:
                self.curves.traces[-1].points.append(event)
            case Frame(request) if self._preview_window or not request.window:
                previous_layer = self.display.result
                self.display.show(event)
                self._removed_is_stale = self.shows_removed
                if self.display.result is not previous_layer or self.state in (
                    "idle",
                    "paused",
                    "choosing",
                ):
                    self._set_state(self.state)
            case Refining():
                self._refining = True
            case Ended():
                self._handle_end(event)
            case Failed(request, error):
                self._began_event = self._preview_window = self._on_result = None
                self._set_state("idle")
                self._show_error(error)
                if isinstance(error, TooLarge) and request and not request.window:
                    self.status.say(messages.TOO_LARGE)
                    self.too_large.emit()

    def _handle_end(self, event: Ended) -> None:
        """Go idle, say how the run ended, and serve any callback that waits for the result."""
        began, self._began_event = self._began_event, None
        on_result, self._on_result = self._on_result, None
        remark, self.remark = self.remark, ""
        self._set_state("idle")
        top = self.display.current.top if self.display.current else None
        if began is not None and event.outcome is not None:
            trace = self.curves.traces[-1]
            trace.ended = True
            self.curves.redraw()
            text = messages.end_message(began, event, trace.points[-1] if trace.points else None)
        elif event.stopped:
            text = "Stopped."
        else:
            text = messages.OUT_OF_DATE if top and top.suffix == OUT_OF_DATE else messages.READY
        self.status.say(" ".join(filter(None, (text, remark, self.form.psf_report))))
        if on_result is not None:
            self.with_result(on_result)

    def _show_error(self, error: BaseException) -> None:
        """Show `error` in the status line, and offer the CPU if the GPU may be the cause."""
        self_explanatory = (
            ValueError | TypeError | OSError | ImportError | TooLarge | devices.DeviceError
        )
        text = (
            str(error)
            if isinstance(error, self_explanatory)
            else f"{type(error).__name__}: {error}"
        )
        on_gpu = self.form.controls.device.value != "cpu" and (
            not self.device or self.device.is_gpu
        )
        gpu_failed = isinstance(error, devices.DeviceError) or (
            on_gpu and isinstance(error, MemoryError | RuntimeError)
        )
        self.status.say(text, error=True, offer_cpu=gpu_failed)
