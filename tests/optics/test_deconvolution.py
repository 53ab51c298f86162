"""The automatic deconvolution, against plain Richardson-Lucy and the true subject."""

import warnings

import dask.array as da
import deconvolution
import numpy as np
import ome_types
import pytest
import subjects
import tifffile
import xarray as xr
from scipy import ndimage, signal

from napari_gcd import Optics, cli, denoise, iterate, load_settings
from napari_gcd.engine import stage
from napari_gcd.files import formats, optics
from napari_gcd.files.image_file import OPTICS
from napari_gcd.model import diffraction
from napari_gcd.model.settings import Settings
from napari_gcd.pipeline import Pipeline
from napari_gcd.tiles import runner
from napari_gcd.tiles.tiling import Tiling

CELLS = subjects.cells((140, 140), np.random.default_rng(0)) + 0.05
Y, TRUTH, PSF = deconvolution.imaged(CELLS, deconvolution.gaussian(1.5), 200)
WIDEFIELD = Optics(1.3, 0.52)


def rms(difference):
    return float(np.sqrt(np.mean(np.square(difference))))


def command(*arguments):
    return cli.main(["denoise", *map(str, arguments)])


def test_it_is_ahead_of_the_best_plain_iterate():
    confocal = deconvolution.optical("confocal")
    volume = deconvolution.fibres_and_vesicles((20, 48, 48), confocal)
    assert deconvolution.gain_over_rl((Y, TRUTH, PSF)) > 0.1
    assert deconvolution.gain_over_rl(deconvolution.imaged(volume, confocal, 30)) > 0.65


def test_it_keeps_the_light_stays_positive_and_does_not_ring_at_the_edges():
    x = denoise(Y, psf=1.5)
    rim = np.pad(np.zeros(np.subtract(Y.shape, 6), bool), 3, constant_values=True)
    assert x.min() >= 0 and x.sum() == pytest.approx(Y.sum(), rel=0.005)
    assert rms((x - TRUTH)[rim]) < 1.5 * rms(x - TRUTH) < rms(Y - TRUTH)


def test_a_cameras_offset_and_gain_change_nothing():
    y, truth, _ = deconvolution.imaged(
        subjects.beads((140, 140), np.random.default_rng(0)) + 0.01, PSF, 300
    )
    plain, shifted = denoise(y, psf=1.5), (denoise(4 * y + 500, psf=1.5) - 500) / 4
    assert rms(shifted - truth) < 1.1 * rms(plain - truth) < 0.6 * rms(y - truth)


def test_signed_values_are_deconvolved_too(rng):
    y = ndimage.gaussian_filter(TRUTH, 1.5) - 100 + rng.normal(0, 1, Y.shape)
    assert rms(denoise(y, psf=1.5) - (TRUTH - 100)) < 0.6 * rms(y - (TRUTH - 100))


@pytest.mark.parametrize("fill", [0, np.nan])
def test_padding_comes_back_and_leaves_no_rim(fill):
    y = Y + 50
    y[:, :20] = fill
    x, rim = denoise(y, psf=1.5), np.s_[:, 20:25]
    assert np.array_equal(x[:, :20], y[:, :20], equal_nan=True)
    assert rms((x - 50 - TRUTH)[rim]) < 0.8 * rms((Y - TRUTH)[rim])


def test_a_kernel_that_is_not_symmetric_is_a_convolution(rng):
    for kernel in (np.tri(4, 5) / 10, rng.random((16, 17)) ** 8):
        y = ndimage.convolve(TRUTH, kernel / kernel.sum()) + rng.normal(0, 0.2, Y.shape)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            x = denoise(y, psf=kernel / kernel.sum())
        assert rms((x - TRUTH)[16:-16, 16:-16]) < 0.4 * rms(y - TRUTH)


def test_the_cost_falls_and_the_last_iterate_is_the_result():
    records = [(record.cost, record.image.copy()) for record in iterate(Y, psf=1.5)]
    costs = [cost for cost, _ in records]
    assert costs == sorted(costs, reverse=True) and len(costs) > 2
    assert np.array_equal(records[-1][1], denoise(Y, psf=1.5))
    assert len(list(iterate(Y, psf=1.5, tol=0, max_iterations=13))) == 13


def test_a_psf_larger_than_the_image_is_cut_or_folded(rng):
    y, kernel = Y[:12, :14], rng.random((61, 58))
    kernel /= kernel.sum()
    blur = Pipeline(y, Settings(1, psf=kernel, delta=1)).start()._loops[0].solver.problem.blur
    expected = signal.convolve(np.pad(y, ((30, 30), (28, 29)), "symmetric"), kernel, "valid")
    np.testing.assert_allclose(blur.forward(y[:, None].copy())[:, 0], expected, rtol=1e-4)
    extended = Pipeline(y, Settings(psf=kernel)).choose().start()._loops[0].solver.problem.blur
    assert np.prod(extended.subject_shape) < 10 * y.size


def test_a_psf_that_is_not_exact_is_not_pressed_too_far(rng):
    subject = ndimage.gaussian_filter(np.pad(np.ones((4, 24, 24)), ((10,), (12,), (12,))), 1)
    true = diffraction.kernel(Optics(0.95, 0.46), (0.5, 0.5, 0.5), 24)
    y = rng.poisson(3e4 * signal.fftconvolve(subject, true, "same").clip(0) + 50)
    settings = Settings(psf=Optics(0.9, 0.46), spacing=(0.5, 0.5, 0.5))
    x, outcome = Pipeline(y, settings).choose().run()
    assert outcome.iterations < 40
    assert rms(x - 3e4 * subject) < 0.8 * rms(y - 3e4 * subject)


def test_tiles_equal_the_whole_and_frames_are_done_one_by_one(rng):
    psf = diffraction.kernel(WIDEFIELD, (0.1, 0.1))
    y = deconvolution.imaged(np.tile(CELLS, (1, 4))[:80], psf, 200)[0]
    pipeline = Pipeline(y, Settings(psf=WIDEFIELD, spacing=(0.1, 0.1))).choose()
    halo, (whole, _) = stage.halo(pipeline.stages, pipeline.job), pipeline.run()
    grid, out = Tiling(y.shape, (len(y), 260), (0, halo[1]), y.shape), np.empty_like(whole)
    list(runner.run(y, pipeline.job.settings, grid.tiles(), out.__setitem__))
    assert halo[1] < 260 and np.abs(out - whole).max() < 0.1 * np.sqrt(y.mean())
    frames = da.from_array(np.stack([y, y]), (1, 40, 200))
    movie = np.asarray(denoise(frames, psf=WIDEFIELD, spacing=(0.1, 0.1), axes=(1, 2)))
    assert np.array_equal(*movie) and rms(movie[0] - whole) < 0.2 * rms(y - whole)


def test_named_axes_tell_the_optical_axis_and_time(rng):
    y, optics = rng.poisson(50, (6, 20, 22)), Optics(1.3, 0.52, mode="confocal")
    x = denoise(y, psf=optics, spacing=(0.3, 0.1, 0.1))
    turned = xr.DataArray(y.transpose(1, 2, 0), dims=("y", "x", "z"))
    assert rms(denoise(turned, psf=optics, spacing=(0.1, 0.1, 0.3)).data.transpose(2, 0, 1) - x) < 1
    frames = denoise(y, psf=optics, spacing=(0.1, 0.1), axes=(1, 2))
    assert np.array_equal(denoise(y, psf=optics, spacing=(0.1, 0.1), joint_axis=0), frames)
    movie = xr.DataArray(y, dims=("t", "y", "x"))
    assert np.array_equal(denoise(movie, psf=optics, spacing=(0.1, 0.1)), frames)


@pytest.fixture
def stack(tmp_path):
    """An OME-TIFF of two channels, which states its optics."""
    path, y = tmp_path / "raw.ome.tif", np.stack([Y, Y[::-1]])
    channels = {"EmissionWavelength": [460, 600], "AcquisitionMode": ["WideField"] * 2}
    sizes = {"PhysicalSizeX": 80, "PhysicalSizeY": 80}
    sizes |= {"PhysicalSizeXUnit": "nm", "PhysicalSizeYUnit": "nm"}
    tifffile.imwrite(path, y, metadata={"axes": "CYX", "Channel": channels, **sizes})
    instrument = '<Instrument ID="Instrument:0"><Objective ID="Objective:0" LensNA="1.4" '
    instrument += 'Immersion="Oil"/></Instrument><Image '
    tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace("<Image ", instrument).encode())
    return path, y


def test_the_command_takes_the_files_optics_and_keeps_them(stack, tmp_path, capsys):
    (raw, y), out = stack, tmp_path / "out.ome.tif"
    assert command(raw, "-o", out, "--psf", "auto") == 0
    printed = capsys.readouterr()
    assert "channel 1: widefield, NA 1.4, immersion 1.518, emission 0.6 µm" in printed.out
    assert "does not keep" not in printed.err
    each = [Optics(1.4, 0.46), Optics(1.4, 0.6)]
    x = denoise(y, psf=each, spacing=(0.08, 0.08), channel_axis=0)
    assert np.array_equal(tifffile.imread(out), x)
    assert np.array_equal(denoise(y, **load_settings(out)), x)
    assert command(raw, "-o", tmp_path / "again.tif", "--settings", out) == 0
    assert np.array_equal(tifffile.imread(tmp_path / "again.tif"), x)
    ome = ome_types.from_tiff(out)
    assert ome.instruments[0].objectives[0].lens_na == 1.4
    assert [c.emission_wavelength for c in ome.images[0].pixels.channels] == [460, 600]
    assert command(raw, "-o", tmp_path / "out.zarr", "--na", "1.2", "--immersion", "1.33") == 0
    assert "NA 1.2, immersion 1.33, emission 0.46" in capsys.readouterr().out
    assert (
        formats.read(tmp_path / "out.zarr").metadata[OPTICS] == formats.read(raw).metadata[OPTICS]
    )


def test_what_is_missing_is_asked_for_by_name(stack, tmp_path, capsys):
    tifffile.imwrite(plain := tmp_path / "plain.tif", Y)
    for path, flags, asked in (
        (plain, ["--psf", "auto"], "--na"),
        (plain, ["--na", "0.8", "--wavelength", "0.5"], "--spacing"),
        (stack[0], ["--mode", "confocal"], "--pinhole"),
    ):
        assert command(path, "-o", tmp_path / "out.tif", *flags) == 1
        assert asked in capsys.readouterr().err


def test_a_pinhole_is_converted_to_airy_units():
    known = optics.stated(na=1.4, emission_nm=488, pinhole_size="25,5", magnification=60)
    assert known["pinhole"] == pytest.approx(25.5 / 60 / (1.22 * 0.488 / 1.4), abs=0.01)
    assert optics.stated(na="nan", emission_nm=-1, immersion="Other") == {}
