"""The engine, the planner, the tiles and the preview work with any stage, by its interface."""

import numpy as np
import pytest
from reference import scene
from scipy import ndimage

from napari_gcd import denoise
from napari_gcd.engine import planning
from napari_gcd.engine.stage import Stage
from napari_gcd.model.psf import GaussianPSF, KernelPSF
from napari_gcd.model.settings import Settings
from napari_gcd.pipeline import Pipeline
from napari_gcd.tiles import runner
from napari_gcd.tiles.tiling import tiling
from napari_gcd.widget.worker import preview

Y = np.stack([scene((40, 20, 24)), scene((40, 20, 24))[::-1]]).astype(np.float32)
OPTIONS = {"beta": 2, "delta": 3, "axes": (2, 3), "tol": 0, "max_iterations": 5}
MINIMISER = denoise(Y, **OPTIONS)
EXPECTED = ndimage.uniform_filter1d(MINIMISER, 5, axis=1)


class RunningMean(Stage):
    """Averages five frames along axis 1."""

    pixel_counts = ()

    def reach(self, job, earlier):
        return earlier | {1: 2}

    preview_reach = reach

    def work_arrays(self, job, solver_arrays):
        return 30

    def joint_axes(self, job):
        return (1,)

    def begin(self, job, earlier):
        return self

    def prepare(self, part, y):
        return y

    def finish(self, solved, kernels):
        yield from ndimage.uniform_filter1d(np.stack([x for _, x in solved]), 5, axis=0)


@pytest.fixture
def pipeline(monkeypatch):
    default_stages = Pipeline.stages.fget
    monkeypatch.setattr(
        Pipeline, "stages", property(lambda self: (*default_stages(self), RunningMean()))
    )
    return Pipeline(Y, Settings(**OPTIONS))


def test_a_stage_sees_its_joint_axis_whole(pipeline):
    np.testing.assert_allclose(pipeline.run()[0], EXPECTED, atol=1e-4)
    run = pipeline.start()
    while not run.finished:
        run.step()
    assert np.array_equal(run.image(), MINIMISER)
    run.complete()
    np.testing.assert_allclose(run.image(), EXPECTED, atol=1e-4)


def test_the_planner_counts_a_stages_arrays_for_a_whole_group(pipeline):
    assert planning.group_bytes(pipeline.plan(), Y.dtype, borrowed=True) == 30 * Y[0].nbytes


def test_tiles_overlap_by_a_stages_reach(pipeline):
    grid, out = tiling(pipeline.plan(), 15 * Y[0].nbytes), np.empty_like(Y)
    assert grid.core[1] < Y.shape[1] and grid.halo[:2] == (0, 2)
    list(runner.run(Y, pipeline.job.settings, grid.tiles(), out.__setitem__))
    np.testing.assert_allclose(out, EXPECTED, atol=1e-4)


def test_a_preview_includes_a_stages_reach(pipeline):
    halo = preview.halo_for(Y.shape, pipeline.job.settings)
    visible = slice(1, 2), slice(7, 8), slice(0, 20), slice(0, 24)
    assert preview.window(Y.shape, visible, halo).solved[:2] == (slice(1, 2), slice(5, 10))


def test_each_channel_can_have_its_own_psf():
    psfs = GaussianPSF((1.5,)), KernelPSF.normalised(np.ones((3, 1)))
    together = denoise(Y[:, 0], 0.5, delta=3, psf=psfs, channel_axis=0)
    for y, psf, result in zip(Y[:, 0], (1.5, np.full((3, 1), 1 / 3)), together, strict=True):
        assert np.array_equal(result, denoise(y, 0.5, delta=3, psf=psf))
    with pytest.raises(ValueError, match="psf has 2 entries, and the image 1 channel"):
        denoise(Y[0, 0], psf=psfs)
