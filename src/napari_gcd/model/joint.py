"""What is chosen for a joint axis: how much its frames share, and in which basis.

A frame is one index along that axis: a time point, a colour or a bin. Exports record these choices.
"""

from typing import Any, NamedTuple

import numpy as np

from napari_gcd.model import checks, passes
from napari_gcd.model.noise_model import nested_tuples
from napari_gcd.model.passes import Wiener

WINDOW = 32
"""The frames in a window of a long series. Their mean has a thirty-second of the noise's variance,
which is less than the filters leave in what changes."""
MAX_WINDOW = 2 * WINDOW
"""A series of up to this many frames is one window."""
MAX_COMMON = 0.9
"""Frames that have more than this fraction of their noise in common have nothing to share."""
MAX_COLOURS = 4
"""Along a joint axis of up to this length, each frame is a channel with its own noise."""


class Weights(NamedTuple):
    """The weight of each candidate in the blend. They sum to 1."""

    alone: float = 1.0
    """Each frame alone, refined as if there were no joint axis."""
    change: float = 0.0
    """The still scene, plus each frame's change from it."""
    cosine: float = 0.0
    """The still scene, plus the change in a cosine basis along the joint axis."""
    principal: float = 0.0
    """The principal components along the joint axis."""


class Joint(NamedTuple):
    window: int
    """The number of frames that are filtered together."""
    weights: Weights = Weights()
    passes: tuple[Wiener, ...] = ()
    """The passes that filter each component across space. Their weights sum to 1."""
    still_passes: tuple[Wiener, ...] = ()
    """The passes that filter the window's mean. That mean takes what their weights lack of 1."""
    components: tuple[tuple[float, ...], ...] = ()
    """The leading principal components of the whitened frames. Cosines complete the basis."""
    covariance: tuple[tuple[float, ...], ...] = ()
    """The noise's covariance between colours, up to a factor. Empty if they are independent."""
    sigmas: tuple[float, ...] = ()
    """Each frame's sigma, up to a factor, if the series is one window."""
    factors: tuple[float, ...] = ()
    """Each frame's variance over that of the noise model, if the frames of one window differ."""
    pattern: float = 0.0
    """The fraction of the noise's variance that is the same in every frame."""
    flicker: bool = False
    """Whether the scene's brightness is fitted in each frame."""
    noisy_pixels: bool = False
    """Whether each pixel's own variance is measured, and the noisiest pixels count for less."""

    @property
    def shares(self) -> bool:
        """Whether a frame's result depends on other frames."""
        return self.weights.alone < 1

    @property
    def mostly_shares(self) -> bool:
        """Whether the frames alone weigh less than the rest. Spots are then recovered jointly."""
        return self.weights.alone < 1 / 2

    def to_json(self) -> dict[str, Any]:
        fields = checks.to_json(self)
        for name in ("passes", "still_passes"):
            fields[name] = [passes.to_json(pass_) for pass_ in getattr(self, name)]
        return {name: value for name, value in fields.items() if value}


def checked(item: Any, ndim: int) -> Joint:
    """Convert `item`, which may be a dictionary from JSON, to choices for `ndim` smoothed axes."""
    raw = item if isinstance(item, Joint) else Joint(**item)
    weights = raw.weights if isinstance(raw.weights, Weights) else Weights(**raw.weights)
    window = checks.integer("window", raw.window, 1)
    joint = Joint(
        window,
        Weights(*checks.numbers("A weight", weights, 0)),
        _check_passes(raw.passes, ndim),
        _check_passes(raw.still_passes, ndim),
        _check_rows("components", raw.components, window),
        _check_rows("covariance", raw.covariance, window),
        checks.numbers("sigmas", raw.sigmas, 0),
        checks.numbers("factors", raw.factors, 0),
        checks.number("pattern", raw.pattern, 0, MAX_COMMON),
        checks.flag("flicker", raw.flicker),
        checks.flag("noisy_pixels", raw.noisy_pixels),
    )
    if window > MAX_WINDOW:
        raise ValueError(f"a window has at most {MAX_WINDOW} frames")
    totals = [sum(joint.weights), *[sum(step.weight for step in joint.passes)] * joint.shares]
    if not np.allclose(totals, 1) or sum(step.weight for step in joint.still_passes) > 1 + 1e-6:
        raise ValueError("the weights along the joint axis must sum to 1")
    if any(len(row) not in (0, window) or not all(row) for row in (joint.sigmas, joint.factors)):
        raise ValueError("sigmas and factors must be positive, with one for each frame of a window")
    if joint.covariance and (
        len(joint.covariance) != window or np.linalg.eigvalsh(joint.covariance).min() <= 0
    ):
        raise ValueError("covariance must be positive definite")
    return joint


def _check_passes(items: Any, ndim: int) -> tuple[Wiener, ...]:
    checked_passes = tuple(map(passes.checked, items))
    wieners = tuple(p for p in checked_passes if isinstance(p, Wiener) and len(p.patch) == ndim)
    if wieners != checked_passes:
        raise ValueError(f"the joint passes must be Wiener passes with {ndim} axes")
    return wieners


def _check_rows(name: str, rows: Any, window: int) -> tuple[tuple[float, ...], ...]:
    matrix = np.array(rows, float)
    if matrix.size and not (
        matrix.ndim == 2 and len(matrix) <= matrix.shape[1] == window and np.isfinite(matrix).all()
    ):
        raise ValueError(f"{name} must have rows of numbers, with one for each frame of the window")
    return nested_tuples(matrix)
