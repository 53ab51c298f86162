"""What is chosen for the second stage, once for each channel. Exports record it."""

from typing import Any, NamedTuple, TypeVar

from napari_gcd.model import checks, deconvolution, joint, noise_model, passes, version2
from napari_gcd.model.deconvolution import Deconvolution
from napari_gcd.model.joint import Joint
from napari_gcd.model.noise_model import NoiseModel
from napari_gcd.model.passes import Gaussian, Pass, Wiener

_REMEDY = "Set refinement to None, or pass --refinement auto, to choose it anew."
_OPTIONAL = "joint", "deconvolution"  # the fields that are stored only if they are used
P = TypeVar("P", bound=Pass)


class Refinement(NamedTuple):
    """One channel's noise model, and the passes that turn its minimiser into the result."""

    noise: NoiseModel
    passes: tuple[Pass, ...]
    """The passes, whose weights sum to 1. At least one is a Wiener pass."""
    strength: float
    """The effective strength at which the passes take the noise to be as large as measured.

    Under a stronger penalty, the passes take the noise to be larger.
    """
    weighting: float
    """The value of w / kappa^2 at which the passes take the noise to be as large as measured."""
    mean_weight: float | None = None
    """The mean of the option `weights` over the whole image. None takes that of each part."""
    joint: Joint | None = None
    """The choices for the joint axis. If that is the channel axis, the first channel has them."""
    deconvolution: Deconvolution | None = None
    """The choices for undoing a blur, which follows the passes."""

    def passes_of(self, kind: type[P]) -> list[P]:
        return [pass_ for pass_ in self.passes if isinstance(pass_, kind)]

    @property
    def ndim(self) -> int:
        """The number of smoothed axes."""
        return len(self.passes_of(Wiener)[0].patch)

    def to_json(self) -> dict[str, Any]:
        noise = checks.to_json(self.noise)
        used = [name for name, value in noise.items() if value]
        fields = {name: value for name, value in self._asdict().items() if name not in _OPTIONAL}
        return fields | {
            "noise": {name: noise[name] for name in used},
            "passes": [passes.to_json(pass_) for pass_ in self.passes],
            **({"joint": self.joint.to_json()} if self.joint else {}),
            **({"deconvolution": self.deconvolution._asdict()} if self.deconvolution else {}),
        }


def checked(name: str, value: Any) -> tuple[Refinement, ...]:
    """Convert `value` to one refinement for each channel. Entries may be dictionaries from JSON."""
    try:
        return tuple(_check_refinement(item) for item in value)
    except (TypeError, ValueError, KeyError) as error:
        raise ValueError(f"{name} is not as an export records it ({error}). {_REMEDY}") from None


def check_fit(refinements: tuple[Refinement, ...], channels: int, ndim: int) -> None:
    """Raise ValueError unless `refinements` suit `channels` channels and `ndim` smoothed axes."""
    if len(refinements) != channels or any(refinement.ndim != ndim for refinement in refinements):
        raise ValueError(
            f"refinement was chosen for another kind of image than this, which has {channels} "
            f"channel(s) and {ndim} smoothed axes. {_REMEDY}"
        )


def _check_refinement(item: Any) -> Refinement:
    if not isinstance(item, Refinement):
        item = Refinement(**version2.upgrade(item) if version2.is_refinement(item) else item)
    refinement = item._replace(passes=tuple(map(passes.checked, item.passes)))
    if not refinement.passes_of(Wiener):
        raise ValueError("it has no Wiener pass")
    shapes = [pass_.patch for pass_ in refinement.passes_of(Wiener)]
    shapes += [pass_.widths for pass_ in refinement.passes_of(Gaussian)]
    if any(len(shape) != refinement.ndim for shape in shapes):
        raise ValueError("its passes have different numbers of axes")
    if abs(sum(pass_.weight for pass_ in refinement.passes) - 1) > 1e-6:
        raise ValueError("the weights of its passes must sum to 1")
    return refinement._replace(
        noise=noise_model.checked(refinement.noise, refinement.ndim),
        strength=checks.number("strength", refinement.strength, 0),
        weighting=checks.number("weighting", refinement.weighting, 0, above=True),
        mean_weight=refinement.mean_weight
        and checks.number("mean_weight", refinement.mean_weight, 0),
        joint=None if item.joint is None else joint.checked(item.joint, refinement.ndim),
        deconvolution=item.deconvolution and deconvolution.checked(item.deconvolution),
    )
