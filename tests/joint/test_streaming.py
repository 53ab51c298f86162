"""A joint axis through the API, Dask and the command: its layouts, its windows and its records."""

import itertools
import json
import tracemalloc
import warnings

import dask.array as da
import numpy as np
import pytest
import series
import subjects
import tifffile
import xarray as xr

from napari_gcd import denoise, iterate, load_settings
from napari_gcd.batch.denoise_job import DenoiseJob
from napari_gcd.cli import main
from napari_gcd.engine import stage
from napari_gcd.files import formats
from napari_gcd.model.settings import Settings
from napari_gcd.pipeline import Pipeline
from napari_gcd.refine import windows
from napari_gcd.tiles import lazy, runner
from napari_gcd.tiles.tiling import Tiling

SIGMA = 5


def movie(frames, side=48):
    rng = np.random.default_rng(0)
    y, clean = subjects.camera(30 * series.drifting(0.05)(frames, side, rng), rng)
    return y.astype(np.float32), clean


def command(*arguments):
    return main(["denoise", *map(str, arguments)])


@pytest.fixture(scope="module")
def short():
    """A short movie, its result, and the settings that were chosen."""
    y = movie(10)[0]
    x, outcome = Pipeline(y, Settings(joint_axis=0)).choose().run()
    assert outcome.settings.joins
    return y, x, outcome.settings


@pytest.fixture(scope="module")
def long():
    y, clean = movie(200, 32)
    x, outcome = Pipeline(y, Settings(joint_axis=0)).choose().run()
    return y, x, outcome.settings, clean


@pytest.mark.parametrize("first", [0, 5, 24, 47])
def test_windows_cover_each_frame_once_or_fade_between_two(first):
    for count in range(1, 130):
        spans = windows.windows(first, count, 32)
        assert (spans[0].kept.start, spans[-1].kept.stop) == (0, count)
        assert all(set(s.kept) <= set(s.frames) <= set(range(count)) for s in spans)
        assert all(a.kept.stop - b.kept.start == 8 for a, b in itertools.pairwise(spans))


def test_the_error_has_no_seam_in_time(long):
    _, x, _, clean = long
    jumps = np.std(np.diff(x - clean, axis=0), axis=(1, 2))
    assert jumps[4:-4].max() < 2 * np.median(jumps) < SIGMA / 2


def test_tiles_in_time_equal_the_whole(long, monkeypatch):
    y, x, settings, _ = long
    grid, out = Tiling(y.shape, (37, 32, 32), (31, 0, 0), (1, 32, 32)), np.empty_like(x)
    list(runner.run(y, settings, grid.tiles(), out.__setitem__))
    assert np.abs(out - x).max() < 0.02 * SIGMA
    monkeypatch.setattr(lazy, "_MIN_TILE_BYTES", 1)
    monkeypatch.setattr(lazy, "_CHUNKS_PER_BUDGET", 0)
    solved, solve = [], lazy.solve_tile
    monkeypatch.setattr(
        lazy, "solve_tile", lambda a, *r, **k: solved.append(a) or solve(a, *r, **k)
    )
    assert np.abs(denoise(da.from_array(y, (10, 32, 32)), joint_axis=0) - x).max() < 0.02 * SIGMA
    assert max(map(len, solved)) < len(y)


def test_tiles_in_space_equal_the_whole(rng):
    y = subjects.camera(30 * series.still(6, 400, rng)[:, :40], rng)[0]
    pipeline = Pipeline(y, Settings(joint_axis=0)).choose()
    halo = stage.halo(pipeline.stages, pipeline.job)
    grid, out = Tiling(y.shape, (6, 40, 200), (0, 0, halo[2]), y.shape), np.empty_like(y)
    list(runner.run(y, pipeline.job.settings, grid.tiles(), out.__setitem__))
    assert pipeline.job.settings.joins and np.abs(out - pipeline.run()[0]).max() < 0.02 * SIGMA


def test_memory_does_not_grow_with_the_frames(long):
    y, _, settings, _ = long
    peaks = []
    for repeats in (2, 6):
        frames = np.tile(y, (repeats, 1, 1))
        tracemalloc.start()
        Pipeline(frames, settings).run()
        peaks.append(tracemalloc.get_traced_memory()[1] - frames.nbytes)
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


def test_the_joint_axis_may_lie_anywhere_and_go_with_channels(short):
    y, x, _ = short
    moved = denoise(np.moveaxis(y, 0, -1), joint_axis=-1)
    assert np.std(np.moveaxis(moved, -1, 0) - x) < 0.05 * SIGMA
    both = denoise(np.stack([y, 10 * y], axis=1), joint_axis=0, channel_axis=1)
    assert np.std(both[:, 0] - x) < 0.05 * SIGMA > np.std(both[:, 1] / 10 - x)


@pytest.mark.parametrize("shape", [(1, 20, 20), (2, 1, 1), (30, 200), (3, 2, 40), (70, 3, 3)])
def test_small_and_thin_series_run(shape, rng):
    y = rng.normal(100, SIGMA, shape)
    x = denoise(y, joint_axis=0)
    assert x.shape == shape and np.std(x - 100) <= (1 if y.size < 9 else 0.5) * np.std(y - 100)


def test_beta_gives_the_minimiser_and_iterate_ends_on_the_result(short):
    y, x, _ = short
    exact = {"beta": 2, "delta": 3, "tol": 1e-4}
    assert np.abs(denoise(y, joint_axis=0, **exact) - denoise(y, axes=(1, 2), **exact)).max() < 0.02
    *_, last = iterate(y, joint_axis=0)
    assert np.array_equal(last.image, x)


def test_a_joint_axis_cannot_be_smoothed_too(short):
    with pytest.raises(ValueError, match="joint_axis 0 is among axes"):
        denoise(short[0], joint_axis=0, axes=(0, 1))
    with pytest.raises(ValueError, match="joint_axis names axis 3"):
        denoise(short[0], joint_axis=3)


def test_named_time_is_joined_and_dyes_are_not(short):
    y, x, _ = short
    named = xr.DataArray(y, dims=("t", "y", "x"))
    with pytest.warns(UserWarning, match="along 't' are denoised together"):
        assert np.array_equal(denoise(named), x)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert np.array_equal(denoise(named, joint_axis=None), denoise(y, axes=(1, 2)))
        dyes = xr.DataArray(y[:3, None], dims=("c", "z", "y", "x"))
        assert np.array_equal(denoise(dyes), denoise(y[:3, None], channel_axis=0))


def test_the_command_joins_time_and_its_export_gives_the_same_pixels(short, tmp_path, capsys):
    y, x, _ = short
    raw, out, again = (tmp_path / f"{name}.tif" for name in ("raw", "out", "again"))
    tifffile.imwrite(raw, y, imagej=True, metadata={"axes": "TYX"})
    assert command(raw, "-o", out) == 0
    assert "no longer independent" in capsys.readouterr().out
    assert np.array_equal(tifffile.imread(out), x)
    assert np.array_equal(denoise(y, **load_settings(out)), x)
    assert command(raw, "-o", again, "--settings", out) == 0
    assert np.array_equal(tifffile.imread(again), x)
    assert command(raw, "-o", again, "--joint", "none", "--overwrite") == 0
    assert np.array_equal(tifffile.imread(again), denoise(y, axes=(1, 2)))
    assert command(raw, "-o", again, "--joint", "C", "--overwrite") == 1
    assert "no axis C to join" in capsys.readouterr().err


def test_the_command_joins_dyes_only_when_asked(short, tmp_path):
    y, raw, out = short[0][:3], tmp_path / "raw.tif", tmp_path / "out.tif"
    tifffile.imwrite(raw, y, imagej=True, metadata={"axes": "CYX"})
    for flags, options in (([], {"channel_axis": 0}), (["--joint", "c"], {"joint_axis": 0})):
        assert command(raw, "-o", out, "--overwrite", *flags) == 0
        assert np.array_equal(tifffile.imread(out), denoise(y, **options))
        assert np.array_equal(tifffile.imread(out), denoise(y, **load_settings(out)))


def test_the_command_streams_a_movie_that_does_not_fit(long, tmp_path):
    y = np.tile(long[0], (5, 1, 1))
    x = denoise(y, joint_axis=0)
    tifffile.imwrite(tmp_path / "raw.tif", y, imagej=True, metadata={"axes": "TYX"})
    job = DenoiseJob(
        image_file=formats.read(tmp_path / "raw.tif"),
        settings=Settings(joint_axis=0),
        output=tmp_path / "out.ome.zarr",
        budget=lambda: 15e6,
    )
    assert "blocks" in job.run().notice
    assert np.abs(formats.read(job.output).data[:] - x).max() < 0.02 * SIGMA


@pytest.mark.parametrize(
    "damage",
    [{"window": 0}, {"weights": {"alone": 0.5}}, {"sigmas": [1]}, {"components": [[1, 2]]}],
)
def test_a_damaged_record_is_refused(short, damage):
    y, _, settings = short
    record = json.loads(json.dumps(settings.refinement[0].to_json()))
    record["joint"] |= damage
    with pytest.raises(ValueError, match="not as an export records it"):
        denoise(y, joint_axis=0, refinement=[record])
