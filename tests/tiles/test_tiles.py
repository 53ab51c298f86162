"""Images in tiles: lazily on Dask, into Zarr, and on a cluster."""

import os
import signal
import threading
import time

import dask.array as da
import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse
import skimage.data
import zarr
from distributed import Client, LocalCluster
from reference import SIGMA, rmsd, scene

from napari_gcd import cli, denoise, load_settings
from napari_gcd.engine import planning, stage
from napari_gcd.files import formats
from napari_gcd.kernels import cpu
from napari_gcd.kernels.cpu import threads
from napari_gcd.model.settings import Settings
from napari_gcd.pipeline import Pipeline
from napari_gcd.samples import phantom
from napari_gcd.tiles import lazy, runner, tiling


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(lazy, "_MIN_TILE_BYTES", 1)
    monkeypatch.setattr(lazy, "_CHUNKS_PER_BUDGET", 0)
    monkeypatch.setattr(tiling, "_CHUNK_SIDES", {1: 16, 2: 16, 3: 16})


def noisy_image(name):
    """Return a noisy phantom or photograph, and the sigma of its noise."""
    if name == "phantom":
        return phantom()[0][8:56, 20:170], 25
    return skimage.data.camera() + np.random.default_rng(0).normal(0, 20, (512, 512)).astype(
        "f4"
    ), 20


@pytest.mark.parametrize("factor", [1, 4])
@pytest.mark.parametrize(
    ("name", "potential"),
    [
        *[("camera", p) for p in ("huber", "qgg", "quadratic", "tv", "tv-iso")],
        ("phantom", "huber"),
        ("phantom", "tv"),
    ],
)
def test_there_are_no_seams(name, potential, factor, monkeypatch):
    y, sigma = noisy_image(name)
    settings = Pipeline(y, Settings(potential=potential, refine=False)).choose().job.settings
    settings = settings.replace(beta=factor * settings.beta)
    monkeypatch.setattr(tiling, "_CHUNK_SIDES", {2: 16, 3: 16})
    work_arrays = {"tv": 9, "tv-iso": 9}.get(potential, 4)
    grid = tiling.tiling(
        Pipeline(y, settings).plan(), (0.3 if y.ndim == 2 else 0.9) * work_arrays * y.nbytes
    )
    out = np.empty_like(y)
    assert len(list(runner.run(y, settings, grid.tiles(), out.__setitem__))) > 1
    whole = denoise(y, settings.beta, potential=potential, delta=settings.delta, tol=0.002)
    assert np.abs(out - whole).max() < 0.1 * sigma < np.std(out - y)


@pytest.mark.parametrize("chunks", [-1, 7, (1, 1, 90, 3), ((1, 1), (3,), (1, 88, 1), (100,))])
def test_dask_in_gives_lazy_dask_out_for_any_chunks(chunks, small_tiles, rng):
    y, reads = scene((2, 3, 90, 100)), []
    y[0, 0, 30, 31] = np.nan
    options = {
        "delta": 4,
        "axes": (2, 3),
        "channel_axis": 0,
        "weights": rng.uniform(0.5, 1, (90, 100)),
    }
    lazy_input = da.from_array(y, chunks).map_blocks(
        lambda b: (reads.append(b.size), b)[1], meta=y[:0, :0, :0, :0]
    )
    result = denoise(lazy_input, (0.3, 0.6), **options)
    assert (result.chunks, result.dtype, sum(reads)) == (lazy_input.chunks, y.dtype, 0)
    np.testing.assert_allclose(
        result.compute(), denoise(y, (0.3, 0.6), tol=1e-4, **options), atol=0.1 * SIGMA
    )


@pytest.mark.parametrize(
    "options",
    [
        {"psf": 1.5},
        {"psf": np.arange(15.0).reshape(3, 5) / 105, "potential": "tv-iso"},
        {"data_fit": "huber"},
        {"data_fit": "l1"},
    ],
    ids=["gaussian", "kernel", "huber", "l1"],
)
def test_deblurring_and_robust_fits_leave_no_seams(options, small_tiles, rng):
    clean, sigma = skimage.data.camera()[100:164, 50:434].astype("f4"), 5
    if "psf" in options:
        blur = scipy.ndimage.convolve if np.ndim(options["psf"]) else scipy.ndimage.gaussian_filter
        y = blur(clean, options["psf"])
    else:
        y = np.where(rng.random(clean.shape) < 0.02, 255, clean)
    y += rng.normal(0, sigma, y.shape)
    settings = Pipeline(y, Settings(**options)).choose().job.settings
    pipeline = Pipeline(y, settings)
    halo = stage.halo(pipeline.stages, pipeline.job)[1]
    assert halo < 100
    minimiser = Pipeline(y, settings.replace(tol=1e-5)).run()[0]

    def seam_errors(halo):
        grid, out = tiling.Tiling(y.shape, (64, 128), (0, halo), (1, 1)), np.empty_like(y)
        list(runner.run(y, settings, grid.tiles(), out.__setitem__))
        return (out - minimiser)[:, [127, 128, 255, 256]]

    assert np.abs(seam_errors(halo)).max() < 0.1 * sigma
    assert np.abs(seam_errors(0)).max() > sigma


class RecordingArray:
    """A stand-in for an array in a file, which records the size of each read."""

    def __init__(self, array):
        self._array, self.reads = array, []
        self.shape, self.dtype, self.ndim = array.shape, array.dtype, array.ndim

    def __getitem__(self, index):
        self.reads.append(self._array[index].size)
        return self._array[index]


@pytest.mark.parametrize("name", ["weights", "kappa"])
def test_no_task_holds_all_of_the_weights(name, small_tiles, rng):
    y, values = scene((150, 160)), rng.uniform(0.5, 1, (150, 160))
    stored, options = RecordingArray(values), {"beta": 0.3, "delta": 4}
    expected = denoise(y, tol=1e-4, **options, **{name: values})
    lazy_option = {name: da.from_array(stored, 20, meta=values[:0, :0])}
    result = denoise(da.from_array(y, 50), **options, **lazy_option)
    out, grid = np.empty_like(y), tiling.Tiling(y.shape, (50, 50), (12, 12), (1, 1))
    stored.reads.clear()
    next(
        reports := runner.run(y, Settings(**options, **lazy_option), grid.tiles(), out.__setitem__)
    )
    result[:5, :5].compute()
    assert sum(stored.reads) < values.size
    list(reports)
    assert max(np.abs(image - expected).max() for image in (out, result.compute())) < 0.1 * SIGMA


def test_a_tiles_notice_reaches_the_user(volume, tmp_path, monkeypatch, capsys):
    """A tile has a notice if, for example, memory runs short after the tile was found to fit."""
    monkeypatch.setattr(
        planning, "fit_to_memory", lambda plan, **_: plan._replace(notice="It ran leaner.")
    )
    assert volume[1]("-o", tmp_path / "b.ome.zarr", "--memory", "40MB") == 0
    assert capsys.readouterr().out.count("It ran leaner.") == 1


def test_automatic_values_are_chosen_once_for_the_whole(small_tiles):
    y = np.hstack([scene((200, 150), sigma=5), scene((200, 150), sigma=20)])
    assert np.abs(denoise(da.from_array(y, 50)).compute() - denoise(y)).max() < 1


def test_what_tiles_cannot_solve_is_refused(small_tiles):
    with pytest.raises(ValueError, match="sparse psf"):
        denoise(da.ones((99, 99)), 1, delta=1, psf=scipy.sparse.eye_array(99 * 99))
    with pytest.raises(MemoryError, match="overlap"):
        tiling.tiling(
            Pipeline(np.ones((999, 999)), Settings(1e4, potential="quadratic")).plan(), 1e5
        )


def test_tasks_divide_the_cores(monkeypatch):
    monkeypatch.setattr(threads._shared, "cores", 8)
    with threads.share_cores(), threads.share_cores():
        assert threads.available_threads() == 4
    with threads.share_cores(1):
        assert threads.available_threads() == 1
    assert threads.available_threads() == 8


@pytest.fixture
def volume(tmp_path):
    """Save a noisy volume. Return its expected result, and a function that runs the command."""
    y = scene((70, 130, 140)).astype(np.float32)
    np.save(tmp_path / "a.npy", y)
    words = ["denoise", tmp_path / "a.npy", "--layout", "ZYX", "--beta", 0.2, "--delta", 4]
    return denoise(y, 0.2, delta=4), lambda *more: cli.main([str(w) for w in (*words, *more)])


def test_an_interrupted_store_is_named_incomplete_and_resumes(
    volume, tmp_path, monkeypatch, capsys
):
    expected, run = volume
    out = tmp_path / "b.ome.zarr"
    solved = []
    task = runner._solve_into_sink

    def interrupt_fourth_tile(image, settings, tile, sink):
        solved.append(tile.number)
        if len(solved) == 4:
            raise KeyboardInterrupt
        return task(image, settings, tile, sink)

    monkeypatch.setattr(runner, "_solve_into_sink", interrupt_fourth_tile)
    assert run("-o", out, "--memory", "20MB") == 130
    assert not out.exists()
    with pytest.raises(ValueError, match="incomplete"):
        formats.read(tmp_path / "b.ome.zarr.incomplete")
    assert run("-o", out, "--memory", "20MB", "--beta", 1) == 1
    assert "unfinished work for other settings" in capsys.readouterr().err
    assert run("-o", out) == 0
    assert solved == [0, 1, 2, 3, *range(3, len(solved) - 1)]
    assert np.abs(zarr.open_group(out)["0"][:] - expected).max() < 0.1 * SIGMA
    assert load_settings(out)["beta"] == 0.2
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.npy", "b.ome.zarr"]


def test_tiles_go_to_any_format_if_the_result_fits(volume, tmp_path, capsys):
    expected, run = volume
    assert run("-o", tmp_path / "b.tif", "--memory", "5MB") == 1
    assert ".ome.zarr" in capsys.readouterr().err
    assert run("-o", tmp_path / "b.tif", "--memory", "60MB") == 0
    assert "blocks" in capsys.readouterr().out
    assert np.abs(formats.read(tmp_path / "b.tif").data[:] - expected).max() < 0.1 * SIGMA


def test_a_cluster_finishes_although_a_worker_is_killed(volume, tmp_path):
    (expected, run), out, killed = volume, tmp_path / "b.ome.zarr", []
    cluster_options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "local_directory": tmp_path / "dask",
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **cluster_options) as cluster,
        Client(cluster, set_as_default=False) as client,  # the command must use its own client
    ):
        worker_pid = min(client.run(os.getpid).values())
        reports_folder = tmp_path / "b.ome.zarr.incomplete/done"

        def kill():
            while not out.exists() and not killed:
                if any(reports_folder.glob("[0-9]*")):
                    os.kill(worker_pid, signal.SIGTERM)
                    killed.append(not out.exists())
                time.sleep(0.002)

        threading.Thread(target=kill, daemon=True).start()
        code = run("-o", out, "--memory", "8MB", "--scheduler", cluster.scheduler_address)
        killed.append(False)
    assert (code, killed[0]) == (0, True)
    assert np.abs(zarr.open_group(out)["0"][:] - expected).max() < 0.1 * SIGMA


def test_the_dock_turns_to_tiles_when_a_layer_does_not_fit(dock, tmp_path, monkeypatch):
    y = scene((70, 130, 140)).astype(np.float32)
    dock.viewer.add_image(y)
    dock.controls.live.value, dock.controls.device.value = False, "cpu"
    dock.controls.refine.value = False
    dock.settle()
    dock.type("beta", "0.2")
    expected = denoise(y, 0.2, delta=dock.controls.delta.value)
    monkeypatch.setattr(planning, "_NEGLIGIBLE_BYTES", 0)
    monkeypatch.setattr(cpu, "free_bytes", lambda: 1.9 * y.nbytes)
    dock.run()
    assert "in blocks" in dock.message
    dock.widget.exports.dialog.fileSelected.emit(str(tmp_path / "b.ome.zarr"))
    dock.widget.exports.dialog.close()
    dock.settle()
    assert isinstance(dock.viewer.layers[-1].data, da.Array)
    assert rmsd(dock.viewer.layers[-1].data, expected) < 0.02 * SIGMA
