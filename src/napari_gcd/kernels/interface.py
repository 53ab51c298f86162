"""The protocols that a device offers the solvers.

The packages `cpu` and `cuda` both implement `Kernels`. In formulas, J is the cost of a `Problem`, A
its blur or projector, C the differences between pairs of neighbours, and ' a transpose.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

import numpy as np

from napari_gcd.model.checks import Array
from napari_gcd.model.geometry import Rays
from napari_gcd.model.operator import Operator
from napari_gcd.model.potentials import Curve
from napari_gcd.model.problem import Problem
from napari_gcd.model.wiener import SpotTest, Triple, Variance, WienerPass


class Duals(Protocol):
    """The dual method's variables v, one for each pair of neighbours, in the device's own layout.

    The constructor takes ``(problem, momentum, anchor, floor, damping, earlier)``. If there is an
    `anchor` image, each weight below `floor` is topped up by a pull towards that image. The step on
    a single pair is divided by `damping`. v starts at 0, or takes over the arrays of the `Duals`
    `earlier`, which cannot be used afterwards. Only `gap` needs psi to be TV or Huber's.
    """

    @staticmethod
    def padding(shape: tuple[int, int, int]) -> float:
        """Return the memory that an image takes in this layout, relative to a plain array."""

    def sweep(self, momenta: Sequence[float]) -> None:
        """For each of `momenta`, update every pair once, and extrapolate v by that factor."""

    def restart(self) -> None:
        """Drop the momentum."""

    def move_anchor(self) -> None:
        """Move the anchor to the current image."""

    def image(self, out: Array) -> None:
        """Write to `out` the image that v implies."""

    def gap(self) -> float:
        """Return the duality gap between v and its image, for the problem without its anchor."""


class Projector(Operator, Protocol):
    """The matrix A of a CT scan, and its exact transpose. The constructor takes ``(beam, dtype)``.

    A voxel has a triangular footprint, as in Joseph's method. For a cone, `Beam.obliquity` is left
    out. Volumes have the beam's `volume_shape`, and projections its `shape`.
    """

    def backproject_filtered(self, rays: Array) -> Array:
        """Return the backprojection that inverts A, for `rays` that are already ramp-filtered."""

    def majorizer(self) -> Array:
        """Return A_g A_g' 1 for each view g, in the shape that `Rays.majorizer` describes."""

    def update_duals(self, x: Array, views: np.ndarray, rays: Rays, mu: float) -> None:
        """Update the dual variables of each of `views` in turn, and change `x` to match.

        This is the tomography step of the method of alternating dual updates (ADU).
        """


class Kernels(Protocol):
    """The operations that every device implements.

    Images are C-contiguous 3D arrays on the device, of the problem's float type.
    """

    xp: Any
    """NumPy or CuPy, for the few whole-array operations that are not worth a kernel."""

    Duals: Any
    """The device's class that implements `Duals`."""

    Projector: Any
    """The device's class that implements `Projector`."""

    # Memory

    def using(self, index: int) -> AbstractContextManager[Any]:
        """Return a context in which device `index` is current. Never hold it across a ``yield``."""

    def put(self, array: Array, dtype: np.dtype) -> Array:
        """Return `array` on the device, C-contiguous and of `dtype`. Copy it only if necessary."""

    def free_bytes(self) -> int: ...

    def release(self) -> None:
        """Give back to the system the memory that no array uses any more."""

    # Measures

    def cost(self, problem: Problem, x: Array, blurred: Array | None = None) -> float:
        """Return J(x), summed in float64. `blurred` is Ax, or None if A is the identity."""

    def gradient_gap(self, problem: Problem, x: Array) -> float:
        """Return an upper bound on J(x) - min J, for a smooth potential and a least-squares fit.

        The penalty lies above its tangent at `x`, and the sum of that tangent and the data fit can
        be minimised pixel by pixel.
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
        """Run one sweep on `x`, in place, for each of `relaxations`.

        A sweep updates every group, or only the one with the parities `group`. Each pixel takes up
        to `inner` steps. With a smooth potential, the last is multiplied by the sweep's relaxation.
        """

    # FAD, the fast ADMM for isotropic TV. `napari_gcd.solvers.fad` defines its symbols.

    def fad_stars(
        self, problem: Problem, radius: float, extrapolated: Array, v: Array, out: Array
    ) -> None:
        """Solve every star's subproblem for V = extrapolated + G'v; write the new v to `out`."""

    def fad_pixels(
        self, problem: Problem, gamma: float, v: Array, z: Array, extrapolated: Array
    ) -> None:
        """Update `z`, and set `extrapolated` to twice the new `z` minus the old."""

    # The refinement. `scale` multiplies the noise's variance at each pixel.

    def wiener_filter(self, y: Array, pilot: Array, scale: Array | None, spec: WienerPass) -> Array:
        """Return a new array: `y` after one pass of the Wiener filter. No pixel may be missing."""

    def add_back_residual(
        self, x: Array, fine: Array, coarse: Array, scale: Array | None, test: SpotTest
    ) -> None:
        """Overwrite `fine` with as much of the residual as should be added back to `x`.

        `fine` and `coarse` are the residual of `x`, blurred at two scales.
        """

    def peaks(self, x: Array, radii: Triple, scale: Array | None, test: SpotTest) -> Array:
        """Return a score from 0 to 1 for how clearly each pixel is a peak or a pit.

        A pixel is compared with those that are a radius away from it along each axis. An axis is
        left out if its radius is 0, and must otherwise be at least two radii long.
        """

    # A joint axis

    def variance_map(self, x: Array, variance: Variance) -> Array:
        """Return the noise's variance at each pixel's brightness, in the units of `variance`."""

    def mix_frames(self, matrix: np.ndarray, frames: Array, out: Array) -> None:
        """Add to out[k] the sum over t of matrix[k, t] frames[t]. `matrix` is on the host."""

    # Blur

    def separable(self, x: Array, taps: list[np.ndarray], reflect: bool) -> Array:
        """Return a new array: `x` correlated with each axis's centred `taps` (host arrays)."""

    def correlate(
        self, x: Array, taps: Array, start: tuple[int, ...], shape: tuple[int, ...], reflect: bool
    ) -> Array:
        """Return the array of `shape` with out[j] = sum_t taps[t] x[j + start + t].

        Beyond its borders, `x` is mirrored if `reflect` is set, and 0 otherwise.
        """

    def rfftn(self, x: Array, shape: Sequence[int]) -> Array:
        """Return the Fourier transform of the real `x`, padded with zeros to `shape`."""

    def irfftn(self, spectrum: Array, shape: Sequence[int]) -> Array:
        """Return the real array of `shape` whose `rfftn` is `spectrum`. T This overwrites it."""

    def multiplier(self, matrix: Any, dtype: np.dtype) -> Callable[[Array], Array]:
        """Return a function that multiplies an image, as a flat vector, by a SciPy CSR `matrix`."""

    # Vectors

    def combine(self, a: float, x: Array, b: float, y: Array) -> None:
        """Overwrite `y` with a x + b y."""

    def dot(self, x: Array, y: Array) -> float:
        """Return the inner product in float64, leaving out NaN."""

    def curvature(self, curve: Curve, t: Array) -> Array:
        """Return Huber's curvature at each `t`, capped at its value at delta if it is unbounded."""

    def normal_product(
        self, diagonal: Array, shifts: tuple[int, ...], pair_weights: Array, x: Array, out: Array
    ) -> None:
        """Write diagonal x + C' pair_weights C x to `out`.

        Pair j of direction k joins the flat pixels j and j + shifts[k]. A pair that does not exist
        has a weight of 0.
        """

    def extrapolate(self, x: Array, previous: Array, momentum: float) -> None:
        """Overwrite `previous` with x + momentum * (x - previous)."""
