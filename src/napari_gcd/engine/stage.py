"""The interface between the engine and a stage, which is one step of a denoising job.

The planner, the tiles and the dock's preview know no particular stage. They only call the methods
of `Stage`.
"""

import abc
import math
from collections.abc import Iterator
from typing import NamedTuple, Protocol

from napari_gcd.kernels.interface import Kernels
from napari_gcd.model.axes import Role
from napari_gcd.model.checks import Array
from napari_gcd.model.evidence import PixelCounts
from napari_gcd.model.job import Job
from napari_gcd.model.layout import Part
from napari_gcd.model.problem import Problem

Halo = dict[int, float]
"""For each axis of the image, how many pixels around a region bear on that region's result."""


class Solved(NamedTuple):
    """One part's problem, and its image after the stages so far."""

    problem: Problem
    x: Array


class StageRun(Protocol):
    """A stage at work on one group of parts, which it gets one after another."""

    @property
    def pixel_counts(self) -> list[PixelCounts]: ...

    def prepare(self, part: Part, y: Array) -> Array:
        """Return the pixels to solve for in place of `y`, before the `part` is solved."""

    def finish(self, solved: Iterator[Solved], kernels: Kernels) -> Iterator[Array]:
        """Yield the stage's result for each part. The stage may overwrite the images.

        A part may be solved only when it is taken from `solved`, so a stage that takes no more
        than it needs streams the group.
        """


class Stage(abc.ABC):
    """One step of a job. It holds no state: each method gets the job, with all values chosen."""

    @abc.abstractmethod
    def reach(self, job: Job, earlier: Halo) -> Halo:
        """Return the halo that a tile needs, given the halo of the `earlier` stages."""

    def preview_reach(self, job: Job, earlier: Halo) -> Halo:
        """Return a halo that is good enough to look at. Values in `job` may still be automatic.

        The halo must not depend on the strength, so that the preview keeps its window and its warm
        start while a slider moves.
        """
        return earlier

    @abc.abstractmethod
    def work_arrays(self, job: Job, solver_arrays: float) -> float:
        """Return how many arrays of a part's size the stage holds at once for each part.

        The input and the per-pixel options do not count. The solver holds `solver_arrays`.
        """

    def joint_axes(self, job: Job) -> tuple[int, ...]:
        """Return the batch axes along which the stage must see the parts together."""
        return ()

    def window(self, job: Job) -> float:
        """Return how many indices along a joint axis the stage holds at once."""
        return math.inf

    def begin(self, job: Job, earlier: StageRun | None) -> StageRun | None:
        """Start work on a group of parts before they are solved, or return None if there is none.

        `earlier` is this stage's work on the same group, in the run that is being continued.
        """
        return None


def roles(stages: tuple[Stage, ...], job: Job) -> tuple[Role, ...]:
    """Return the role of each axis of the image, which is JOINT if any stage joins the axis."""
    joint = {axis for stage in stages for axis in stage.joint_axes(job)}
    return tuple(
        Role.JOINT if n in joint else axis.role for n, axis in enumerate(job.layout.dimensions)
    )


def groups(stages: tuple[Stage, ...], job: Job) -> list[list[Part]]:
    """Return the job's parts, in groups that differ only along the joint axes."""
    apart = [axis for axis, role in enumerate(roles(stages, job)) if role is Role.APART]
    by_position: dict[tuple[int, ...], list[Part]] = {}
    for part in job.layout.parts():
        by_position.setdefault(tuple(part.region[axis].start for axis in apart), []).append(part)
    return list(by_position.values())


def halo(stages: tuple[Stage, ...], job: Job, *, preview: bool = False) -> dict[int, int]:
    """Return the halo of all the `stages` together, in whole pixels.

    It has an entry for each smoothed or joint axis.
    """
    reach: Halo = {n: 0 for n, role in enumerate(roles(stages, job)) if role is not Role.APART}
    for stage in stages:
        reach |= stage.preview_reach(job, reach) if preview else stage.reach(job, reach)
    return {axis: math.ceil(min(width, job.layout.shape[axis])) for axis, width in reach.items()}
