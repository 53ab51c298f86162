"""What is chosen for the second stage, once for each channel. Exports record it."""

from typing import Any, NamedTuple, TypeVar

from napari_gcd.model import checks, noise_model, passes, version2
from napari_gcd.model.noise_model import NoiseModel
from napari_gcd.model.passes import Gaussian, Pass, Wiener

_REMEDY = "Set refinement to None, or pass --refinement auto, to choose it anew."
P = TypeVar("P", bound=Pass)


class Refinement(NamedTuple):
    noise: NoiseModel
    passes: tuple[Pass, ...]
    """Their weights sum to 1. At least one is a Wiener pass."""
    strength: float
    """The effective strength at which the passes take the noise to be as large as it was measured.
    Under a stronger penalty they take it to be larger."""
    weighting: float
    """The same for w / kappa^2."""
    mean_weight: float | None = None
    """The mean of the option `weights` over the whole image. None takes that of each part."""

    def passes_of(self, kind: type[P]) -> list[P]:
        return [each for each in self.passes if isinstance(each, kind)]

    @property
    def ndim(self) -> int:
        """The number of smoothed axes."""
        return len(self.passes_of(Wiener)[0].patch)

    def to_json(self) -> dict[str, Any]:
        noise = checks.to_json(self.noise)
        used = [name for name, value in noise.items() if value]
        return self._asdict() | {
            "noise": {name: noise[name] for name in used},
            "passes": [passes.to_json(each) for each in self.passes],
        }


def checked(name: str, value: Any) -> tuple[Refinement, ...]:
    """Convert `value` to one refinement for each channel. Entries may be dictionaries from JSON."""
    try:
        return tuple(_checked_one(item) for item in value)
    except (TypeError, ValueError, KeyError) as error:
        raise ValueError(f"{name} is not as an export records it ({error}). {_REMEDY}") from None


def check_fit(refinements: tuple[Refinement, ...], channels: int, ndim: int) -> None:
    if len(refinements) != channels or any(each.ndim != ndim for each in refinements):
        raise ValueError(
            f"refinement was chosen for another kind of image than this, which has {channels} "
            f"channel(s) and {ndim} smoothed axes. {_REMEDY}"
        )


def _checked_one(item: Any) -> Refinement:
    if not isinstance(item, Refinement):
        item = Refinement(**version2.upgrade(item) if version2.is_refinement(item) else item)
    found = item._replace(passes=tuple(map(passes.checked, item.passes)))
    if not found.passes_of(Wiener):
        raise ValueError("it has no Wiener pass")
    shapes = [each.patch for each in found.passes_of(Wiener)]
    shapes += [each.widths for each in found.passes_of(Gaussian)]
    if any(len(shape) != found.ndim for shape in shapes):
        raise ValueError("its passes have different numbers of axes")
    if abs(sum(each.weight for each in found.passes) - 1) > 1e-6:
        raise ValueError("the weights of its passes must sum to 1")
    return found._replace(
        noise=noise_model.checked(found.noise, found.ndim),
        strength=checks.number("strength", found.strength, 0),
        weighting=checks.number("weighting", found.weighting, 0, above=True),
        mean_weight=found.mean_weight and checks.number("mean_weight", found.mean_weight, 0),
    )
