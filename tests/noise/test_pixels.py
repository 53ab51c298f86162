"""Dead, hot, noisy and saturated pixels, and values that float32 cannot hold."""

import re
import warnings

import dask.array as da
import ladder
import numpy as np
import pytest
import skimage.data
import subjects
import tifffile
from reference import rmsd
from scipy import ndimage

from napari_gcd import cli, denoise, iterate
from napari_gcd.files import formats

CELLS = subjects.ladder(160)["cells"]


def denoise_and_warnings(y, **options):
    """Return the result of `denoise`, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return np.asarray(denoise(y, **options)), " ".join(
            str(warning.message) for warning in caught
        )


def repaired_count(text):
    return int(re.search(r"Repaired (?:about )?([\d,]+) pixel", text)[1].replace(",", ""))


def command(*words):
    return cli.main(["denoise", *map(str, words)])


@pytest.mark.parametrize(
    ("fraction", "value"), [(0.0002, 3000), (0.002, 65535), (0.05, 0), (0.1, 4095), (0.03, None)]
)
def test_faults_are_repaired_and_counted(fraction, value, rng):
    sound, clean = subjects.camera(100 * CELLS, rng)
    faulty = rng.random(sound.shape) < fraction
    y = np.where(faulty, rng.uniform(500, 4000, sound.shape) if value is None else value, sound)
    result, messages = denoise_and_warnings(y := y.astype("u2"))
    assert repaired_count(messages) == pytest.approx(faulty.sum(), rel=0.03)
    limit = 1.2 * rmsd(denoise(sound), clean)
    assert rmsd(result[~faulty], clean[~faulty]) < limit
    assert np.quantile(np.abs(result - clean)[faulty], 0.97) < 4 * limit

    unrepaired, messages = denoise_and_warnings(y, repair=False)
    assert "Repaired" not in messages and np.mean(unrepaired[faulty] == y[faulty]) > 0.97
    assert rmsd(unrepaired[~faulty], clean[~faulty]) < limit


def test_a_hot_pixel_that_goes_through_a_stack_is_repaired(rng):
    y, clean = subjects.camera(50 * subjects.ladder(128)["cells, 3D"], rng)
    y[:, 20, 30] += 300
    result, messages = denoise_and_warnings(y)
    assert repaired_count(messages) == len(y) and np.abs(result - clean)[:, 20, 30].max() < 25


def test_the_minimiser_is_not_repaired_and_iterate_warns(rng):
    y = rng.normal(100, 5, (64, 64))
    y[9, 9] = 900
    assert (
        denoise_and_warnings(y, beta=1, delta=2)[0][9, 9] > 850
        and not denoise_and_warnings(y, refine=False)[1]
    )
    with pytest.warns(UserWarning, match="Repaired 1 pixel "):
        assert list(iterate(y))[-1].image[9, 9] < 110


@pytest.mark.parametrize("photons", [0.1, 2, 50, 5000])
def test_sound_noise_needs_no_repair(photons, rng):
    assert denoise_and_warnings(rng.poisson(photons * (0.3 + subjects.ladder()["cells"])))[1] == ""


@pytest.mark.parametrize("width", [0.5, 0.7])
def test_undersampled_spots_are_no_faults(width, rng):
    clean = 20 + 300 * subjects.beads((192, 192), rng, 400, width)
    result, messages = denoise_and_warnings(rng.poisson(clean))
    assert "Repaired" not in messages
    assert result[clean > 130].mean() > 0.9 * clean[clean > 130].mean()
    assert result[clean < 20.1].std() < 0.6 * np.sqrt(20)


def test_the_single_pixels_of_a_sharp_subject_are_no_faults(rng):
    y, clean = subjects.counted(3000 + 27_000.0 * skimage.data.binary_blobs(256, rng=0), rng)
    assert rmsd(denoise_and_warnings(y)[0], clean) < rmsd(y, clean)


@pytest.mark.parametrize(("shape", "photons"), [((512, 512), 0), ((16, 128, 128), 3)])
def test_an_scmos_cameras_empty_field_has_no_spots(shape, photons):
    assert ladder.false_spots(shape, photons) <= 2


@pytest.mark.parametrize(("top", "dtype"), [(255, "u1"), (4095, "u2"), (731.5, "f4")])
def test_saturated_pixels_stay_so_and_their_fraction_is_reported(top, dtype, rng):
    light = 1.6 * top * CELLS
    unclipped = (light + rng.normal(0, 1, light.shape) * np.sqrt(light + 4)).clip(0)
    result, messages = denoise_and_warnings(y := unclipped.clip(0, top).astype(dtype))
    assert (result[y == top] == top).all() and result.max() == top
    noise, error, unclipped_error = (
        np.std((x - light)[light < top / 2]) for x in (y, result, denoise(unclipped))
    )
    assert error < 1.05 * unclipped_error < 0.7 * noise
    percentage = float(re.search(r"([\d.]+)% are saturated", messages)[1])
    assert percentage == pytest.approx(100 * np.mean(y == top), rel=0.05)


def test_saturation_outside_the_sample_is_found(rng):
    y = rng.poisson(np.tile(2000 * CELLS + 50, (6, 6))).astype("u2")
    y[700:702, 300:302] = 4095
    result, messages = denoise_and_warnings(y)
    assert (result[y == 4095] == 4095).all() and "saturated" in messages


def test_tiles_repair_and_count_as_the_whole_does(tmp_path, capsys, rng):
    y = subjects.NOISES["dead and hot pixels"](300 * np.tile(CELLS, (3, 5)), rng)[0].clip(0, 600)
    tifffile.imwrite(tmp_path / "a.tif", y := y.astype("u2"))
    whole, messages = denoise_and_warnings(y)
    assert command(tmp_path / "a.tif", "-o", tmp_path / "b.zarr", "--memory", "12MB", "-q") == 0
    assert messages in capsys.readouterr().err and "saturated" in messages
    assert np.abs(formats.read(tmp_path / "b.zarr").data[:] - whole).max() < 1
    lazy, estimate = denoise_and_warnings(da.from_array(y, 200))
    assert np.abs(lazy - whole).max() < 1 and repaired_count(estimate) == pytest.approx(
        repaired_count(messages), rel=0.1
    )


@pytest.mark.parametrize("option", ["weights", "kappa"])
def test_tiles_equal_the_whole_under_a_map(option, tmp_path, capsys, rng):
    y = 100 * np.tile(CELLS, (2, 5)) + rng.normal(0, 10, (320, 800))
    ramp = np.tile(
        0.2 + {"weights": 10, "kappa": 1.3}[option] * np.linspace(0, 1, 800) ** 2, (320, 1)
    )
    for name, array in (("a.npy", y.astype("f4")), ("map.npy", ramp)):
        np.save(tmp_path / name, array)
    flags = f"--{option}", tmp_path / "map.npy", "--memory", "15MB"
    assert command(tmp_path / "a.npy", "-o", tmp_path / "b.zarr", *flags) == 0
    assert "blocks" in capsys.readouterr().out
    whole = denoise(y.astype("f4"), **{option: ramp})
    assert np.abs(formats.read(tmp_path / "b.zarr").data[:] - whole).max() < 1


@pytest.mark.parametrize("dtype", ["i4", "f8"])
def test_values_that_float32_cannot_hold_are_not_rounded_in_silence(dtype, tmp_path, capsys, rng):
    clean = 2e9 + 100 * CELLS
    y = (clean + rng.normal(0, 10, clean.shape)).astype(dtype)
    assert ("float64" in denoise_and_warnings(y)[1]) == (dtype == "i4")
    tifffile.imwrite(tmp_path / "a.tif", y)
    assert command(tmp_path / "a.tif", "-o", tmp_path / "b.tif") == 0
    assert "--dtype source" in capsys.readouterr().err
    assert command(tmp_path / "a.tif", "-o", tmp_path / "c.tif", "--dtype", "source") == 0
    assert not capsys.readouterr().err and rmsd(tifffile.imread(tmp_path / "c.tif"), clean) < 6


def test_hot_pixels_that_all_lie_in_cells_are_no_photons(rng):
    light = 800 * ndimage.gaussian_filter(subjects.ladder()["sharp blobs"], 2)
    y = rng.poisson(light)
    y.flat[rng.choice(np.flatnonzero(ndimage.minimum_filter(light, 15) > 700), 20, False)] = 4095
    with pytest.warns(UserWarning, match="Repaired 20 pixels"):
        assert denoise(y).max() < 900
