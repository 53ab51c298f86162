"""The potentials psi and the data fits phi, by name.

Both are even, convex curves of one variable, so the kernels know them as one family: `Curve`.
A new curve has its kind and its row here, and its formulas in ``kernels/cpu/curves.py`` and
``kernels/cuda/curves.cu``. The help, the command and the dock list the curves from here.

qGG is the q-generalised Gaussian: quadratic well below delta, and a power q well above it.
"""

import enum
from typing import NamedTuple


class Kind(enum.IntEnum):
    """The formula of a curve. The CPU's kernels are compiled for the one in use."""

    QUADRATIC, HUBER, FAIR, HYPERBOLA, QGG, ABSOLUTE, POWER = range(7)


QUADRATIC, HUBER, FAIR, HYPERBOLA, QGG, ABSOLUTE, POWER = Kind
PAIR_STEPS = 3
"""The number of steps towards a pair's dual variable, if the potential gives it no closed form."""


class Curve(NamedTuple):
    """One curve with its parameters, as the kernels take it."""

    kind: Kind
    delta: float = 1.0
    power: float = 2.0


class Potential(NamedTuple):
    """What the rest of the package needs to know about a named curve."""

    kind: Kind
    label: str
    smooth: bool = True
    """Whether Huber's curvature psi'(t) / t is bounded."""
    steep: bool = False
    """Whether the slope grows without bound."""
    has_power: bool = False
    isotropic: bool = False
    """Whether the curve acts on the norm of a pixel's forward differences, not on each one."""

    @property
    def has_delta(self) -> bool:
        return self.smooth and self.kind != QUADRATIC


POTENTIALS = {
    "huber": Potential(HUBER, "Huber"),
    "fair": Potential(FAIR, "Fair"),
    "hyperbola": Potential(HYPERBOLA, "Hyperbola"),
    "qgg": Potential(QGG, "qGG (for CT)", steep=True, has_power=True),
    "quadratic": Potential(QUADRATIC, "Quadratic (blurs edges)", steep=True),
    "tv": Potential(ABSOLUTE, "Total variation", smooth=False),
    "tv-iso": Potential(ABSOLUTE, "Total variation, isotropic", smooth=False, isotropic=True),
    "lq-iso": Potential(POWER, "Power q, isotropic", smooth=False, has_power=True, isotropic=True),
}

DATA_FITS = {
    "l2": Potential(QUADRATIC, "Least squares"),
    "huber": Potential(HUBER, "Huber"),
    "l1": Potential(ABSOLUTE, "Absolute value", smooth=False),
    "lp": Potential(POWER, "Power p", smooth=False, has_power=True),
}
