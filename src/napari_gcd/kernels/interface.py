"""What a device offers the solvers. The packages `cpu` and `cuda` both are `Kernels`."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

import numpy as np

from napari_gcd.model.checks import Array
from napari_gcd.model.geometry import Rays
from napari_gcd.model.operator import Operator
from napari_gcd.model.potentials import Curve
from napari_gcd.model.problem import Problem
from napari_gcd.model.wiener import SpotTest, Triple, WienerPass


class Duals(Protocol):
    """The variables of the dual method, v, one for each pair, in a layout of the device's choosing.

    It is built from ``(problem, momentum, anchor, floor, damping, earlier)``. If there is an
    `anchor` image, each weight below `floor` is topped up by a pull towards it. v starts as that of
    `earlier`, which is used up, or else at 0.
    The step on a single pair is divided by `damping`. Only `gap` needs psi to be TV or Huber's.
    """

    @staticmethod
    def padding(shape: tuple[int, int, int]) -> float:
        """The memory that an image takes in this layout, relative to a plain one."""

    def sweep(self, momenta: Sequence[float]) -> None:
        """For each of `momenta`, update every pair once, and carry v on by that factor."""

    def restart(self) -> None:
        """Drop the momentum."""

    def move_anchor(self) -> None:
        """Move the anchor to the current image."""

    def image(self, out: Array) -> None:
        """Write to `out` the image that v implies."""

    def gap(self) -> float:
        """The duality gap between that image and v, for the problem without its anchor."""


class Projector(Operator, Protocol):
    """The matrix A of a scan, and its exact transpose. It is built from ``(beam, dtype)``.

    A voxel casts a triangular shadow, as in Joseph's method. For a cone, `Beam.obliquity` is left
    out. Volumes have the beam's `volume_shape`, and projections its `shape`.
    """

    def backproject_filtered(self, rays: Array) -> Array:
        """Return the backprojection that inverts A, for `rays` that are already ramp-filtered."""

    def majorizer(self) -> Array:
        """See `Rays.majorizer`."""

    def update_duals(self, x: Array, views: np.ndarray, rays: Rays, mu: float) -> None:
        """ADU's update of the dual variables of each of `views` in turn, and with it of `x`."""


class Kernels(Protocol):
    """Images are C-contiguous 3D arrays on the device, of the problem's float type."""

    xp: Any
    """NumPy or CuPy, for the few whole-array operations that are not worth a kernel."""

    Duals: Any
    """The device's class of `Duals`."""

    Projector: Any
    """And its class of `Projector`."""

    # Memory

    def using(self, index: int) -> AbstractContextManager[Any]:
        """Make a device the current one. Never hold this across a ``yield``."""

    def put(self, array: Array, dtype: np.dtype) -> Array:
        """`array` on the device, C-contiguous. It is not copied if it already is all that."""

    def free_bytes(self) -> int: ...

    def release(self) -> None:
        """Give back to the system the memory that no array uses any more."""

    # Measures

    def cost(self, problem: Problem, x: Array, blurred: Array | None = None) -> float:
        """J(x), summed in float64, given Ax as `blurred` unless A is the identity."""

    def gradient_gap(self, problem: Problem, x: Array) -> float:
        """An upper bound on J(x) - min J for a smooth potential and the least-squares fit.

        The penalty lies above its tangent at `x`, and the sum of that tangent and the data fit
        can be minimised pixel by pixel.
        """

    # Group coordinate descent

    def gcd_sweeps(
        self,
        problem: Problem,
        x: Array,
        inner: int,
        relaxations: Sequence[float],
        group: tuple[int, ...] | None = None,
    ) -> None:
        """For each of `relaxations`, update in place every group of `x`, or only the one with the
        parities `group`. With a smooth potential, each pixel's last step is that much longer."""

    # FAD

    def fad_stars(
        self, problem: Problem, radius: float, extrapolated: Array, v: Array, out: Array
    ) -> None:
        """Solve every star's subproblem for V = lead + G'v, and write the new v to `out`."""

    def fad_pixels(
        self, problem: Problem, gamma: float, v: Array, z: Array, extrapolated: Array
    ) -> None:
        """Update `z`, and set `extrapolated` to twice the new minus the old."""

    # The second stage. `scale` multiplies the noise's variance at each pixel.

    def wiener_filter(self, y: Array, pilot: Array, scale: Array | None, spec: WienerPass) -> Array:
        """A new array: `y` after one pass of the Wiener filter. No pixel may be missing."""

    def add_back_residual(
        self, x: Array, fine: Array, coarse: Array, scale: Array | None, test: SpotTest
    ) -> None:
        """Overwrite `fine` with what to add to `x`, of whose residual it and `coarse` are blurs."""

    def peaks(self, x: Array, radii: Triple, scale: Array | None, test: SpotTest) -> Array:
        """How clearly each pixel is above, or below, all those a radius from it along the axes,
        from 0 to 1. An axis is left out if its radius is 0, and must else be two radii long."""

    # Blur

    def separable(self, x: Array, taps: list[np.ndarray], reflect: bool) -> Array:
        """A new array: x correlated with the centred `taps` of each axis, which are on the host."""

    def correlate(
        self, x: Array, taps: Array, start: tuple[int, ...], shape: tuple[int, ...], reflect: bool
    ) -> Array:
        """out[j] = sum_t taps[t] x[j + start + t], where x goes on reflected, or else as 0."""

    def rfftn(self, x: Array, shape: Sequence[int]) -> Array:
        """Return the Fourier transform of the real `x`, padded with zeros to `shape`."""

    def irfftn(self, spectrum: Array, shape: Sequence[int]) -> Array:
        """Return the real array of `shape` whose `rfftn` is `spectrum`."""

    def multiplier(self, matrix: Any, dtype: np.dtype) -> Callable[[Array], Array]:
        """The function that multiplies a flattened image by a SciPy CSR matrix."""

    # Vectors

    def combine(self, a: float, x: Array, b: float, y: Array) -> None:
        """Overwrite `y` with a x + b y."""

    def dot(self, x: Array, y: Array) -> float:
        """The inner product in float64, leaving out NaN."""

    def curvature(self, curve: Curve, t: Array) -> Array:
        """Huber's curvature at each of `t`. If it is unbounded, it is capped at `curve.delta`."""

    def normal_product(
        self, diagonal: Array, shifts: tuple[int, ...], pair_weights: Array, x: Array, out: Array
    ) -> None:
        """out = diagonal x + C' pair_weights C x, where pair j of direction k joins the flat pixels
        j and j + shifts[k]. A pair that does not exist has a weight of 0."""

    def extrapolate(self, x: Array, previous: Array, momentum: float) -> None:
        """Overwrite `previous` with x + momentum * (x - previous)."""
