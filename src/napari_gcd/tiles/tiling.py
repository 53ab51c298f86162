"""Cutting an image into blocks that fit a memory budget."""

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
from napari_gcd.model.regions import Region, grown, within
from napari_gcd.model.settings import PER_PIXEL, Settings

_GRAINS = {1: 2**16, 2: 512, 3: 64}
"""By the number of smoothed axes, the side of a stored chunk. A block is made of whole chunks."""
_STACKED_PIXELS = 2**22
USABLE_MEMORY = 0.8  # of what is free: the rest is left for temporaries and for other programs


class Tile(NamedTuple):
    number: int
    core: Region
    """What it gives of the result."""
    outer: Region
    """What it solves."""

    @property
    def inner(self) -> Region:
        return within(self.core, self.outer)


class Tiling(NamedTuple):
    """Each field has an entry for every axis of the image."""

    shape: tuple[int, ...]
    core: tuple[int, ...]
    halo: tuple[int, ...]
    grain: tuple[int, ...]

    def tiles(self) -> Iterator[Tile]:
        cuts = [
            [slice(at, min(size, at + core)) for at in range(0, size, core)]
            for size, core in zip(self.shape, self.core, strict=True)
        ]
        for number, core in enumerate(itertools.product(*cuts)):
            yield Tile(number, core, grown(core, dict(enumerate(self.halo)), self.shape))


def tiling(plan: planning.Plan, budget: float | None, *, stretch: bool = False) -> Tiling:
    """Blocks that each take `budget` bytes of the host at most, and fit the device.

    If the overlap leaves no room for that, `stretch` allows larger ones instead of an error.
    """
    (image, settings, layout, *_), shape, device = plan.job, plan.job.image.shape, plan.device
    host = devices.select("cpu").kernels.free_bytes() / 2 if budget is None else budget
    with device.active():
        card = USABLE_MEMORY * device.kernels.free_bytes() if device.is_gpu else math.inf
    dtype = checks.result_dtype(image.dtype)
    given = [image, *(a for name in PER_PIXEL if (a := getattr(settings, name)) is not None)]

    def excess(sides: list[int]) -> float:
        """The memory that a block takes, as a share of what it may."""
        read = math.prod(sides) * sum(array.dtype.itemsize for array in given)
        block = Job(image, settings, Layout(tuple(sides), _bare(settings)))
        working = planning.group_bytes(plan._replace(job=block), dtype)
        if not device.is_gpu:
            return (read + working) / max(host, 1)
        return max(
            (read + math.prod(sides) * dtype.itemsize) / max(host, 1), working / max(card, 1)
        )

    roles = stage.roles(plan.stages, plan.job)
    coupled = [axis for axis, role in enumerate(roles) if role is not Role.APART]
    core = [size if axis in coupled else 1 for axis, size in enumerate(shape)]
    margins, grain = dict.fromkeys(coupled, 0), _GRAINS[len(layout.axes)]

    def outer() -> list[int]:
        return [min(size, core[n] + 2 * margins.get(n, 0)) for n, size in enumerate(shape)]

    if excess(core) > 1:
        margins = stage.halo(plan.stages, plan.job)
    while excess(outer()) > 1:
        least = {a: max(grain, margins[a] * (4 if stretch else 0.5)) for a in coupled}
        cuttable = [a for a in coupled if core[a] > least[a] and shape[a] > grain + 2 * margins[a]]
        if cuttable:
            axis = max(cuttable, key=lambda a: core[a] / (margins[a] + 1))
            count = -(-shape[axis] // (-(-core[axis] // grain) - 1) // grain)
            core[axis] = -(-shape[axis] // (count * grain)) * grain
        elif stretch:
            break
        elif grain > 8:
            grain //= 2
        else:
            raise planning.TooLarge(
                f"At this strength, blocks must overlap by {max(margins.values())} pixels, and "
                f"the smallest takes {excess(outer()):.1f} times the memory that there is for it. "
                "Allow more memory, or lower beta."
            )

    grains = [min(size, grain) if axis in coupled else 1 for axis, size in enumerate(shape)]
    for axis in reversed(layout.batch_axes):  # many small slices go into one block
        if (
            axis not in (layout.channel_axis, *coupled)
            and (count := int(min(_STACKED_PIXELS / math.prod(core), 0.3 / excess(outer())))) > 1
        ):
            core[axis] = grains[axis] = min(shape[axis], count)
    halos = [margins[n] if core[n] < size and n in margins else 0 for n, size in enumerate(shape)]
    return Tiling(tuple(shape), tuple(core), tuple(halos), tuple(grains))


def _bare(settings: Settings) -> Settings:
    """`settings` without what ties them to one shape."""
    psf = settings.psf and GaussianPSF((1.0,))
    return settings.replace(
        beta=None, delta=None, data_delta=None, psf=psf, refine=False, **dict.fromkeys(PER_PIXEL)
    )
