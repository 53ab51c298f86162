"""The noise that is measured, against the noise that was drawn; and the user's own sample of it."""

import json
import warnings

import ladder
import numpy as np
import pytest
import scipy.fft
import subjects
import tifffile
from reference import rmsd

from napari_gcd import cli, denoise, load_settings
from napari_gcd.files import formats
from napari_gcd.model.noise_model import Stripes
from napari_gcd.model.settings import Settings
from napari_gcd.noise import estimation, residual
from napari_gcd.noise.model import Noise
from napari_gcd.noise.power import Correlation
from napari_gcd.pipeline import Pipeline

SUBJECTS = subjects.ladder()


def run(y, **options):
    return Pipeline(y, Settings(**options)).choose().run()


@pytest.mark.parametrize("photons", [10, 300, 10_000])
@pytest.mark.parametrize("name", ["beads", "cells", "camera", "cells, 3D"])
def test_the_variance_follows_the_cameras_line(name, photons, rng):
    y, clean = subjects.camera(photons * SUBJECTS[name], rng)
    measured = estimation.estimate(y.astype(np.float32))
    assert measured.kind == "white"
    at = np.quantile(clean, [0.1, 0.5, 0.9])
    assert np.interp(at, measured.brightness, measured.variance) == pytest.approx(
        2 * (at - 100) + 9, rel=0.25
    )


@pytest.mark.parametrize("kind", ["demosaicked", "enlarged", "shifted", "slow amplifier", "CT"])
def test_the_spectrum_is_that_of_the_drawn_noise(kind, rng):
    y, clean = subjects.NOISES[kind](30 * SUBJECTS["camera"], rng)
    measured = estimation.estimate(y.astype(np.float32))
    (rows, columns), noise = measured.spectrum.shape, y - clean
    patches = noise.reshape(-1, rows, 256 // columns, columns).swapaxes(1, 2)
    true = np.mean(scipy.fft.dctn(patches, axes=(2, 3), norm="ortho") ** 2, axis=(0, 1))
    strong = true > true.mean() / 10
    assert np.median(np.abs(np.log(measured.spectrum * true.mean() / true)[strong])) < 0.25
    assert measured.sigma == pytest.approx(noise.std(), rel=0.15)


@pytest.mark.parametrize(
    ("name", "kind", "along"),
    [
        ("cells", "striped rows", (1,)),
        ("camera", "striped columns", (0,)),
        ("cells, 3D", "striped rows", (2,)),
        ("cells, 3D", "striped columns", (0, 1)),
    ],
)
def test_stripes_are_found_and_removed(name, kind, along, rng):
    y, clean = subjects.NOISES[kind](100 * SUBJECTS[name], rng)
    result, outcome = run(y)
    assert [stripes.along for stripes in outcome.settings.refinement[0].noise.stripes] == [along]
    assert np.std((result - clean).mean(along)) < 0.5 * np.std((y - clean).mean(along))


@pytest.mark.parametrize("period", [3, 8, 21])
def test_a_grating_is_no_stripes(period, rng):
    y, clean = subjects.camera(
        np.tile(200 + 800.0 * (np.arange(200) % period < period / 2), (200, 1)), rng
    )
    result, outcome = run(y)
    assert not outcome.settings.refinement[0].noise.stripes
    assert rmsd(result, clean) < rmsd(y, clean) / 2


def test_the_power_of_stripes_after_a_filter_is_that_of_drawn_ones(rng):
    noise = rng.normal(size=(4000, 40)) + 0.7 * rng.normal(size=(4000, 1))
    taps = np.array([[1.0, 2.0, -1.0]])
    drawn = np.var(scipy.signal.convolve2d(noise, np.outer(taps, taps), "valid"))
    model = Correlation(np.ones((1, 1)), (Stripes((1,), 0.49),))
    assert model.filtered_power([taps, taps]).item() == pytest.approx(drawn, rel=0.03)


# The check of what was removed


def test_noise_passes_the_check_and_the_subject_does_not(rng):
    y, clean = subjects.camera(3000 * SUBJECTS["beads"], rng)
    sound = residual.measure(residual.Trial(y, clean))
    assert sound.passed and sound.removed == pytest.approx(rmsd(y, clean), rel=0.05)
    assert max(abs(sound.bright_change), sound.bias / 10, abs(sound.laplacian) / 10) < 0.01
    dimmed = residual.measure(residual.Trial(y, 100 + 0.9 * (clean - 100)))
    assert not dimmed.passed and dimmed.bright_change == pytest.approx(-0.1, abs=0.01)
    blurred = residual.measure(residual.Trial(y, subjects.blur(clean, 1)))
    assert not blurred.passed and blurred.laplacian > 0.7
    y, clean = subjects.camera(3000 * SUBJECTS["camera"], rng)
    shifted = residual.measure(residual.Trial(y, np.roll(clean, 1, 0)))
    assert not shifted.passed and shifted.edge_ratio > 2


def test_a_few_faults_do_not_fail_the_check(rng):
    y = subjects.camera(100 * SUBJECTS["cells"], rng)[0]
    y[50:52, 50:52] += 3000
    assert not run(y)[1].noise_checks[0].fell_back


def test_a_model_that_fails_the_check_gives_way_to_a_cautious_one(monkeypatch, rng):
    y, clean = subjects.camera(3000 * SUBJECTS["beads"], rng)
    honest = estimation.estimate

    def mistaken(y, measured, *, white=False):
        """Take the beads for correlated noise."""
        if white:
            return honest(y, measured, white=True)
        power = np.exp(-np.add.outer(*[np.arange(8.0) ** 2 / 4] * 2)) + 1e-4
        return Noise.white(y, 2 * y.std())._replace(spectrum=power / power.mean())

    monkeypatch.setattr(estimation, "estimate", mistaken)
    with pytest.warns(UserWarning, match="did not look like noise.*more cautious"):
        assert rmsd(denoise(y), clean) < 0.8 * rmsd(y, clean)


@pytest.mark.parametrize("options", [{}, {"refine": False}, {"psf": 1.0}, {"data_fit": "huber"}])
def test_every_automatic_job_is_checked(options, rng):
    y = 100 * SUBJECTS["camera"][:96, :96] + rng.normal(0, 5, (96, 96))
    (check,) = run(y, **options)[1].noise_checks
    assert check.residual.passed and not check.fell_back
    assert check.sigma == pytest.approx(5, rel=0.1) and 3 < check.residual.removed < 5.5
    assert not run(y, beta=1, **options)[1].noise_checks


@pytest.mark.parametrize("suffix", [".ome.tif", ".ome.zarr", ".nii.gz", ".mrc"])
def test_exports_keep_the_figures(tmp_path, suffix, rng):
    y = subjects.NOISES["dead and hot pixels"](100 * SUBJECTS["cells"][:96, :96], rng)[0]
    tifffile.imwrite(tmp_path / "a.tif", y := y.astype("u2"))
    out = tmp_path / f"b{suffix}"
    assert cli.main(["denoise", str(tmp_path / "a.tif"), "-o", str(out)]) == 0
    recorded, (result, outcome) = formats.read(out).provenance["run"], run(y)
    assert recorded["noise"][0]["residual"] == outcome.noise_checks[0].residual._asdict()
    assert recorded["repaired"] == [outcome.pixel_counts[0].repaired] != [0]
    assert load_settings(out)["refinement"]
    assert np.array_equal(ladder.quietly(y, **json.loads(json.dumps(load_settings(out)))), result)


# The user's sample


def test_a_sample_has_the_last_word(rng):
    y = 100 * SUBJECTS["camera"][:128, :128] + rng.normal(0, 8, (128, 128))
    runs = (run(y, noise=rng.normal(0, sigma, (64, 64))) for sigma in (2, 8, 12))
    results, outcomes = zip(*runs, strict=True)
    assert rmsd(results[0], y) < 2 < 7 < rmsd(results[1], y) < rmsd(results[2], y)
    assert [outcome.noise_checks[0].sigma for outcome in outcomes] == pytest.approx(
        [2, 8, 12], rel=0.15
    )
    assert not any(outcome.pixel_counts[0].repaired for outcome in outcomes)


def test_a_sample_tells_noise_from_a_texture_that_looks_the_same(rng):
    y, sample = (
        10 * subjects.blur(rng.normal(size=shape), 1, axes=(-2, -1))
        for shape in ((160, 160), (3, 90, 90))
    )
    with pytest.warns(UserWarning, match="pass a sample"):
        assert denoise(y).std() > 0.95 * y.std()
    assert denoise(y, noise=sample).std() < 0.3 * y.std()


@pytest.mark.parametrize(("name", "shape"), [("cells", (5, 64, 64)), ("cells, 3D", (64, 64))])
def test_dark_frames_leave_the_shot_noise_to_the_image(name, shape, rng):
    y, clean = subjects.camera(200 * SUBJECTS[name], rng)
    dark = subjects.camera(np.zeros(shape), rng)[0]
    assert (
        rmsd(denoise(y, noise=dark), clean) < 1.05 * rmsd(denoise(y), clean) < 0.7 * rmsd(y, clean)
    )


def test_each_channel_takes_its_own_part_of_a_sample(rng):
    y, sample = (rng.normal(0, [2, 20], (side, side, 2)) for side in (64, 40))
    checks = run(y, channel_axis=-1, noise=sample)[1].noise_checks
    assert [check.sigma for check in checks] == pytest.approx([2, 20], rel=0.1)


def test_the_flag_and_its_export(tmp_path, rng):
    y, sample = rng.normal(50, 8, (64, 64)).astype("f4"), rng.normal(50, 3, (40, 40)).astype("f4")
    for name, array in (("a.tif", y), ("dark.tif", sample)):
        tifffile.imwrite(tmp_path / name, array)
    words = "denoise", tmp_path / "a.tif", "--noise", tmp_path / "dark.tif", "-o"
    assert cli.main([*map(str, words), str(tmp_path / "b.tif")]) == 0
    assert np.array_equal(tifffile.imread(tmp_path / "b.tif"), result := denoise(y, noise=sample))
    assert np.array_equal(denoise(y, **load_settings(tmp_path / "b.tif")), result)
    assert cli.main([*map(str, words), str(tmp_path / "dark.tif"), "--overwrite"]) == 1


@pytest.mark.parametrize(
    ("sample", "error", "text"),
    [
        (5.0, TypeError, "not the number 5"),
        (np.ones((40, 40)), ValueError, "constant, missing or too small"),
        (np.eye(3), ValueError, "larger crop"),
        (np.full((40, 40), np.nan), ValueError, "missing"),
        (1e9 * np.eye(40), ValueError, "same unit"),
    ],
)
def test_a_useless_sample_is_refused(sample, error, text, rng):
    with pytest.raises(error, match=text):
        denoise(rng.normal(0, 1, (40, 40)), noise=sample)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (lambda y: 257 * y[:40, :40], "too strong"),
        (lambda y: y, "too strong"),
        (lambda y: y[:40, :40] / 16, "only 0.06"),
        (lambda y: np.stack([y[:40, :40]] * 3, -1), "only 0.0"),
    ],
    ids=["another unit", "the subject", "a smaller unit", "saved as RGB"],
)
def test_a_given_noise_that_the_image_contradicts_is_named(wrong, message, rng):
    y = np.pad(200 * subjects.ladder(128)["cells"], (48, 0)) + rng.normal(100, 5, (176, 176))
    with pytest.warns(UserWarning, match=message):
        denoise(y, noise=wrong(y))
    with pytest.warns(UserWarning, match=message):
        denoise(y, 2, refine=True, noise=wrong(y))
    with warnings.catch_warnings(action="error", category=UserWarning):
        denoise(y, noise=y[:40, :40])


@pytest.mark.filterwarnings("error")
def test_a_constant_image_gets_no_warning():
    assert (denoise(np.full((40, 40), 7)) == 7).all()
