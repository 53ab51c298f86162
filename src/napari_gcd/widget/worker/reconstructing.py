"""The session of the reconstruction widget, with its requests and its events."""

import contextlib
import math
import time
from typing import Any, NamedTuple

import numpy as np

from napari_gcd.files.scans import RawScan, as_frames, parse_angles
from napari_gcd.kernels.devices import Device
from napari_gcd.model import checks
from napari_gcd.model.checks import Array
from napari_gcd.model.geometry import Scanner
from napari_gcd.model.interruption import checkpoint, interruptible
from napari_gcd.model.outcome import Outcome
from napari_gcd.reconstruction import helix, strength
from napari_gcd.reconstruction.api import settings_for
from napari_gcd.reconstruction.center import find_center
from napari_gcd.reconstruction.raw_scan import to_line_integrals
from napari_gcd.reconstruction.run import Reconstruction
from napari_gcd.reconstruction.scan import Scan
from napari_gcd.widget.worker.requests import Point
from napari_gcd.widget.worker.session import Post, Screen

_PREVIEW_ROWS = 8  # the number of slices in the preview of a large scan
_MAX_WHOLE_VOXEL_VIEWS = (
    2**27
)  # voxels times views, up to which a scan is always reconstructed whole
# A pass shorter than this is never interrupted, so that the next request can continue from it.
_SHORT_PASS_SECONDS = 0.3


class ScanRequest(NamedTuple):
    """What the reconstruction widget asks the worker to reconstruct."""

    data: Array
    weights: Array | None
    angles: np.ndarray | str
    """The angles in radians, or the text that the user typed."""
    kind: type
    lengths: tuple[float, ...]
    """The two distances and the pixel size of the geometry class `kind`, then any helical pitch."""
    center: float | None
    options: dict[str, Any]
    whole: bool
    """Whether to reconstruct every slice, even of a scan large enough to be previewed."""

    def same_scan(self, other: "ScanRequest | None") -> bool:
        """Say whether `other` has the same data and geometry, apart from the rotation axis."""
        return (
            other is not None
            and self.data is other.data
            and np.array_equal(self.angles, other.angles)
            and (self.kind, self.lengths) == (other.kind, other.lengths)
        )


class ValuesFound(NamedTuple):
    """An event: automatic values have been found, for "center" or for "beta" and "delta"."""

    values: dict[str, float]


class Volume(NamedTuple):
    """An event: a new image of the volume, or of the previewed slices from `first_slice` on."""

    image: np.ndarray
    first_slice: int
    whole: bool
    geometry: Scanner
    outcome: Outcome | None
    """None for the filtered backprojection."""
    finished: bool = False


class Started(NamedTuple):
    """An event: the iterations begin. `label` is the run's entry in the plot's legend."""

    label: str
    device: Device


class ScanSession:
    """The `Session` for reconstruction. It continues the last run if only the strength changed.

    It posts `ValuesFound`, `Volume`, `Started` and `Point`, and strings for the status line.
    """

    def __init__(self) -> None:
        self.active_request: ScanRequest | None = None
        self.progress: tuple[float, float] | None = None
        self._notice = ""
        self._request: ScanRequest | None = None
        self._measurements: tuple[Any, ...] = ()
        """The line integrals, the weights and the angles of `_request`."""
        self._run: Reconstruction | None = None
        self._run_key: Any = None
        """The values that `_run` was set up for, apart from its strength."""
        self._volume_template: Volume | None = None
        """The template for the run's `Volume` events. Its image is empty."""
        self._seconds = self._pass_seconds = 0.0

    def clear(self) -> None:
        ScanSession.__init__(self)

    @property
    def outcome(self) -> Outcome | None:
        return self._run.outcome._replace(notice=self._notice) if self._run else None

    def begin(self, request: ScanRequest, post: Post) -> bool:
        self.active_request, self.progress = request, None
        scan, geometry = self._centered_scan(request, post)
        whole = (
            request.whole
            or math.prod(scan.beam.shape) * scan.beam.columns <= _MAX_WHOLE_VOXEL_VIEWS
        )
        rows = scan.typical_slices(scan.beam.slices if whole else _PREVIEW_ROWS)
        whole = rows == slice(0, scan.beam.slices)
        settings = settings_for(scan, request.options)
        selected_scan = (scan if whole else scan.slices(rows.start, rows.stop)).with_padding()
        # A helical volume loses slices at both ends, which shifts its first slice.
        first_slice = rows.start + whole * (scan.shape[0] - selected_scan.shape[0]) // 2
        self._volume_template = Volume(np.empty(0), first_slice, whole, geometry, None)

        key = geometry.center, rows, settings.potential, settings.device
        run = self._run if key == self._run_key else None
        if run is None:
            if scan.beam.feed_per_radian:
                self._notice = scan.geometry_warning() or self._notice
            run = Reconstruction(selected_scan, settings)
        self._run, self._run_key = None, key
        if not run.started:
            post(self._volume_template._replace(image=_copy_image(run)))
        if settings.auto_fields:
            post("Choosing the strength…")
            settings = strength.choose(selected_scan, settings)
            post(ValuesFound({name: settings.for_channel(name, 0) for name in ("beta", "delta")}))
        run.use(settings)
        label = f"{settings.potential}, β {settings.beta:.3g}, axis {geometry.center:g}"
        post(Started(label, run.device))
        self._run, self._seconds, self._pass_seconds = run, 0.0, 0.0 if run.started else np.inf
        return True

    def step(self, post: Post, screen: Screen) -> bool:
        checkpoint()
        # An interrupted pass leaves the run unusable, so `_run` is None until the pass has ended.
        run, self._run, started = self._run, None, time.perf_counter()
        assert run and self._volume_template
        with (
            interruptible(None)
            if self._pass_seconds < _SHORT_PASS_SECONDS
            else contextlib.nullcontext()
        ):
            run.step()
        self._run, self._pass_seconds = run, time.perf_counter() - started
        self._seconds += self._pass_seconds
        self.progress = run.fraction_done, self._seconds * (1 / run.fraction_done - 1)
        post(
            self._volume_template._replace(
                image=_copy_image(run), outcome=run.outcome, finished=run.finished
            )
        )
        post(Point(run.passes, self._seconds, run.cost(), None, None))
        return run.finished

    def post_iterate(self, post: Post) -> None:
        """Do nothing, since `step` posts the whole image after every pass."""

    def _centered_scan(self, request: ScanRequest, post: Post) -> tuple[Scan, Scanner]:
        """Return the scan and its geometry, finding the rotation axis if `request` gives none."""
        scan, geometry = self._scan_for(request)
        if geometry.center is not None:
            return scan, geometry
        post("Finding the axis…")
        try:
            center = find_center(scan)
        except ValueError as error:
            center, self._notice = scan.beam.center, str(error)
        post(ValuesFound({"center": center}))
        return self._scan_for(request._replace(center=center))

    def _scan_for(self, request: ScanRequest) -> tuple[Scan, Scanner]:
        """Return the scan and its geometry, correcting the raw data only if the scan is new."""
        if not request.same_scan(self._request):
            self._request = self._run = None
            frames, self._notice = as_frames(request.data), ""
            if request.weights is None:
                y, weights, self._notice = to_line_integrals(RawScan(frames))
            else:
                y, weights = frames, as_frames(request.weights)
            if len(request.data.shape) == 2:
                y, weights = y[:, 0], None if weights is None else weights[:, 0]
            angles = request.angles
            angles = parse_angles(angles, len(y)) if isinstance(angles, str) else angles
            self._request, self._measurements = request, (y, weights, angles)
        y, weights, angles = self._measurements
        lengths, helical = request.lengths[:3], request.lengths[3:]
        if helical:
            geometry = request.kind(
                helix.unwrap_angles(angles), *lengths, request.center, None, *helical
            )
        else:
            geometry = request.kind(angles, *lengths, request.center)
        return Scan.of(y, geometry, weights), geometry


def _copy_image(run: Reconstruction) -> np.ndarray:
    return np.array(checks.on_host(run.image()))
