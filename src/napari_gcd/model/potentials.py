"""The potentials psi and the data fits phi, by name.

Both are even, convex curves of one variable, so the kernels know them as one family: `Curve`.
The formulas live in ``kernels/cpu/curves.py`` and ``kernels/cuda/curves.cu``.
"""

from typing import NamedTuple

QUADRATIC, HUBER, FAIR, HYPERBOLA, QGG, ABSOLUTE, POWER = range(7)


class Curve(NamedTuple):
    """One curve with its parameters, as the kernels take it."""

    kind: int
    delta: float = 1.0
    power: float = 2.0


class Potential(NamedTuple):
    """What the rest of the package needs to know about a named curve."""

    kind: int
    label: str
    isotropic: bool = False
    """The curve acts on the norm of a pixel's forward differences, not on each difference."""

    @property
    def smooth(self) -> bool:
        """Whether Huber's curvature psi'(t) / t is bounded."""
        return self.kind not in (ABSOLUTE, POWER)

    @property
    def has_delta(self) -> bool:
        return self.smooth and self.kind != QUADRATIC

    @property
    def has_power(self) -> bool:
        return self.kind in (QGG, POWER)


POTENTIALS = {
    "huber": Potential(HUBER, "Huber"),
    "fair": Potential(FAIR, "Fair"),
    "hyperbola": Potential(HYPERBOLA, "Hyperbola"),
    "qgg": Potential(QGG, "qGG (for CT)"),
    "quadratic": Potential(QUADRATIC, "Quadratic (blurs edges)"),
    "tv": Potential(ABSOLUTE, "Total variation"),
    "tv-iso": Potential(ABSOLUTE, "Total variation, isotropic", isotropic=True),
    "lq-iso": Potential(POWER, "Power q, isotropic", isotropic=True),
}

DATA_FITS = {
    "l2": Potential(QUADRATIC, "Least squares"),
    "huber": Potential(HUBER, "Huber"),
    "l1": Potential(ABSOLUTE, "Absolute value"),
    "lp": Potential(POWER, "Power p"),
}
