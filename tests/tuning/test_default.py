"""The result with no options, on subjects and noise of many kinds, against the clean image."""

import warnings

import numpy as np
import pytest
import scipy.ndimage
import skimage.data
from reference import rmsd
from skimage.restoration import denoise_nl_means

from napari_gcd import denoise

CAMERA = skimage.data.camera().astype(np.float32)
CROP = CAMERA[80:240, 170:330]
blur = scipy.ndimage.gaussian_filter


def noisy(clean, sigma, seed=3):
    return (clean + np.random.default_rng(seed).normal(0, sigma, clean.shape)).astype(np.float32)


def best_gaussian(y, clean):
    return min(rmsd(blur(y, width), clean) for width in np.geomspace(0.4, 5, 14))


def points(shape, count, width, height):
    where = tuple(np.random.default_rng(4).integers(8, n - 8, count) for n in shape)
    image = np.zeros(shape)
    image[where] = 1
    return blur(image, width) * height * (2 * np.pi * width**2) ** (len(shape) / 2), where


def texture(shape, width):
    field = blur(np.random.default_rng(5).normal(size=shape), width)
    return 100 + 20 * field / field.std()


@pytest.mark.parametrize(
    "clean",
    [
        blur(CROP, 1.5),
        skimage.data.gravel()[:160, :160],
        texture((160, 160), 3),
        texture((24, 48, 48), 0.9),
    ],
    ids=["optics", "gravel", "mottle", "fine texture in 3D"],
)
@pytest.mark.parametrize("shot", [False, True])
def test_it_beats_the_best_gaussian(clean, shot):
    y = 4.0 * np.random.default_rng(0).poisson(clean.clip(0) / 4) if shot else noisy(clean, 20)
    assert rmsd(denoise(y), clean) < best_gaussian(y, clean)


def test_it_beats_tuned_non_local_means():
    y = noisy(CROP, 20)
    tuned = min(rmsd(denoise_nl_means(y, 5, 6, h, sigma=20), CROP) for h in (8, 11, 14, 18))
    assert rmsd(denoise(y), CROP) < tuned


@pytest.mark.parametrize(
    "clean",
    [
        255 * skimage.data.shepp_logan_phantom()[::2, ::2],
        100.0 * skimage.data.binary_blobs(160, rng=0),
        100.0 * skimage.data.binary_blobs(48, 0.2, 3, rng=0),
    ],
    ids=["Shepp-Logan", "blobs", "blobs in 3D"],
)
def test_it_does_not_harm_a_sharp_subject(clean):
    y = noisy(clean, 15)
    assert rmsd(denoise(y), clean) < 1.02 * rmsd(denoise(y, refine=False), clean) < 0.5 * 15


@pytest.mark.parametrize(
    ("shape", "width", "height"),
    [((400, 400), 1.3, 60), ((400, 400), 1.0, -70), ((400, 400), 2.5, 35), ((32, 96, 96), 1.2, 55)],
)
def test_sparse_spots_survive_and_none_is_invented(shape, width, height):
    clean, where = points(shape, 7, width, height)
    result = denoise(noisy(clean + 100, 10)) - 100
    assert np.median(result[where]) / height > 0.7
    assert np.abs(result[np.abs(clean) < 0.01]).max() < 10


def test_a_thin_fibre_survives():
    rows, columns = np.indices((300, 300))
    clean = 25 * np.exp(-0.5 * (rows - 150 - 40 * np.sin(columns / 50)) ** 2)
    result = denoise(noisy(clean, 10))
    assert result[clean > 20].mean() > 0.7 * clean[clean > 20].mean()
    assert rmsd(result, clean) < 0.2 * 10


def test_one_cell_in_a_wide_frame():
    clean, box = np.full((1100, 1300), 20, np.float32), np.s_[900:980, 150:230]
    clean[box] = CROP[40:120, 40:120]
    y = noisy(clean, 15)
    assert rmsd(denoise(y)[box], clean[box]) < 1.1 * rmsd(denoise(y[box]), clean[box]) < 0.7 * 15


@pytest.mark.parametrize("corner", [(0, 0, 0), (21, 110, 199), (36, 216, 5)])
def test_a_subject_in_padding_is_found(corner):
    y, box = (
        np.zeros((48, 256, 256), np.float32),
        tuple(map(slice, corner, np.add(corner, (12, 40, 40)))),
    )
    y[box] = noisy(clean := texture((12, 40, 40), 2), 20)
    assert rmsd(denoise(y)[box], clean) < best_gaussian(y[box], clean)


@pytest.mark.parametrize(("photons", "gain", "offset"), [(0.05, 1, 0), (0.3, 7.5, 100)])
def test_few_photons(photons, gain, offset):
    clean = blur(CAMERA[::2, ::2], 4) / 255 * photons
    for seed in range(2):
        counts = np.random.default_rng(seed).poisson(clean)
        result = (denoise(gain * counts + offset) - offset) / gain
        assert rmsd(result, clean) < rmsd(counts, clean) / 6
        assert result.mean() == pytest.approx(counts.mean(), rel=0.01)


@pytest.mark.parametrize(
    "resample",
    [
        lambda a: scipy.ndimage.zoom(a[:90, :90], 3, order=3),
        lambda a: scipy.ndimage.zoom(a, (2, 1), order=1),
        lambda a: np.round(scipy.ndimage.zoom(a[:110, :110], 2, order=3)),
        lambda a: scipy.ndimage.shift(a, 0.5, order=1, mode="nearest"),
    ],
    ids=["enlarged", "stretched", "enlarged and rounded", "shifted"],
)
def test_resampled_noise_is_still_noise(resample):
    y = noisy(CROP, 20)
    error = rmsd(denoise(resample(y)), resample(CROP))
    assert error < 1.15 * rmsd(resample(denoise(y)), resample(CROP))
    assert error < 0.75 * rmsd(resample(y), resample(CROP))


def test_clipped_pixels():
    y = noisy(clean := 1.6 * CROP - 50, 20).clip(0, 255)
    assert rmsd(denoise(y), clean.clip(0, 255)) < 0.85 * best_gaussian(y, clean.clip(0, 255))


@pytest.mark.parametrize("mark", [-9999, 65535, -1e9])
@pytest.mark.parametrize("where", [np.s_[:20, :30], np.s_[::17, ::13]], ids=["area", "scattered"])
def test_a_mark_for_no_data_stays_and_harms_nothing(mark, where):
    y, known = noisy(CROP, 20), np.ones(CROP.shape, bool)
    y[where], known[where] = np.nan, False
    expected = rmsd(denoise(y), CROP)
    y[where] = mark
    result = denoise(y)
    assert (result[where] == mark).all()
    assert rmsd(result[known], CROP[known]) < 1.1 * expected < 0.6 * 20


@pytest.mark.parametrize("mark", [np.finfo(np.float32).min, 9.97e36])
@pytest.mark.parametrize("beta", [None, 2])
def test_a_mark_that_drowns_the_image_is_refused(mark, beta):
    y = noisy(CROP, 20)
    y[5, 5] = mark
    with pytest.raises(ValueError, match="set those pixels to NaN"):
        denoise(y, beta)


@pytest.mark.parametrize("name", ["gravel", "grass"])
def test_where_detail_may_be_noise_it_does_little_and_says_so(name):
    clean = getattr(skimage.data, name)()[:256, :256]
    with pytest.warns(UserWarning, match="could not be told from fine detail"):
        assert rmsd(denoise(clean), clean) < 0.1 * clean.std()
    with warnings.catch_warnings(action="error"):
        denoise(noisy(clean, 25))


@pytest.mark.parametrize("offset", [0, 1000])
def test_deblurred_beads_have_no_deep_rings(offset):
    clean = points((128, 128), 9, 0.8, 3000)[0]
    y = np.random.default_rng(0).poisson(blur(clean, 2) + 5).astype(np.float32) + offset
    result = denoise(y, psf=2.0) - offset - 5
    assert result.min() > -10
    assert rmsd(result, clean) < 0.8 * rmsd(y - offset - 5, clean)


@pytest.mark.parametrize("kind", ["shifted", "correlated", "smooth"])
def test_deblurring_does_not_make_an_image_worse(kind):
    clean = skimage.data.cell()[250:380, 350:480].astype(np.float32) if kind == "smooth" else CROP
    y = noisy(blur(clean, 1), {"smooth": 0.5, "shifted": 15, "correlated": 0}[kind])
    if kind == "shifted":
        y, clean = (scipy.ndimage.shift(a, 0.5, order=1, mode="nearest") for a in (y, clean))
    y += blur(noisy(0 * y, 30 * (kind == "correlated")), 1)
    assert rmsd(denoise(y, psf=1.0), clean) < rmsd(y, clean)


def test_correlated_noise_in_a_volume_too_thin_for_longer_patches():
    """Alone it could be a texture, and is left as it is. Once it is known as noise, it goes."""
    y, more = (blur(noisy(np.zeros((n, 3, 8)), 10, seed=n), 1.5) for n in (70, 700))
    with pytest.warns(UserWarning, match="could not be told from fine detail"):
        assert rmsd(denoise(y), y) < 0.1 * y.std()
    assert denoise(y, noise=more).std() < 0.7 * y.std()


@pytest.mark.parametrize("shape", [(25, 43, 73), (200, 200)])
def test_a_clean_smooth_map_is_not_taken_for_enlarged_noise(shape):
    clean = texture(shape, 1.8)
    with pytest.warns(UserWarning, match="could not be told from fine detail"):
        assert rmsd(denoise(clean), clean) < 0.05 * clean.std()


def test_lettering_is_not_taken_for_noise():
    page = np.full((120, 160), 255.0)
    page[30:70, 20:120] = np.where(skimage.data.text()[60:100, 100:200] < 110, 0, 255)
    assert np.abs(denoise(page) - page).max() < 2
