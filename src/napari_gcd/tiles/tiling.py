"""Splitting an image into overlapping tiles that fit a memory budget."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from napari_gcd.engine import planning, stage
from napari_gcd.kernels import devices
from napari_gcd.model import checks
from napari_gcd.model.axes import Role
from napari_gcd.model.job import Job
from napari_gcd.model.layout import Layout
from napari_gcd.model.psf import GaussianPSF
from napari_gcd.model.regions import Region, expand, relative_to
from napari_gcd.model.settings import PER_PIXEL, Settings

_CHUNK_SIDES = {1: 2**16, 2: 512, 3: 64}
"""The side of a stored chunk, by the number of smoothed axes. A core is made of whole chunks."""
_FRAME_STEP = 8  # along a joint axis, a core is a multiple of this many frames
_MAX_STACKED_PIXELS = 2**22
"""Small independent slices are stacked into one tile, up to this many pixels in all."""
USABLE_MEMORY_FRACTION = 0.8
"""The fraction of free memory to use. The rest is left for temporaries and other programs."""


class Tile(NamedTuple):
    """A piece of a large image that is solved by itself. Its regions index the whole image."""

    number: int
    core: Region
    """The region whose result is kept."""
    outer: Region
    """The region that is solved: the core with its halo."""

    @property
    def inner(self) -> Region:
        """The core, as an index into an array that holds only `outer`."""
        return relative_to(self.core, self.outer)


class Tiling(NamedTuple):
    """A regular grid of tiles. Each field has an entry for every axis of the image.

    A resumable store saves it as a JSON list, so the order of the fields must not change.
    """

    shape: tuple[int, ...]
    core: tuple[int, ...]
    """The shape of a tile's core. The last tile along an axis may be shorter."""
    halo: tuple[int, ...]
    """How many pixels a tile extends beyond its core, on either side."""
    chunks: tuple[int, ...]
    """The shape of a chunk of the stored output."""

    def tiles(self) -> Iterator[Tile]:
        slices_by_axis = [
            [slice(start, min(size, start + core)) for start in range(0, size, core)]
            for size, core in zip(self.shape, self.core, strict=True)
        ]
        for number, core in enumerate(itertools.product(*slices_by_axis)):
            yield Tile(number, core, expand(core, dict(enumerate(self.halo)), self.shape))


def tiling(plan: planning.Plan, budget: float | None, *, may_exceed_budget: bool = False) -> Tiling:
    """Choose tiles that each fit the plan's device, and take at most `budget` bytes of the host.

    A `budget` of None means half of the free memory. If the halo is too wide for any tile to fit,
    raise `TooLarge`. With `may_exceed_budget`, stop splitting once a core is within four halos
    instead, and accept tiles that are over the budget.
    """
    (image, settings, layout, *_), shape, device = plan.job, plan.job.image.shape, plan.device
    host_bytes = devices.select("cpu").kernels.free_bytes() / 2 if budget is None else budget
    with device.active():
        gpu_bytes = (
            USABLE_MEMORY_FRACTION * device.kernels.free_bytes() if device.is_gpu else math.inf
        )
    dtype, roles = checks.result_dtype(image.dtype), stage.roles(plan.stages, plan.job)
    input_arrays = [image, *(a for name in PER_PIXEL if (a := getattr(settings, name)) is not None)]

    def memory_ratio(sides: list[int]) -> float:
        """Return the memory that a tile of this shape needs, over the memory that is allowed."""
        input_bytes = math.prod(sides) * sum(array.dtype.itemsize for array in input_arrays)
        tile_job = Job(image, settings, Layout(tuple(sides), _without_shape_options(settings)))
        working_bytes = planning.group_bytes(plan._replace(job=tile_job), dtype)
        result_bytes = math.prod(sides) * dtype.itemsize
        if not device.is_gpu:
            # The result is one of the working arrays, unless frames stream through those.
            streams = Role.JOINT in roles
            return (input_bytes + working_bytes + result_bytes * streams) / max(host_bytes, 1)
        on_host = (input_bytes + result_bytes) / max(host_bytes, 1)
        return max(on_host, working_bytes / max(gpu_bytes, 1))

    coupled_axes = [axis for axis, role in enumerate(roles) if role is not Role.APART]
    core = [size if axis in coupled_axes else 1 for axis, size in enumerate(shape)]
    halo, chunk_side = dict.fromkeys(coupled_axes, 0), _CHUNK_SIDES[len(layout.axes)]

    def outer_shape() -> list[int]:
        return [min(size, core[n] + 2 * halo.get(n, 0)) for n, size in enumerate(shape)]

    if memory_ratio(core) > 1:
        halo = stage.halo(plan.stages, plan.job)
    while memory_ratio(outer_shape()) > 1:
        steps = {a: _FRAME_STEP if roles[a] is Role.JOINT else chunk_side for a in coupled_axes}
        min_halos = 4 if may_exceed_budget else 0.5
        splittable = [
            a
            for a, step in steps.items()
            if core[a] > max(step, min_halos * halo[a]) and shape[a] > step + 2 * halo[a]
        ]
        if splittable:
            axis = max(splittable, key=lambda a: core[a] / (halo[a] + 1))
            # Shrink the core by at least one step, then even out the tiles along the axis.
            step = steps[axis]
            count = -(-shape[axis] // (-(-core[axis] // step) - 1) // step)
            core[axis] = -(-shape[axis] // (count * step)) * step
        elif may_exceed_budget:
            break
        elif chunk_side > 8:
            chunk_side //= 2
        else:
            remedy = "keep the frames apart (--joint none)" if Role.JOINT in roles else "lower beta"
            remedy = "crop the image" if settings.deconvolves else remedy
            raise planning.TooLarge(
                f"At this strength, blocks must overlap by {max(halo.values())} pixels, and "
                f"the smallest takes {memory_ratio(outer_shape()):.1f} times the memory that "
                f"there is for it. Allow more memory, or {remedy}."
            )

    chunk_shape = [
        min(size, chunk_side) if axis in layout.axes else 1 for axis, size in enumerate(shape)
    ]
    for axis in reversed(layout.batch_axes):  # stack small independent slices into one tile
        if (
            axis not in (layout.channel_axis, *coupled_axes)
            and (
                count := int(
                    min(_MAX_STACKED_PIXELS / math.prod(core), 0.3 / memory_ratio(outer_shape()))
                )
            )
            > 1
        ):
            core[axis] = chunk_shape[axis] = min(shape[axis], count)
    halo_by_axis = [halo[n] if core[n] < size and n in halo else 0 for n, size in enumerate(shape)]
    return Tiling(tuple(shape), tuple(core), tuple(halo_by_axis), tuple(chunk_shape))


def _without_shape_options(settings: Settings) -> Settings:
    """Return `settings` without the values that tie them to one shape of image."""
    psf = settings.psf and GaussianPSF((1.0,))
    return settings.replace(
        beta=None, delta=None, data_delta=None, psf=psf, refine=False, **dict.fromkeys(PER_PIXEL)
    )
