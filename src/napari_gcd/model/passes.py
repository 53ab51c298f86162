"""The kinds of pass that make up a refinement. In JSON, the key "kind" tells them apart.

The result is the sum of the passes' images, each times its `weight`. Axes are the smoothed ones,
in the image's order.
"""

import dataclasses
import math
from typing import Any, ClassVar, get_args

from napari_gcd.model import checks
from napari_gcd.model.wiener import MAX_PATCH_PIXELS, MAX_PATCH_SIDE


@dataclasses.dataclass(frozen=True)
class Minimiser:
    """The minimiser of the cost, as it is."""

    kind: ClassVar[str] = "minimiser"
    weight: float

    def checked(self) -> "Minimiser":
        return Minimiser(checks.number("weight", self.weight, 0))


@dataclasses.dataclass(frozen=True)
class Wiener:
    """A Wiener filter on patches of the noisy image. `refine.wiener` has its equations.

    Its pilot is the Wiener pass before it, or else the minimiser.
    """

    kind: ClassVar[str] = "wiener"
    weight: float
    patch: tuple[int, ...]
    """The shape of a patch."""
    gain: float
    epsilon: float

    def checked(self) -> "Wiener":
        patch = tuple(checks.integer("A side", side, 1) for side in self.patch)
        if (
            not patch
            or any(MAX_PATCH_SIDE % n for n in patch)
            or math.prod(patch) > MAX_PATCH_PIXELS
        ):
            raise ValueError(f"a patch must be small, with sides that divide {MAX_PATCH_SIDE}")
        return Wiener(
            checks.number("weight", self.weight, 0),
            patch,
            checks.number("gain", self.gain, 0),
            checks.number("epsilon", self.epsilon, 0),
        )


@dataclasses.dataclass(frozen=True)
class Gaussian:
    """A Gaussian filter of the noisy image."""

    kind: ClassVar[str] = "gaussian"
    weight: float
    widths: tuple[float, ...]
    """Standard deviations in pixels."""

    def checked(self) -> "Gaussian":
        widths = checks.numbers("A width", self.widths, 0, MAX_PATCH_SIDE)
        return Gaussian(checks.number("weight", self.weight, 0), widths)


@dataclasses.dataclass(frozen=True)
class Spots:
    """Adds back the spots that the sum of the other passes has lost."""

    kind: ClassVar[str] = "spots"
    weight: ClassVar[float] = 0.0
    sums: bool
    """Whether spots also get back the light that the filters spread around them."""

    def checked(self) -> "Spots":
        return Spots(checks.flag("sums", self.sums))


Pass = Minimiser | Wiener | Gaussian | Spots
_BY_KIND: dict[str, type[Pass]] = {cls.kind: cls for cls in get_args(Pass)}


def checked(item: Any) -> Pass:
    """Convert `item`, which may be a dictionary from JSON, to a valid pass."""
    if not isinstance(item, Pass):
        fields = dict(item)
        item = _BY_KIND[checks.choice("kind", fields.pop("kind"), _BY_KIND)](**fields)
    return item.checked()


def to_json(pass_: Pass) -> dict[str, Any]:
    fields = {k: list(v) if isinstance(v, tuple) else v for k, v in vars(pass_).items()}
    return {"kind": pass_.kind} | fields
