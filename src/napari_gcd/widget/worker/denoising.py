"""The session of the denoising dock: it chooses values, sweeps, paints frames and measures."""

import contextlib
import math
import time

import numpy as np

from napari_gcd.engine.run import Run
from napari_gcd.kernels import devices
from napari_gcd.model import checks, regions
from napari_gcd.model.checks import Array
from napari_gcd.model.interruption import interruptible, slabs
from napari_gcd.model.outcome import Outcome
from napari_gcd.model.regions import Region
from napari_gcd.pipeline import Pipeline
from napari_gcd.widget.worker.requests import Began, Frame, Point, Refining, Request, ValuesChosen
from napari_gcd.widget.worker.session import Post, Screen

_PLOTTED_DELTAS = 4  # the sketch of the potential spans this many deltas to either side of zero
_OVERHEAD_FRACTION, _OVERHEAD_SECONDS = 0.5, 0.05
"""The time allowed for painting frames, and again for measuring: this fraction of the time spent on
sweeps, plus this many seconds.
"""


class DenoisingSession:
    """The `Session` for denoising.

    It holds the latest run, from which the next starts warm, and the canvas, which is the array
    that the result layer displays.
    """

    def __init__(self) -> None:
        self.active_request: Request | None = None
        self.progress: tuple[float, float] | None = None
        self.sweep_seconds = self.paint_seconds = self.measure_seconds = 0.0
        """The time that this run has spent on sweeps, on painting frames and on measuring."""
        self._request: Request | None = None
        self._run: Run | None = None
        self._image: Array = None
        self._canvas: np.ndarray | None = None
        self._painted_iteration = -1
        """The iteration that the whole canvas shows, or -1 if the canvas is stale."""
        self._device: devices.Device | None = None

    def clear(self) -> None:
        device = self._device
        DenoisingSession.__init__(self)
        if device is not None:
            device.release()

    @property
    def iteration(self) -> int:
        return self._run.iteration if self._run else 0

    @property
    def outcome(self) -> Outcome | None:
        return self._run.outcome if self._run else None

    def begin(self, request: Request, post: Post) -> bool:
        post(values_chosen := self._choose(request))
        if request.solve:
            post(self._start(values_chosen.request))
        return request.solve

    def step(self, post: Post, screen: Screen) -> bool:
        finished, first = self._sweep(), self.iteration == 1
        allowance = _OVERHEAD_SECONDS + _OVERHEAD_FRACTION * self.sweep_seconds
        frame_due = screen.ready_for_frame and self.paint_seconds < allowance
        refining = finished and self.refines
        if finished or first or frame_due:
            post(self._paint(None if finished and not refining else screen.visible))
        if refining:
            post(Refining())
            self._refine()
            post(self._paint(None))
        if finished or first or self.measure_seconds < allowance:
            post(self._measure(screen.wants_gap))
        return finished

    def post_iterate(self, post: Post) -> None:
        if self.iteration:
            post(self._paint(None))

    def _choose(self, request: Request) -> ValuesChosen:
        """Choose the automatic values of `request`, and tabulate its potential."""
        from napari_gcd.kernels.cpu.curves import tabulate  # LLVM is slow to load

        self.active_request, self.progress = request, None
        settings = request.settings
        Pipeline(request.image(), settings)  # raises if no solver accepts these settings
        if settings.auto_fields:
            pipeline = Pipeline(request.image(), request.settings_for()).choose(
                request.match_strength_of
            )
            label_arrays = {name: getattr(settings, name) for name in request.masks}
            settings = pipeline.job.settings.replace(**label_arrays)
            request = request.replace(noise_checks=pipeline.noise_checks or request.noise_checks)
        self.active_request = request = request.replace(settings=settings)
        psi = settings.curves(0)[0]
        differences = np.linspace(-1, 1, 81) * _PLOTTED_DELTAS * psi.delta
        penalties = np.empty_like(differences)
        tabulate(psi, differences, penalties)
        return ValuesChosen(request, differences, penalties)

    def _start(self, request: Request) -> Began:
        """Set up the run for `request`, starting warm from the previous run where possible."""
        if not _same_input(self._request, request):
            self._run = self._canvas = self._request = None
            self._image = request.image(request.solved)
            if request.window and checks.is_dask(self._image):
                self._image = self._image.compute()
        pipeline = Pipeline(
            self._image, request.settings_for(request.solved), regions.corner_of(request.solved)
        )
        pipeline.noise_checks = request.noise_checks
        self._device = pipeline.plan().device
        # Other problems have no duality gap to stop by, so a warm start would change their result.
        if not request.settings.is_l2_denoising:
            self._run = None
        # A warm start consumes the previous run, so it must not be interrupted.
        with interruptible(None) if self._run else contextlib.nullcontext():
            self._run = pipeline.start(self._run)
        self._request, self._painted_iteration = request, -1
        self.sweep_seconds = self.paint_seconds = self.measure_seconds = 0.0
        plan = self._run.plan
        return Began(request, plan.solver, plan.device, plan.notice)

    def _sweep(self) -> bool:
        """Run one sweep, and say whether that sweep was the last."""
        assert self._run
        started = time.perf_counter()
        self._run.step()
        self.sweep_seconds += time.perf_counter() - started
        fraction = self._run.iteration / self._run.expected_sweeps
        if self._run.has_estimate:
            spent = self.sweep_seconds + self.paint_seconds + self.measure_seconds
            self.progress = fraction, spent * (1 / fraction - 1)
        return self._run.finished

    @property
    def refines(self) -> bool:
        return self._request is not None and self._request.settings.refines

    @property
    def finished(self) -> bool:
        """Whether the sweeps are over and the refinement, if the settings ask for one, is done."""
        run = self._run
        return run is not None and run.finished and run.outcome.settings.refines == self.refines

    def _refine(self) -> None:
        """Refine the iterate. Later frames show the refined image."""
        assert self._run
        self._run.complete()
        self._painted_iteration = -1

    def _paint(self, visible: Region | None) -> Frame:
        """Update the `visible` region of the canvas, and return the canvas as a frame.

        All of the canvas is updated if `visible` is None, if the canvas is new, or in a preview.
        """
        request, run, started = self._request, self._run, time.perf_counter()
        assert request and run
        canvas = self._canvas
        if canvas is None or request.window or visible is None or len(visible) != canvas.ndim:
            visible = request.shown
        if canvas is None:
            canvas = _new_canvas(request)
        if self._painted_iteration != run.iteration:
            covered = regions.relative_to(request.shown, request.solved)
            run.paint(canvas, regions.relative_to(visible, request.solved), covered)
            if visible == request.shown:
                self._painted_iteration = run.iteration
        if self._canvas is not None:  # the first painting is a one-off, so its time is not counted
            self.paint_seconds += time.perf_counter() - started
        self._canvas = canvas
        return Frame(
            request, canvas, self._painted_iteration == run.iteration, run.outcome, self.finished
        )

    def _measure(self, with_gap: bool) -> Point:
        """Return the cost, the duality gap and the PSNR of the iterate, as a point for the plot."""
        request, run, started = self._request, self._run, time.perf_counter()
        assert request and run
        psnr = None
        if request.reference is not None:
            canvas = self._paint(None).canvas[regions.whole(regions.shape_of(request.shown))]
            psnr = _psnr(canvas, request.reference[request.shown])
        point = Point(
            run.iteration, self.sweep_seconds, run.cost(), run.gap(compute=with_gap), psnr
        )
        self.measure_seconds += time.perf_counter() - started
        return point


def _same_input(a: Request | None, b: Request) -> bool:
    """Say whether two requests read the same pixels of the same version of the source."""
    return (
        a is not None
        and a.data is b.data
        and (a.window, a.alpha, a.source) == (b.window, b.alpha, b.source)
        and a.inputs[-1:] == b.inputs[-1:]  # the source's version
    )


def _new_canvas(request: Request) -> np.ndarray:
    """Return an unpainted canvas for `request.shown`, with any alpha channel already copied in."""
    *leading, last = regions.shape_of(request.shown)
    dtype = checks.result_dtype(np.dtype(request.data.dtype))
    canvas = np.empty((*leading, last + request.alpha), dtype)
    if request.alpha:
        canvas[..., -1] = checks.on_host(request.data[(*request.shown[:-1], -1)])
    return canvas


def _psnr(x: np.ndarray, clean: Array) -> float | None:
    """Return the peak signal-to-noise ratio of `x` in dB, with the range of `clean` as the peak."""
    squared_error, count, lo, hi = 0.0, 0, math.inf, -math.inf
    for slab in slabs(x.shape):
        truth = checks.on_host(clean[slab]).astype(np.float64)
        valid = np.isfinite(truth) & np.isfinite(x[slab])
        if (truth := truth[valid]).size:
            squared_error += float(np.sum((x[slab][valid] - truth) ** 2))
            count, lo, hi = count + truth.size, min(lo, truth.min()), max(hi, truth.max())
    return (
        10 * math.log10((hi - lo) ** 2 * count / squared_error)
        if squared_error and hi > lo
        else None
    )
