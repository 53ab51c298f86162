"""The first stage of every job: minimising the cost. The engine runs its solver."""

from napari_gcd.engine.stage import Halo, Stage
from napari_gcd.model.job import Job
from napari_gcd.stages import halo_bound, halo_probe

_PREVIEW_HALO = 16
"""In pixels. At usual strengths, the effect of a tile's border has died away within this halo."""


class MinimisationStage(Stage):
    def reach(self, job: Job, earlier: Halo) -> Halo:
        if not all(psf.shift_invariant for psf in job.settings.psfs):
            raise ValueError(
                "A sparse psf belongs to the whole image, and cannot be cut into blocks. "
                "Pass a kernel, crop the image, or allow more memory."
            )
        return halo_bound.halo(job) if job.settings.is_l2_denoising else halo_probe.halo(job)

    def preview_reach(self, job: Job, earlier: Halo) -> Halo:
        return dict.fromkeys(job.layout.axes, _PREVIEW_HALO)

    def work_arrays(self, job: Job, solver_arrays: float) -> float:
        return solver_arrays
