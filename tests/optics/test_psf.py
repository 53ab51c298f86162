"""PSFs from optics, against closed forms, and from beads, against the PSF that made them."""

import re

import numpy as np
import pytest
from scipy import ndimage, special

from napari_gcd import Optics, denoise, load_settings, save_settings
from napari_gcd.model import diffraction
from napari_gcd.tuning import beads


def width(line, step):
    """Return the full width at half maximum."""
    fine = ndimage.zoom(line, 50, order=3, grid_mode=True, mode="nearest")
    return np.count_nonzero(fine > fine.max() / 2) * step / 50


def widths(optics, spacing=(0.05, 0.02, 0.02)):
    psf = diffraction.kernel(optics, spacing, 61)
    z, y, x = (n // 2 for n in psf.shape)
    assert psf.sum() == pytest.approx(1) and psf[z, y, x] > 0.98 * psf.max()
    return width(psf[:, y, x], spacing[0]), width(psf[z, y], spacing[2])


def test_a_low_aperture_gives_airys_disc_and_a_sinc_along_the_axis():
    psf = diffraction.kernel(Optics(0.15, 0.5), (4, 0.1, 0.1), 41)
    z, y, x = (n // 2 for n in psf.shape)
    v = 2 * np.pi * 0.15 / 0.5 * 0.1 * np.arange(1, 60)
    np.testing.assert_allclose(
        psf[z, y, x + 1 : x + 60] / psf[z, y, x], (2 * special.j1(v) / v) ** 2, atol=0.01
    )
    on_axis = np.sinc(4 * np.arange(-z, z + 1) * (1 - np.sqrt(1 - 0.15**2)) / 0.5) ** 2
    np.testing.assert_allclose(psf[:, y, x] / psf[z, y, x], on_axis, atol=0.01)


def test_each_mode_narrows_the_focus_as_it_should():
    wide = np.array(widths(Optics(1.2, 0.5, 1.33)))
    assert wide[1] == pytest.approx(0.53 * 0.5 / 1.2, rel=0.1)
    closed, two_photon, opened = (
        np.array(widths(Optics(1.2, 0.5, 1.33, **options)))
        for options in (
            {"mode": "confocal", "pinhole": 0},
            {"mode": "two-photon", "excitation": 1.0},
            {"mode": "confocal", "pinhole": 20},
        )
    )
    # The square of a peak that is nearly Gaussian is narrower by the root of 2.
    np.testing.assert_allclose(closed, wide / 2**0.5, rtol=0.04)
    np.testing.assert_allclose(two_photon, 2 * closed, rtol=0.02)
    np.testing.assert_allclose(opened, wide, rtol=0.03)
    sheet = widths(Optics(0.5, 0.5, 1.33, mode="light-sheet", sheet=1.0))
    assert sheet[0] == pytest.approx(1.0, rel=0.05)


def test_a_pinhole_is_a_convolution_with_a_disc():
    step, numbers = 0.02, (1.2, 0.5, 1.33)
    wide = diffraction.kernel(Optics(*numbers), (step, step))
    radius = np.hypot(*np.mgrid[-15:16, -15:16]) * step
    disc = np.clip((0.61 * 0.5 / 1.2 - radius) / step + 0.5, 0, 1)
    expected = wide * ndimage.convolve(wide, disc)
    psf = diffraction.kernel(Optics(*numbers, mode="confocal"), (step, step))
    cut = (len(wide) - len(psf)) // 2
    assert np.abs(psf - expected[cut:-cut, cut:-cut] / expected.sum()).sum() < 0.02


def test_a_watery_sample_under_oil_stretches_the_focus_to_one_side():
    matched, deep = Optics(1.3, 0.52), Optics(1.3, 0.52, sample=1.33, depth=20)
    assert widths(deep)[0] > 1.4 * widths(matched)[0]
    psf = diffraction.kernel(deep, (0.2, 0.1, 0.1), 21)
    upside_down = diffraction.kernel(Optics(1.3, 0.52, sample=1.33, depth=-20), (0.2, 0.1, 0.1), 21)
    assert np.allclose(psf[::-1], upside_down) and np.abs(psf - psf[::-1]).sum() > 0.1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Optics(1.4, 520), "For 520 nm, give 0.52"),
        (lambda: Optics(1.4, 0.52, 1.33), "below the immersion's"),
        (lambda: Optics(1.4, 0.52, "oil"), "must be a refractive index"),
        (lambda: Optics(0.8, 0.52, mode="light-sheet"), "Give it as sheet"),
        (lambda: denoise(np.ones((9, 9)), psf=Optics(1.4, 0.52)), "Give spacing in microns"),
        (lambda: denoise(np.ones((9, 9)), psf=Optics(1.4, 0.52), spacing=(65, 65)), "in microns"),
    ],
)
def test_wrong_numbers_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_optics_are_saved_for_each_channel(tmp_path):
    each = [Optics(1.4, 0.46), Optics(1.4, 0.6, mode="confocal", pinhole=0.8)]
    for psf in (each, each[1]):
        save_settings(tmp_path / "a.json", psf=psf, spacing=(0.1, 0.1))
        assert load_settings(tmp_path / "a.json")["psf"] == psf


def bells(shape, places, sigmas):
    grid = np.indices(shape).T
    return sum(np.exp(-np.sum(((grid - place) / sigmas) ** 2, axis=-1).T / 2) for place in places)


@pytest.mark.parametrize("count", [1, 6])
def test_beads_as_they_are_saved_give_their_psf(count, rng):
    places = [(19.3, 20.4, 30.2), (22, 70.5, 25.7), (17.6, 24, 85), (20, 75.2, 80.9)]
    places += [(20, 50, 0.5), (20, 78, 84)]  # one is cut off, and one touches another
    y = rng.poisson(100 + 1500 * bells((40, 100, 110), places[:count], (4, 2, 2))).astype("u2")
    y[5, 50, 50], y[:, 25, 40] = 60000, 9000
    psf, report = beads.measure(y, (0.1, 0.05, 0.05), (0.2, 0.07, 0.07), 3)
    middle = [n // 2 for n in psf.kernel.shape]
    ratios = np.array([2, 1.4, 1.4])  # a larger voxel also averages over more
    expected = bells(
        psf.kernel.shape, [middle], np.sqrt([16, 4, 4] + (ratios**2 - 1) / 12) / ratios
    )
    assert np.abs(psf.kernel - expected / expected.sum()).sum() < 0.1
    assert (
        re.search(r"background of (100|99\.9)", report)
        and "resampled" in report
        and "0.9" in report
    )
    assert ("averaged 3 beads, left out" in report) == (count > 1)


@pytest.mark.parametrize(
    "kernel",
    [
        bells((15, 15), [(7, 7)], (2, 1.5)),
        bells((21, 21), [(10, 7), (10, 13)], 1.3),
        np.ones((9, 9)),
        np.eye(9),
        np.array([[0, -1, 0], [-1, 9, -1], [0, -1, 0]]),
    ],
    ids=["bell", "two lobes", "box", "motion", "small"],
)
def test_a_psf_that_needs_nothing_is_only_scaled(kernel):
    psf, report = beads.measure(5 * kernel, (0.1, 0.1), (0.1, 0.1), 2)
    assert np.allclose(psf.kernel, kernel / kernel.sum()) and "used as it is" in report


def test_noise_with_no_bead_and_a_saturated_bead_are_refused(rng):
    for shape in ((64, 64), (9, 31, 31)):
        with pytest.raises(ValueError, match="No bead stands out"):
            beads.measure(rng.poisson(100, shape), (), (), len(shape))
    saturated = rng.poisson(100 + 20000 * bells((41, 41), [(20, 20)], 2)).clip(0, 4095)
    with pytest.raises(ValueError, match="is saturated"):
        beads.measure(saturated, (), (), 2)


@pytest.mark.parametrize(("place", "offset", "fault"), [(10, 0.1, "background"), (14, 0, "centre")])
def test_an_array_is_used_as_it_is_with_a_warning(place, offset, fault, rng):
    with pytest.warns(UserWarning, match=fault):
        denoise(rng.random((32, 32)), psf=bells((21, 21), [(10, place)], 2) + offset)
