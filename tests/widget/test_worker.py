"""The logic of a run, with no Qt."""

import math
import subprocess
import sys
import time

import numpy as np
from reference import SIGMA, rmsd, scene

from napari_gcd import denoise
from napari_gcd.model import regions
from napari_gcd.model.settings import Settings
from napari_gcd.widget.worker import preview
from napari_gcd.widget.worker.denoising import DenoisingSession
from napari_gcd.widget.worker.requests import Began, Ended, Frame, Request
from napari_gcd.widget.worker.thread import Worker

Y = scene((12, 30, 31))


def make_request(beta, **options):
    return Request(Y, Settings(beta, delta=4.0, **options))


def drain(worker, kind=None):
    """Return the worker's events until it is idle, or until it posts an event of type `kind`."""
    events = []
    while worker.busy and not (kind and any(isinstance(event, kind) for event in events)):
        events += worker.poll()
        time.sleep(0.002)
    return events


def events_of(kind, events):
    return [event for event in events if isinstance(event, kind)]


def test_the_worker_needs_no_qt():
    code = "import sys, napari_gcd.widget.worker.thread, napari_gcd.widget.worker.denoising\n"
    code += "assert not {'qtpy', 'napari'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_only_the_newest_request_is_reported():
    worker = Worker(DenoisingSession())
    for beta in np.linspace(9, 1, 50):
        worker.submit(make_request(beta, tol=0 if beta > 1 else 0.01))
        time.sleep(0.001)
    events = drain(worker)
    assert [event.request.settings.beta for event in events_of(Began, events)] == [1]
    assert len(events_of(Ended, events)) == 1
    frame = events_of(Frame, events)[-1]
    assert frame.complete
    assert rmsd(frame.canvas, denoise(Y, 1, delta=4)) < 0.02 * SIGMA


def test_frames_wait_for_the_screen_and_cover_only_what_is_visible():
    worker = Worker(DenoisingSession())
    worker.visible = (slice(3, 4), slice(0, 30), slice(0, 31))
    worker.submit(make_request(30, tol=0, max_iterations=10**9, momentum=False))
    canvas = events_of(Frame, drain(worker, Frame))[0].canvas
    first = canvas.copy()
    time.sleep(0.05)
    assert not events_of(Frame, worker.poll())
    worker.report_paint_time(0)
    assert not events_of(Frame, drain(worker, Frame))[0].complete
    assert np.flatnonzero((canvas != first).any(axis=(1, 2))).tolist() == [3]
    worker.stop()
    events = drain(worker)
    assert events_of(Frame, events)[-1].complete
    assert events_of(Ended, events)[-1].stopped


def test_a_request_during_a_pause_waits():
    worker = Worker(DenoisingSession())
    worker.pause()
    worker.submit(make_request(1))
    assert not drain(worker)
    worker.resume()
    assert events_of(Ended, drain(worker))[0].outcome.converged


def test_a_preview_gives_its_window_and_says_so():
    worker = Worker(DenoisingSession())
    halo = preview.halo_for(Y.shape, make_request(0.3).settings)
    window = preview.window(Y.shape, (slice(3, 4), slice(5, 9), slice(0, 31)), halo)
    worker.submit(make_request(0.3).replace(window=window))
    canvas = (frame := events_of(Frame, drain(worker))[-1]).canvas
    assert rmsd(canvas, denoise(Y, 0.3, delta=4)[window.shown]) < 0.02 * SIGMA
    assert frame.request.window == window and canvas.shape == (1, 4, 31)


def test_windows_keep_to_the_view_and_the_budget(rng):
    for _ in range(200):
        shape = tuple(rng.integers(1, 3000, 3).tolist())
        starts = [int(rng.integers(size)) for size in shape]
        visible = tuple(
            slice(a, int(rng.integers(a, n)) + 1) for a, n in zip(starts, shape, strict=True)
        )
        shown, solved = preview.window(shape, visible, {1: 16, 2: 16})
        assert math.prod(regions.shape_of(solved)) <= preview.MAX_WHOLE_PIXELS
        assert solved[0] == shown[0]
        for a, b, view, size in zip(shown, solved, visible, shape, strict=True):
            assert view.start <= a.start < a.stop <= view.stop
            assert 0 <= b.start <= a.start and a.stop <= b.stop <= size
        assert solved[1].start <= max(0, shown[1].start - 3)
