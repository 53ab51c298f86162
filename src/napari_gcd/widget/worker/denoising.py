"""The session of the denoising dock: choosing, sweeping, painting and measuring."""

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
from napari_gcd.widget.worker.requests import Began, Chosen, Frame, Point, Refining, Request
from napari_gcd.widget.worker.session import Post, Screen

_PLOTTED_DELTAS = 4
_OVERHEAD, _FREE_SECONDS = 0.5, 0.05
"""Copying frames, and measuring, may each take this fraction of the time that sweeps take, and
these seconds besides."""


class DenoisingSession:
    """Holds the latest run, from which the next starts warm, and the canvas that it is shown on."""

    def __init__(self) -> None:
        self.asked: Request | None = None
        self.progress: tuple[float, float] | None = None
        self.seconds = self.painting = self.measuring = 0.0
        """Time that this run has spent on sweeps, on frames and on points."""
        self._request: Request | None = None
        self._run: Run | None = None
        self._image: Array = None
        self._canvas: np.ndarray | None = None
        self._painted = -1
        """The iteration that the whole canvas shows."""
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
        post(chosen := self._choose(request))
        if request.solve:
            post(self._start(chosen.request))
        return request.solve

    def step(self, post: Post, screen: Screen) -> bool:
        finished, first = self._sweep(), self.iteration == 1
        allowance = _FREE_SECONDS + _OVERHEAD * self.seconds
        frame_due = screen.ready_for_frame and self.painting < allowance
        refining = finished and self.refines
        if finished or first or frame_due:
            post(self._paint(None if finished and not refining else screen.visible))
        if refining:
            post(Refining())
            self._refine()
            post(self._paint(None))
        if finished or first or self.measuring < allowance:
            post(self._measure(screen.wants_gap))
        return finished

    def settle(self, post: Post) -> None:
        if self.iteration:
            post(self._paint(None))

    def _choose(self, request: Request) -> Chosen:
        from napari_gcd.kernels.cpu.curves import tabulate  # LLVM is slow to load

        self.asked, self.progress = request, None
        settings = request.settings
        Pipeline(request.image(), settings)  # refuses what no solver takes
        if settings.auto_fields:
            chosen = Pipeline(request.image(), request.settings_for()).choose(
                request.match_strength_of
            )
            arrays = {name: getattr(settings, name) for name in request.masks}
            settings = chosen.job.settings.replace(**arrays)
            request = request.replace(noise_checks=chosen.noise_checks or request.noise_checks)
        self.asked = request = request.replace(settings=settings)
        psi = settings.curves(0)[0]
        differences = np.linspace(-1, 1, 81) * _PLOTTED_DELTAS * psi.delta
        penalties = np.empty_like(differences)
        tabulate(psi, differences, penalties)
        return Chosen(request, differences, penalties)

    def _start(self, request: Request) -> Began:
        if not _same_pixels(self._request, request):
            self._run = self._canvas = self._request = None
            self._image = request.image(request.solved)
            if request.window and checks.is_dask(self._image):
                self._image = self._image.compute()
        pipeline = Pipeline(
            self._image, request.settings_for(request.solved), regions.corner_of(request.solved)
        )
        pipeline.noise_checks = request.noise_checks
        self._device = pipeline.plan().device
        if (
            not request.settings.is_l2_denoising
        ):  # with no gap to stop by, the result depends on the start
            self._run = None
        # A warm start uses up the earlier run, so it is seen through.
        with interruptible(None) if self._run else contextlib.nullcontext():
            self._run = pipeline.start(self._run)
        self._request, self._painted = request, -1
        self.seconds = self.painting = self.measuring = 0.0
        plan = self._run.plan
        return Began(request, plan.solver, plan.device, plan.notice)

    def _sweep(self) -> bool:
        """Run one sweep, and say whether it was the last."""
        assert self._run
        started = time.perf_counter()
        self._run.step()
        self.seconds += time.perf_counter() - started
        share = self._run.iteration / self._run.expected_sweeps
        if self._run.has_estimate:
            spent = self.seconds + self.painting + self.measuring
            self.progress = share, spent * (1 / share - 1)
        return self._run.finished

    @property
    def refines(self) -> bool:
        return self._request is not None and self._request.settings.refines

    @property
    def finished(self) -> bool:
        run = self._run
        return run is not None and run.finished and run.outcome.settings.refines == self.refines

    def _refine(self) -> None:
        """Run the second stage on the iterate, which is what is painted from then on."""
        assert self._run
        self._run.complete()
        self._painted = -1

    def _paint(self, visible: Region | None) -> Frame:
        """Bring the canvas up to date: all of it, or if need be only what is `visible`."""
        request, run, started = self._request, self._run, time.perf_counter()
        assert request and run
        canvas = self._canvas
        if canvas is None or request.window or visible is None or len(visible) != canvas.ndim:
            visible = request.shown
        if canvas is None:
            canvas = _blank(request)
        if self._painted != run.iteration:
            covered = regions.within(request.shown, request.solved)
            run.paint(canvas, regions.within(visible, request.solved), covered)
            if visible == request.shown:
                self._painted = run.iteration
        if self._canvas is not None:  # the first painting is a one-off, and is not held against it
            self.painting += time.perf_counter() - started
        self._canvas = canvas
        return Frame(request, canvas, self._painted == run.iteration, run.outcome, self.finished)

    def _measure(self, with_gap: bool) -> Point:
        request, run, started = self._request, self._run, time.perf_counter()
        assert request and run
        psnr = None
        if request.reference is not None:
            canvas = self._paint(None).canvas[regions.whole(regions.shape_of(request.shown))]
            psnr = _psnr(canvas, request.reference[request.shown])
        point = Point(run.iteration, self.seconds, run.cost(), run.gap(compute=with_gap), psnr)
        self.measuring += time.perf_counter() - started
        return point


def _same_pixels(a: Request | None, b: Request) -> bool:
    return (
        a is not None
        and a.data is b.data
        and (a.window, a.alpha, a.source) == (b.window, b.alpha, b.source)
        and a.inputs[-1:] == b.inputs[-1:]  # the source's version
    )


def _blank(request: Request) -> np.ndarray:
    """A canvas for what `request` shows. It holds the opacity already, if there is any."""
    *leading, last = regions.shape_of(request.shown)
    dtype = checks.result_dtype(np.dtype(request.data.dtype))
    canvas = np.empty((*leading, last + request.alpha), dtype)
    if request.alpha:
        canvas[..., -1] = checks.on_host(request.data[(*request.shown[:-1], -1)])
    return canvas


def _psnr(x: np.ndarray, clean: Array) -> float | None:
    """In dB, with the clean image's range as the peak."""
    squares, count, lo, hi = 0.0, 0, math.inf, -math.inf
    for slab in slabs(x.shape):
        truth = checks.on_host(clean[slab]).astype(np.float64)
        known = np.isfinite(truth) & np.isfinite(x[slab])
        if (truth := truth[known]).size:
            squares += float(np.sum((x[slab][known] - truth) ** 2))
            count, lo, hi = count + truth.size, min(lo, truth.min()), max(hi, truth.max())
    return 10 * math.log10((hi - lo) ** 2 * count / squares) if squares and hi > lo else None
