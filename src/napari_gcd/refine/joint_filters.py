"""The filters on one window of frames along a joint axis.

Noise is independent from frame to frame, so it spreads evenly over any basis along the axis, while
the scene gathers in a few components. Each component is an image, which the Wiener passes filter
across space. Their pilot is the same combination of the frames' minimisers.
"""

import functools

from napari_gcd.model.checks import Array
from napari_gcd.model.joint import Joint
from napari_gcd.refine import set_aside
from napari_gcd.refine.bases import Bases, Basis
from napari_gcd.refine.space import Space

_MIN_BATCH, _BATCH_PIXELS = 8, 2**20
"""Components are filtered in batches, to hold less memory. Each batch reads all the frames, so it
has at least this many components, or this many pixels."""
_VARIANCE_WIDTH = 1.0
"""The width of the Gaussian that averages the variance, which a patch takes from its centre."""


class JointFilters:
    """The candidates for one window of at least two frames.

    `y`, its `pilot` and the noise's `variance` are stacks with no missing pixel, in a unit that is
    near the noise's sigma. The first two are overwritten.
    """

    def __init__(
        self, y: Array, pilot: Array, variance: Array, joint: Joint, bases: Bases, space: Space
    ) -> None:
        self._joint, self._bases, self._space = joint, bases, space
        if joint.noisy_pixels:
            set_aside.quieten_noisy_pixels(y, space)
        self._flicker = set_aside.flicker(y, variance, space) if joint.flicker else None
        if self._flicker is not None:
            y -= self._flicker
            pilot -= self._flicker
        self._spots = set_aside.brief_spots(y, pilot, variance, space)
        for t, mask, background, _ in self._spots:
            for stack in (y, pilot):
                stack[t : t + 1] += mask * (background - stack[t : t + 1])
        self.mean, self._pilot_mean = space.mean(y), space.mean(pilot)
        self._y, self._pilot, self._variance = y, pilot, space.blur(variance, _VARIANCE_WIDTH)

    @functools.cached_property
    def still(self) -> Array:
        """The filtered mean of the frames, as a stack of one."""
        variance = self._space.mix(self._bases.still.variances, self._variance)
        space = self._space.for_mean_of(len(self._y))
        return space.wiener(self.mean, self._pilot_mean, variance, self._joint.still_passes)

    def add(self, candidate: str, weight: float, total: Array) -> None:
        """Add `weight` times the `candidate`, which is the name of a field of `Weights`."""
        space, basis = self._space, getattr(self._bases, candidate)
        if candidate == "principal":
            self._add_filtered(basis, weight, total, None)
        else:
            # Dividing the change by its sigma makes its noise even within a patch.
            sigma = space.kernels.xp.sqrt(space.mean(self._variance))
            self._add_filtered(basis, weight, total, sigma)
            total += weight * self.still

    def recover_spots(self, total: Array) -> None:
        """Give back to the spots in `total`, a blend of candidates, the light that they have lost.

        A still spot is judged in the mean frame, where the light that comes back has little noise.
        """
        space, still = self._space, self._space.mean(total)
        total -= still
        space.recover_spots(total, self._y - self.mean, self._variance)
        space.for_mean_of(len(total)).recover_spots(
            still, self.mean, space.mix(self._bases.still.variances, self._variance)
        )
        total += still

    def put_back(self, total: Array) -> None:
        """Put what was set aside back into `total`, a blend of candidates."""
        for t, mask, _, own in self._spots:
            total[t : t + 1] += mask * (own - total[t : t + 1])
        if self._flicker is not None:
            total += self._flicker

    def _add_filtered(self, basis: Basis, weight: float, total: Array, sigma: Array | None) -> None:
        space = self._space
        step = max(_MIN_BATCH, _BATCH_PIXELS // self.mean.size)
        for first in range(0, len(basis.analysis), step):
            batch = slice(first, first + step)
            y, pilot = (space.mix(basis.analysis[batch], x) for x in (self._y, self._pilot))
            variance = space.mix(basis.variances[batch], self._variance)
            if sigma is not None:
                y /= sigma
                pilot /= sigma
                variance /= sigma * sigma
            filtered = space.wiener(y, pilot, variance, self._joint.passes)
            if sigma is not None:
                filtered *= sigma
            space.kernels.mix_frames(weight * basis.synthesis[:, batch], filtered, total)
