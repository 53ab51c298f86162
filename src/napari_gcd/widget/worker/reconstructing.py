"""What the reconstruction widget has done in the background, and what it hears of that."""

import contextlib
import math
import time
from typing import Any, NamedTuple

import numpy as np

from napari_gcd.files.scans import RawScan, angles_from, as_frames
from napari_gcd.kernels.devices import Device
from napari_gcd.model import checks
from napari_gcd.model.checks import Array
from napari_gcd.model.geometry import Scanner
from napari_gcd.model.interruption import checkpoint, interruptible
from napari_gcd.model.outcome import Outcome
from napari_gcd.reconstruction import helix, strength
from napari_gcd.reconstruction.api import settings_for
from napari_gcd.reconstruction.center import find_center
from napari_gcd.reconstruction.raw_scan import corrected
from napari_gcd.reconstruction.run import Reconstruction
from napari_gcd.reconstruction.scan import Scan
from napari_gcd.widget.worker.requests import Point
from napari_gcd.widget.worker.session import Post, Screen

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


class ScanSession:
    """Goes on from the last run if only the strength has changed.

    It posts `Found`, `Volume`, `Started` and `Point`, and strings that say what is being done.
    """

    def __init__(self) -> None:
        self.asked: ScanRequest | None = None
        self.progress: tuple[float, float] | None = None
        self._notice = ""
        self._request: ScanRequest | None = None
        self._measured: tuple[Any, ...] = ()
        """That request's line integrals, their weights, and its angles."""
        self._run: Reconstruction | None = None
        self._run_key: Any = None
        """What `_run` was set up for, apart from its strength."""
        self._volume: Volume | None = None
        """Where the run's images belong. Its own image is empty."""
        self._seconds = self._pass_seconds = 0.0

    def clear(self) -> None:
        ScanSession.__init__(self)

    @property
    def outcome(self) -> Outcome | None:
        return self._run.outcome._replace(notice=self._notice) if self._run else None

    def begin(self, request: ScanRequest, post: Post) -> bool:
        self.asked, self.progress = request, None
        scan, geometry = self._centered_scan(request, post)
        whole = request.whole or math.prod(scan.beam.shape) * scan.beam.columns <= _SMALL
        rows = scan.typical_slices(scan.beam.slices if whole else _PREVIEW_ROWS)
        whole = rows == slice(0, scan.beam.slices)
        settings = settings_for(scan, request.options)
        part = (scan if whole else scan.slices(rows.start, rows.stop)).with_padding()
        first = rows.start + whole * (scan.shape[0] - part.shape[0]) // 2  # a helix loses its ends
        self._volume = Volume(np.empty(0), first, whole, geometry, None)

        key = geometry.center, rows, settings.potential, settings.device
        run = self._run if key == self._run_key else None
        if run is None:
            if scan.beam.feed_per_radian:
                self._notice = scan.geometry_warning() or self._notice
            run = Reconstruction(part, settings)
        self._run, self._run_key = None, key
        if not run.started:
            post(self._volume._replace(image=_copy_of(run)))
        if settings.auto_fields:
            post("Choosing the strength…")
            settings = strength.choose(part, settings)
            post(Found({name: settings.for_channel(name, 0) for name in ("beta", "delta")}))
        run.use(settings)
        label = f"{settings.potential}, β {settings.beta:.3g}, axis {geometry.center:g}"
        post(Started(label, run.device))
        self._run, self._seconds, self._pass_seconds = run, 0.0, 0.0 if run.started else np.inf
        return True

    def step(self, post: Post, screen: Screen) -> bool:
        checkpoint()
        # A pass that is interrupted leaves the run unusable, so it is forgotten meanwhile.
        run, self._run, started = self._run, None, time.perf_counter()
        assert run and self._volume
        with interruptible(None) if self._pass_seconds < _SHORT_PASS else contextlib.nullcontext():
            run.step()
        self._run, self._pass_seconds = run, time.perf_counter() - started
        self._seconds += self._pass_seconds
        self.progress = run.fraction_done, self._seconds * (1 / run.fraction_done - 1)
        post(self._volume._replace(image=_copy_of(run), outcome=run.outcome, finished=run.finished))
        post(Point(run.passes, self._seconds, run.cost(), None, None))
        return run.finished

    def settle(self, post: Post) -> None:
        """Do nothing, since every pass is shown whole."""

    def _centered_scan(self, request: ScanRequest, post: Post) -> tuple[Scan, Scanner]:
        scan, geometry = self._scan_for(request)
        if geometry.center is not None:
            return scan, geometry
        post("Finding the axis…")
        try:
            center = find_center(scan)
        except ValueError as error:
            center, self._notice = scan.beam.center, str(error)
        post(Found({"center": center}))
        return self._scan_for(request._replace(center=center))

    def _scan_for(self, request: ScanRequest) -> tuple[Scan, Scanner]:
        if not request.same_scan(self._request):
            self._request = self._run = None
            frames, self._notice = as_frames(request.data), ""
            if request.weights is None:
                y, weights, self._notice = corrected(RawScan(frames))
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


def _copy_of(run: Reconstruction) -> np.ndarray:
    return np.array(checks.on_host(run.image()))
