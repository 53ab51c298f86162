"""What a joint axis gains, and what it must not do, against series whose truth is known."""

import numpy as np
import pytest
import series
import skimage.data
import subjects
from scipy import ndimage

from napari_gcd import denoise

SIDE = 64


def gain(x, other, clean):
    """Return by how many dB `x` is nearer to `clean` than `other` is."""
    return 10 * np.log10(np.mean((other - clean) ** 2) / np.mean((x - clean) ** 2))


def alone(y):
    return denoise(y, axes=range(1, y.ndim))


@pytest.mark.parametrize(
    ("name", "least"),
    [
        ("Still, two frames", 1),
        ("Drift of 0.1 pixel a frame", 5),
        ("Drift of 2 pixels a frame", 0),
        ("Bleaching to a fifth", 6),
        ("Flicker of 50%", 6),
        ("Unrelated frames", -0.1),
        ("Spectrum", 2),
        ("Slowly drifting volume", 3.5),
    ],
)
def test_a_series_gains_over_its_frames_alone(name, least, rng):
    make, frames = series.SERIES[name]
    y, clean = subjects.camera(30 * make(min(frames, 70), 96 if frames < 13 else SIDE, rng), rng)
    assert gain(denoise(y, joint_axis=0), alone(y), clean) > least


def test_random_series_are_never_behind_their_frames_alone():
    for seed in range(4):
        rng = np.random.default_rng(seed)
        velocity, frames = rng.exponential(3, 2), int(rng.integers(5, 12))
        light = series.drift(series.scene(96, rng), frames, velocity) * 10 ** rng.uniform(0.5, 3.5)
        y, clean = subjects.camera(light, rng)
        assert gain(denoise(y, joint_axis=0), alone(y), clean) > -0.1, seed


def test_colours_do_as_well_as_luma_and_chroma(rng):
    clean = skimage.data.astronaut()[:160, 150:310].astype(np.float32)
    y = clean + rng.normal(0, 20, clean.shape)
    turn = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
    turned = denoise(y @ turn.T, channel_axis=-1) @ turn
    assert gain(denoise(y, joint_axis=-1), turned, clean) > -0.2


def test_noise_that_the_colours_have_in_common_is_removed(rng):
    clean = skimage.data.astronaut()[:160, 150:310].astype(np.float32)
    y = clean + rng.normal(0, 8, clean.shape) + rng.normal(0, 16, (160, 160, 1))
    assert gain(denoise(y, joint_axis=-1), denoise(y, channel_axis=-1), clean) > 0


def test_brief_spots_keep_their_height_and_stay_in_their_frame(rng):
    flashes, fast_spot = series.brief_spots(24, 96, rng)
    light = series.add_spots(30 * series.still(24, 96, rng), flashes + fast_spot, 30)
    y, clean = subjects.camera(light, rng)
    x = denoise(y, joint_axis=0)
    error = (x - clean) / 60
    for places in (flashes, fast_spot):
        assert abs(np.mean([error[place] for place in places])) < 0.15
        beside = [error[t + step, row, column] for t, row, column in places for step in (-1, 1)]
        assert np.abs(beside).mean() < 0.05
    assert gain(x, alone(y), clean) > 4


def test_a_transient_does_not_show_before_it_happens(rng):
    places = [(0, row, column) for row in (16, 48) for column in (16, 48)]
    glow = series.add_spots(np.zeros((1, SIDE, SIDE)), places, 30, 3)
    light = 20 * series.still(70, SIDE, rng)
    light[30:] += glow * 0.8 ** np.arange(40)[:, None, None]
    y, clean = subjects.camera(light, rng)
    error = (denoise(y, joint_axis=0) - clean)[:, 16::32, 16::32].mean(axis=(1, 2)) / 60
    assert np.abs(error[:30]).max() < 0.05 and abs(error[30]) < 0.15


def test_a_spot_stays_in_its_channel(rng):
    places = [(0, row, column) for row in range(12, 128, 26) for column in range(12, 128, 26)]
    clean = series.add_spots(60 * series.still(3, 128, rng), places, 50)
    y = clean + rng.normal(0, 5, clean.shape)
    x = denoise(y, joint_axis=0)
    assert np.abs((x - clean)[1:, 12::26, 12::26].mean(axis=(1, 2))).max() < 0.02 * 50
    assert gain(x, denoise(y, channel_axis=0), clean) > 1


def test_arrival_times_are_not_shifted(rng):
    bins = np.arange(32)[:, None, None]
    lifetime, dim = np.where(np.arange(SIDE) < SIDE / 2, 4, 9), np.arange(SIDE) < SIDE / 2
    clean = np.where(dim, 1.0, 10.0)[:, None] * np.exp(-bins / lifetime)
    y = rng.poisson(clean)
    raw, arrival, true = (
        (bins * x).sum(0) / x.sum(0).clip(1) for x in (y, denoise(y, joint_axis=0), clean)
    )
    shift = arrival - true
    assert np.abs(shift.reshape(2, SIDE // 2, 2, -1).mean(axis=(1, 3))).max() < 0.2
    assert shift.std() < np.std(raw - true) / 2


def test_frames_tell_correlated_noise_from_a_dense_texture(rng):
    light = 30 * series.still_texture(16, 96, rng)
    y, clean = map(np.stack, zip(*[subjects.NOISES["shifted"](a, rng) for a in light], strict=True))
    assert gain(denoise(y, joint_axis=0), y, clean) > 8


def test_noise_that_lasts_for_several_frames_is_not_taken_for_the_scene(rng):
    clean = 30 * series.still(24, SIDE, rng)
    y = clean + ndimage.uniform_filter1d(rng.normal(0, 8, clean.shape), 4, 0, mode="wrap")
    assert gain(denoise(y, joint_axis=0), alone(y), clean) > -0.1
    copies = np.repeat(y[:1], 6, axis=0)
    assert gain(denoise(copies, joint_axis=0), alone(copies), clean[:6]) > -0.1


@pytest.mark.parametrize("shape", [(SIDE, SIDE), (SIDE,)], ids=["pixels", "columns"])
def test_a_cameras_fixed_pattern_is_not_taken_for_the_scene(shape, rng):
    clean = 60 * ndimage.gaussian_filter(series.still(16, SIDE, rng), (0, 2, 2))
    y = clean + rng.normal(0, 12, clean.shape) + rng.normal(0, 6, shape)
    assert gain(denoise(y, joint_axis=0), alone(y), clean) > -0.1


def test_noise_that_lasts_only_a_little_is_still_shared(rng):
    clean = 30 * series.still(24, SIDE, rng)
    noise = rng.normal(0, 8, clean.shape)
    y = clean + noise + 0.15 * np.roll(noise, 1, 0)
    assert gain(denoise(y, joint_axis=0), alone(y), clean) > 4


def test_grey_that_is_stored_as_rgb_is_not_shared(rng):
    y = np.dstack([subjects.camera(30 * series.scene(96, rng), rng)[0]] * 3)
    assert np.array_equal(denoise(y, joint_axis=-1), denoise(y, channel_axis=-1))


def test_bands_may_differ_in_their_noise(rng):
    clean = 100 * series.spectrum(8, SIDE, rng)
    y = clean + rng.normal(size=clean.shape) * rng.uniform(2, 20, (8, 1, 1))
    assert gain(denoise(y, joint_axis=0), denoise(y, channel_axis=0), clean) > 1


@pytest.mark.filterwarnings("ignore:Repaired")
def test_an_scmos_cameras_noisy_pixels_leave_no_specks(rng):
    y, clean = subjects.scmos(5 * series.still(20, 96, rng), rng)
    error = denoise(y, joint_axis=0) - clean
    specks = error - ndimage.median_filter(error, (1, 3, 3))
    assert np.abs(specks).max() < np.std(y - clean) / 2


def test_sparse_counts_keep_their_light(rng):
    y, clean = subjects.counted(series.still(24, 96, rng), rng)
    x = denoise(y, joint_axis=0)
    assert x.mean() == pytest.approx(y.mean(), rel=0.02) and gain(x, alone(y), clean) > 3


@pytest.mark.parametrize("value", [np.nan, 0])
def test_a_missing_or_empty_frame_stays_so_and_spoils_no_other(value, rng):
    y, clean = subjects.camera(30 * series.still(12, SIDE, rng), rng)
    whole, others = denoise(y, joint_axis=0), np.arange(12) != 5
    y[5], y[8, 20:30, 20:30] = value, np.nan
    x = denoise(y, joint_axis=0)
    assert np.array_equal(x[5], y[5], equal_nan=True) and (np.isnan(x) == np.isnan(y)).all()
    x[8] = whole[8]
    assert gain(x[others], whole[others], clean[others]) > -0.7
