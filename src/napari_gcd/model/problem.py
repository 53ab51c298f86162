"""One minimisation, as solvers and kernels see it."""

import dataclasses

from napari_gcd.model.checks import Array
from napari_gcd.model.deconvolution import Deconvolution
from napari_gcd.model.neighbourhoods import Stencil
from napari_gcd.model.operator import Blur
from napari_gcd.model.potentials import Curve


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """J(x) = sum w phi(Ax - y) + 2 beta sum kappa psi(Cx), within `bounds`.

    A is the blur, and C takes the differences of neighbours.
    The arrays are C-contiguous, on one device, and share a 3D shape and a float type.
    A pixel is missing where `y` is not finite; iterates hold NaN there.
    """

    y: Array
    weights: Array | None
    kappa: Array | None
    blur: Blur | None
    stencil: Stencil
    isotropic: bool
    beta: float
    psi: Curve
    phi: Curve
    bounds: tuple[float, float]
    data_range: tuple[float, float]
    """The range of the data, clipped to `bounds`. Without blur, a minimiser lies within it."""
    bounds_active: bool
    """Whether `bounds` can make a difference."""
    pixel_count: int
    """The number of pixels that are not missing."""
    sigma: float
    """A quick estimate of the noise's standard deviation. Fine texture inflates it."""
    tol_sigma: float
    """`sigma`, lowered where there is fine texture. It scales the tolerance."""
    mean_weight: float
    """The mean of the positive weights."""
    min_weight: float
    """The smallest positive weight, but no less than a twentieth of `mean_weight`."""
    deconvolution: Deconvolution | None = None
    """If this is set, `y` is to be deconvolved, and `blur` starts from beyond its edges."""

    @property
    def has_all_pixels(self) -> bool:
        """Whether no pixel is missing."""
        return bool(self.pixel_count == self.y.size)

    def replace(self, **changes: object) -> "Problem":
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]
