"""What the reconstruction widget has done in the background, and what it hears of that."""

import collections
import contextlib
import math
import time
from typing import Any, NamedTuple

import numpy as np

from napari_gcd.engine.run import Outcome
from napari_gcd.files.scans import RawScan, angles_from, as_frames
from napari_gcd.kernels.devices import Device
from napari_gcd.model import checks
from napari_gcd.model.checks import Array
from napari_gcd.model.geometry import Scanner
from napari_gcd.model.interruption import checkpoint, interruptible
from napari_gcd.reconstruction import helix, strength
from napari_gcd.reconstruction.api import settings_for
from napari_gcd.reconstruction.center import find_center
from napari_gcd.reconstruction.run import Reconstruction
from napari_gcd.reconstruction.scan import Scan
from napari_gcd.widget.worker.requests import Point

_PREVIEW_ROWS = 8
_SMALL = 2**27  # voxels times views, up to which a scan is always reconstructed whole
_SHORT_PASS = (
    0.3  # seconds: such a pass is seen through, so that the next request can go on from it
)


class ScanRequest(NamedTuple):
    data: Array
    weights: Array | None
    angles: np.ndarray | str
    """Radians, or what the user typed."""
    kind: type
    lengths: tuple[float, ...]
    """The two distances and the pixel size of the geometry `kind`, and then a helix's pitch."""
    center: float | None
    options: dict[str, Any]
    whole: bool

    def same_scan(self, other: "ScanRequest | None") -> bool:
        return (
            other is not None
            and self.data is other.data
            and np.array_equal(self.angles, other.angles)
            and (self.kind, self.lengths) == (other.kind, other.lengths)
        )


class Found(NamedTuple):
    """The values that were left open, as far as they are known."""

    values: dict[str, float]


class Volume(NamedTuple):
    image: np.ndarray
    first_slice: int
    whole: bool
    geometry: Scanner
    outcome: Outcome | None
    """None for the filtered backprojection."""
    finished: bool = False


class Started(NamedTuple):
    label: str
    device: Device


class Session:
    """Runs one request at a time, and goes on from the last if only the strength has changed."""

    def __init__(self) -> None:
        self.events: collections.deque[Found | Volume | Started | Point | str] = collections.deque()
        """A string says what is being done."""
        self.notice = ""
        self._request: ScanRequest | None = None
        self._measured: tuple[Any, ...] = ()
        """Its line integrals, their weights, and its angles."""
        self._run: Reconstruction | None = None
        self._place: Any = None
        """What `_run` is for, but for its strength."""

    def solve(self, request: ScanRequest, task: Any) -> None:
        scan, geometry = self._scan_for(request)
        if geometry.center is None:
            self.events.append("Finding the axis…")
            try:
                center = find_center(scan)
            except ValueError as error:
                center, self.notice = scan.beam.center, str(error)
            self.events.append(Found({"center": center}))
            scan, geometry = self._scan_for(request._replace(center=center))
        whole = request.whole or math.prod(scan.beam.shape) * scan.beam.columns <= _SMALL
        rows = scan.typical_slices(scan.beam.slices if whole else _PREVIEW_ROWS)
        whole = rows == slice(0, scan.beam.slices)
        part, settings = (
            scan if whole else scan.slices(rows.start, rows.stop),
            settings_for(scan, request.options),
        )
        part = part.with_padding()
        first = rows.start + whole * (scan.shape[0] - part.shape[0]) // 2  # a helix loses its ends

        def show(outcome: Outcome | None) -> None:
            image = np.array(checks.on_host(run.image()))
            self.events.append(
                Volume(image, first, whole, geometry, outcome, bool(outcome) and run.finished)
            )

        place = geometry.center, rows, settings.potential, settings.device
        if scan.beam.feed_per_radian and not (place == self._place and self._run):
            self.notice = scan.geometry_warning() or self.notice
        run = self._run if place == self._place and self._run else Reconstruction(part, settings)
        self._run, self._place = None, place
        if run.solver is None:
            show(None)
        if settings.auto_fields:
            self.events.append("Choosing the strength…")
            settings = strength.choose(part, settings)
            self.events.append(
                Found(
                    {
                        "beta": settings.for_channel("beta", 0),
                        "delta": settings.for_channel("delta", 0),
                    }
                )
            )
        run.use(settings)
        self.events.append(
            Started(
                f"{settings.potential}, β {settings.beta:.3g}, axis {geometry.center:g}", run.device
            )
        )
        seconds, last = 0.0, 0.0 if run.solver else np.inf
        while not run.finished:
            self._run = run
            checkpoint()
            self._run, started = None, time.perf_counter()
            with interruptible(None) if last < _SHORT_PASS else contextlib.nullcontext():
                run.step()
            self._run, last = run, time.perf_counter() - started
            seconds += last
            show(run.outcome)
            task.report(run.fraction_done)
            self.events.append(Point(run.passes, seconds, run.cost(), None, None))

    def _scan_for(self, request: ScanRequest) -> tuple[Scan, Scanner]:
        if not request.same_scan(self._request):
            self._request = self._run = None
            frames, self.notice = as_frames(request.data), ""
            if request.weights is None:
                y, weights, self.notice = RawScan(frames).corrected()
            else:
                y, weights = frames, as_frames(request.weights)
            if len(request.data.shape) == 2:
                y, weights = y[:, 0], None if weights is None else weights[:, 0]
            angles = request.angles
            angles = angles_from(angles, len(y)) if isinstance(angles, str) else angles
            self._request, self._measured = request, (y, weights, angles)
        y, weights, angles = self._measured
        lengths, helical = request.lengths[:3], request.lengths[3:]
        if helical:
            geometry = request.kind(
                helix.unwrap_angles(angles), *lengths, request.center, None, *helical
            )
        else:
            geometry = request.kind(angles, *lengths, request.center)
        return Scan.of(y, geometry, weights), geometry
