"""The dock widget: its layout, and what its buttons do."""

import contextlib
import functools
import weakref
from typing import Any

import napari
import numpy as np
from magicgui.widgets import CheckBox, PushButton
from qtpy.QtCore import QEvent, QSize, Qt
from qtpy.QtWidgets import QApplication, QFrame, QScrollArea, QSizePolicy, QVBoxLayout, QWidget

from napari_gcd.kernels import devices
from napari_gcd.model.job import Job
from napari_gcd.widget.controller import Controller
from napari_gcd.widget.export import Exports
from napari_gcd.widget.layers.versions import Versions
from napari_gcd.widget.panels import messages
from napari_gcd.widget.panels.comparison import STRENGTH_FACTORS, Comparison
from napari_gcd.widget.panels.controls import Controls, is_closing, row, set_available
from napari_gcd.widget.panels.form import Form
from napari_gcd.widget.panels.plots import Curves
from napari_gcd.widget.panels.status import Status
from napari_gcd.widget.panels.wheel import WheelGuard
from napari_gcd.widget.viewer_events import Follower
from napari_gcd.widget.worker import comparison
from napari_gcd.widget.worker.requests import Request
from napari_gcd.widget.worker.tasks import Task
from napari_gcd.widget.worker.warm_up import warm_up

FLIP_KEY = "N"  # for "noisy". None of napari's layer types binds this key
_BUTTON_TOOLTIPS = {
    "run": "Denoise the whole layer.",
    "pause": "Rest after this sweep. Run resumes.",
    "stop": "Stop now, and keep the picture as it is.",
    "flip": f"Switch between the source and the result. The key {FLIP_KEY} does the same.",
    "removed": "Show the source minus the result as a layer. It should look like noise alone.",
    "compare": "See weaker and stronger settings side by side, and click the best.",
}


class Denoiser(QWidget):
    """The dock widget that denoises an image layer by group coordinate descent (GCD)."""

    def __init__(self, napari_viewer: "napari.viewer.Viewer") -> None:
        super().__init__()
        # napari hands plugins a proxy, which wraps each layer anew and so hides its identity.
        self.viewer = viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.controls, self.curves, self.status = Controls(), Curves(), Status()
        self.form = Form(self.controls, versions := Versions())
        self.controller = Controller(viewer, self.form, self.curves, self.status, versions)
        self.follower = Follower(viewer, self.controller)
        self.exports = Exports(self, self.controller)
        self.run, self.pause, self.stop = (PushButton(text=t) for t in ("Run", "Pause", "Stop"))
        self.flip, self.compare = (
            PushButton(text=f"Before/after ({FLIP_KEY})"),
            PushButton(text="Compare…"),
        )
        self.removed = CheckBox(text="Removed")
        self.comparison: Comparison | None = None
        self._comparison_task: Task | None = None
        self._compared_request: Request | None = None
        self._key_is_bound = False
        self._lay_out()
        self._connect()
        self._attach()

    def _lay_out(self) -> None:
        """Put the settings in a scroll area, above buttons, status and plot that stay in view."""
        settings = QVBoxLayout(body := QWidget())
        settings.setContentsMargins(0, 0, 4, 0)
        settings.setSpacing(3)
        settings.addWidget(self.controls)
        settings.addWidget(self.controls.more)
        settings.addStretch()
        self.area = QScrollArea()
        self.area.setWidget(body)
        self.area.setWidgetResizable(True)
        self.area.setFrameShape(QFrame.Shape.NoFrame)
        self.area.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)

        column, c = QVBoxLayout(self), self.controls
        column.setContentsMargins(6, 2, 4, 2)
        column.setSpacing(3)
        column.addWidget(self.area, 5)
        column.addLayout(
            row(*(w.native for w in (self.run, self.pause, self.stop, c.live, c.refine)))
        )
        column.addWidget(self.status)
        column.addWidget(self.curves, 3)
        column.addLayout(row(self.flip.native, self.compare.native, self.removed.native))
        column.addLayout(row(self.exports.to_layer, self.exports.menu_button))
        column.addWidget(self.status.device)
        self.setMinimumWidth(380)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        WheelGuard(self, self.area)

    def sizeHint(self) -> QSize:
        return QSize(380, 900)

    def _connect(self) -> None:
        controller = self.controller
        self.controls.changed.connect(self._control_edited)
        self.controls.rejected.connect(lambda text: self.status.say(text, error=True))
        self.controls.spacing_note.linkActivated.connect(self._use_file_spacing)
        self.follower.removed_deleted.connect(lambda: self.removed.native.setChecked(False))
        self.controls.show_psf.native.clicked.connect(self._show_psf)
        self.run.native.clicked.connect(controller.run)
        self.pause.native.clicked.connect(controller.pause)
        self.stop.native.clicked.connect(controller.stop)
        self.flip.native.clicked.connect(self._flip)
        self.compare.native.clicked.connect(self._compare)
        self.removed.native.toggled.connect(controller.show_removed)
        self.status.cpu_requested.connect(self._use_cpu)
        self.curves.changed.connect(self._plot_changed)
        controller.state_changed.connect(self._refresh)
        QApplication.instance().aboutToQuit.connect(self._detach)
        # Qt may delete the dock without warning. Its methods cannot be called by then, so the
        # clean-up is a closure that does not refer to `self`.
        worker, tasks = controller.worker, controller.tasks

        def cancel_work() -> None:
            worker.clear()
            for task in tasks:
                task.cancel()

        self.destroyed.connect(cancel_work)

    # The viewer's events

    def _attach(self) -> None:
        self.follower.attach((self.viewer.events.theme, self._use_theme))
        flip = weakref.WeakMethod(self._flip)
        with contextlib.suppress(ValueError):  # the user has already bound the key
            self.viewer.bind_key(FLIP_KEY, lambda _: (method := flip()) and method())
            self._key_is_bound = True
        self._use_theme()
        self.controller.start_task("", lambda _: devices.select("auto"), self._warm_up)

    def _warm_up(self, device: devices.Device) -> None:
        """Compile the default kernels for `device` in the background, and then show the device."""
        controller = self.controller
        if controller.device is None:
            self.status.device.setText(messages.WARMING_UP)
        controller.start_task(
            "",
            lambda _: warm_up(device.name),
            lambda _: controller.show_device(controller.device or device),
        )

    def _detach(self) -> None:
        if self.follower.attached:
            self.follower.detach()
            self._close_comparison()
            self.controller.timer.stop()
        if self._key_is_bound:
            self.viewer.bind_key(FLIP_KEY, None, overwrite=True)
            self._key_is_bound = False

    def event(self, event: QEvent) -> bool:
        if is_closing(self, event):
            self._detach()
        elif event.type() == QEvent.Type.Show and not self.follower.attached:
            self._attach()
        return bool(super().event(event))

    def _use_theme(self, _: Any = None) -> None:
        name = self.viewer.theme
        self.curves.use_theme(name)
        self.controls.sketch.use_theme(name)
        self.status.use_theme(name)

    # The user's actions

    def _control_edited(self, name: str) -> None:
        """Respond to the user's change to the control `name`."""
        if name == "layer":
            self.follower.use(self.controls.layer.value)
            return
        if name == "live" and not self.controls.live.value:
            return
        if name == "spacing":
            try:
                self.form.read_spacing()
            except ValueError as error:
                self.status.say(str(error), error=True)
                return
        if name == "reference":
            self.curves.measure.value = "cost" if self.controls.reference.value is None else "psnr"
        self._apply_change(name)

    def _apply_change(self, name: str) -> None:
        self.form.apply_change(name)
        self.controller.update()

    def _use_file_spacing(self) -> None:
        self.form.use_file_spacing()
        self._apply_change("spacing")

    def _show_psf(self) -> None:
        """Add the PSF of the first channel as a layer, on the source's voxels."""
        if (request := self.controller.request()) is None:
            return
        try:
            job = Job.of(request.image(), request.settings)
        except ValueError as error:
            return self.status.say(str(error), error=True)
        axes, psf, source = job.layout.axes, job.settings.psfs[0], request.source.layer
        kernel = functools.reduce(np.multiply, psf.factors(job.layout.user_axes))
        scale = np.abs(source.scale)[list(axes)]
        middle = source.data_to_world(
            [(s.start + s.stop) // 2 for s in request.source.visible()][: source.ndim]
        )
        self.viewer.add_image(
            kernel,
            name=f"{source.name} PSF",
            scale=scale,
            translate=np.array(middle)[list(axes)] - scale * (np.array(kernel.shape) // 2),
            units=[source.units[axis] for axis in axes],
            colormap="inferno",
            gamma=0.4,  # shows the faint rings
        )
        self.viewer.layers.selection.active = source

    def _flip(self) -> None:
        """Switch the view between the source and the result."""
        if (result := self.controller.display.current) is not None:
            result.flip()

    def _use_cpu(self) -> None:
        with self.form.quietly() as controls:
            controls.device.value = "cpu"
        self.controller.run()

    def _plot_changed(self) -> None:
        self.controller.worker.wants_gap = self.curves.measure.value == "gap"

    def _compare(self) -> None:
        """Solve the middle of the view at several strengths, and show the results in a dialog."""
        if (request := self.controller.request()) is None:
            return
        self._close_comparison()
        source, betas = request.source, [self.controls.beta.scaled(f) for f in STRENGTH_FACTORS]
        visible, displayed = source.visible(), source.displayed(2)

        def show(candidates: list[comparison.Candidate]) -> None:
            self.comparison = Comparison(self, candidates, source.layer)
            self.comparison.picked.connect(self._use_beta)
            self.comparison.show()
            self.status.say("Click the best strength.")

        self._compared_request = request
        self._comparison_task = self.controller.start_task(
            "Comparing strengths",
            lambda _: comparison.candidates(request, visible, displayed, betas),
            show,
        )

    def _close_comparison(self) -> None:
        """Cancel or close the comparison, which holds only for one layer under one model."""
        if self._comparison_task is not None:
            self._comparison_task.cancel()
        if self.comparison is not None:
            self.comparison.close()
            self.comparison.deleteLater()
        self.comparison = self._comparison_task = self._compared_request = None

    def _use_beta(self, beta: Any) -> None:
        self.controls.beta.set(beta)
        self._control_edited("beta")

    def _refresh(self) -> None:
        """Close a comparison that is out of date, and enable the buttons that apply."""
        controller, state = self.controller, self.controller.state
        if (compared := self._compared_request) is not None:
            at_current_beta = compared.replace(
                settings=compared.settings.replace(beta=self.controls.beta.value)
            )
            if (
                request := controller.request_or_none()
            ) is None or not at_current_beta.gives_same_pixels(request):
                self._close_comparison()
        working = state != "idle" or any(task.label for task in controller.tasks)
        no_image = "there is no image." * (self.form.source is None)
        no_result = "there is no result yet." * (controller.display.frame is None)
        reasons = {
            "run": no_image or "it is running." * (state == "running"),
            "pause": "the whole layer is not being solved." * (state != "running"),
            "stop": "nothing is running." * (not working),
            "flip": no_result,
            "removed": no_result,
            "compare": no_image
            or "the strength is being chosen." * (self.controls.beta.value is None),
        }
        for name, reason in reasons.items():
            set_available(getattr(self, name).native, _BUTTON_TOOLTIPS[name], reason)
        self.run.text = "Resume" if state == "paused" else "Run"
        self.exports.refresh()
