"""The default never harms an image: a small form of benchmarks/ladder.py, and random subjects."""

import ladder
import numpy as np
import pytest
import skimage.data
import subjects
from reference import rmsd

from napari_gcd import denoise

SUBJECTS = subjects.ladder(128)


@pytest.mark.parametrize("name", SUBJECTS)
def test_the_ladder(name):
    rng = np.random.default_rng(0)
    gains = {n: ladder.gains(*subjects.counted(n * SUBJECTS[name], rng)) for n in (3, 300, 30_000)}
    assert all(gain.kept for gain in gains.values()), gains
    assert gains[3].over_input > 3


@pytest.mark.parametrize("seed", range(24))
def test_a_random_subject_at_a_random_exposure(seed):
    rng = np.random.default_rng(seed)
    light = 3 * 10 ** rng.uniform(0, 4) * subjects.random_subject(rng)
    gains = ladder.gains(*rng.choice([subjects.counted, subjects.camera])(light, rng))
    assert gains.kept, gains


@pytest.mark.parametrize("kind", subjects.NOISES)
@pytest.mark.parametrize("name", ["camera", "cells, 3D"])
def test_every_kind_of_noise_is_removed_better_than_by_a_gaussian(kind, name):
    clean = subjects.ladder(192)[name] if kind == "CT" else SUBJECTS[name]
    gains = ladder.gains(*subjects.NOISES[kind](60 * clean, np.random.default_rng(0)))
    assert gains.over_gaussian > 0 and gains.over_input > 2, gains


@pytest.mark.parametrize("kind", ["demosaicked", "shifted", "CT"])
@pytest.mark.parametrize("name", ["crowded fibres", "stained tissue"])
def test_a_dense_subject_is_not_taken_for_its_correlated_noise(kind, name, rng):
    gains = ladder.gains(*subjects.NOISES[kind](1000 * subjects.ladder()[name], rng))
    assert gains.over_input > -ladder.MAX_LOSS_TO_INPUT


@pytest.mark.parametrize("kind", ["dead and hot pixels", "sCMOS"])
def test_a_detectors_pattern_that_goes_through_a_dim_stack(kind, rng):
    assert ladder.gains(*subjects.NOISES[kind](10 * subjects.ladder()["beads, 3D"], rng)).kept


@pytest.mark.parametrize("kind", ["shot", "photomultiplier"])
def test_a_tenth_of_a_photon_keeps_its_light(kind):
    light = 0.2 * subjects.ladder()["phase of a cell"] + 0.05
    y, clean = subjects.NOISES[kind](light, np.random.default_rng(0))
    result = ladder.quietly(y)
    assert result.mean() == pytest.approx(y.mean(), rel=0.02)
    assert rmsd(result, clean) < rmsd(y, clean) / 10


@pytest.mark.parametrize("name", ["gravel", "grass", "brick"])
def test_an_unblurred_texture_that_hides_its_noise_is_left_alone(name):
    y, clean = subjects.counted(
        100.0 * getattr(skimage.data, name)()[:256, :256], np.random.default_rng(0)
    )
    assert ladder.gains(y, clean).over_input > -ladder.MAX_LOSS_TO_INPUT


@pytest.mark.parametrize("photons", [10, 100, 1000])
def test_a_few_beads_on_no_background_at_all(photons, rng):
    light = photons * subjects.beads((192, 192), rng, 2000)
    assert ladder.gains(*subjects.counted(light, rng)).kept


@pytest.mark.parametrize("width", [0.5, 0.7])
@pytest.mark.parametrize("photons", [100, 3000])
def test_crowded_undersampled_spots_are_not_taken_for_noise(width, photons, rng):
    light = 5 + photons * subjects.beads((192, 192), rng, 100, width)
    assert ladder.gains(*subjects.counted(light, rng)).over_gaussian > 0


def test_well_exposed_nuclei_keep_their_intensity():
    rng, (z, y, x) = np.random.default_rng(0), np.indices((20, 80, 80))
    clean = np.zeros(z.shape)
    for a, b, c in rng.random((40, 3)) * clean.shape:
        clean = np.maximum(clean, 200.0 * (12 * (z - a) ** 2 + (y - b) ** 2 + (x - c) ** 2 < 25))
    clean = subjects.blur(clean, (0.6, 2, 2)) + 3
    noisy = np.rint(rng.poisson(10 * clean) / 10).astype("u1")
    result = denoise(noisy, spacing=(5, 1, 1))
    assert np.std(result - clean) < 0.7 * np.std(noisy - clean)
    assert result[clean > 70].mean() == pytest.approx(clean[clean > 70].mean(), rel=0.003)


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("width", [1, 1.3, 2])
def test_spots_of_six_sigmas_keep_their_sum(ndim, width):
    assert 0.9 < ladder.spot_sums(ndim, width, 6)[0] < 1.05
    assert ladder.spot_sums(ndim, width, 0.3)[1] < 0.5  # which is lost in the noise that goes


def test_a_colour_image_is_denoised_even_if_its_colours_are_not_named():
    light = 40 * subjects.scaled(
        subjects.blur(skimage.data.astronaut()[:192, 150:342] * 1.0, (1, 1, 0))
    )
    pair = subjects.NOISES["demosaicked"](np.moveaxis(light, -1, 0), np.random.default_rng(0))
    y, clean = (np.moveaxis(image, 0, -1) for image in pair)
    assert rmsd(ladder.quietly(y), clean) < 0.7 * rmsd(y, clean)


def test_photons_so_few_that_no_pixel_has_two(rng):
    light = 0.02 * subjects.ladder()["cells"]
    assert ladder.gains(rng.poisson(light).clip(0, 1), light).over_input > 15
    outline = (np.abs(light - 0.008) < 0.0002).astype(np.float32)
    assert np.abs(ladder.quietly(outline) - outline).max() < 0.02
