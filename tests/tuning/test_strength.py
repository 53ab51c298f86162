"""Automatic strength, against the clean image and a total variation (TV) filter tuned on it."""

import dask.array as da
import numpy as np
import pytest
import scipy.ndimage
import skimage.data
from reference import rmsd
from skimage.restoration import denoise_tv_chambolle

from napari_gcd import denoise
from napari_gcd.model.settings import Settings
from napari_gcd.noise import estimation
from napari_gcd.pipeline import Pipeline

CLEAN = skimage.data.camera()[40:296, 120:376].astype(float)


def resolve(y, settings, match_strength_of=None):
    return Pipeline(y, settings).choose(match_strength_of).job.settings


def white(seed=0):
    return np.random.default_rng(seed).normal(size=CLEAN.shape)


def correlated():
    field = scipy.ndimage.gaussian_filter(white(), 0.8)
    return field / field.std()


NOISY = {
    "white": lambda: CLEAN + 20 * white(),
    "shot": lambda: 6.0 * np.random.default_rng(0).poisson(CLEAN / 6),
    "correlated": lambda: CLEAN + 15 * correlated(),
    "correlated shot": lambda: CLEAN + 1.5 * np.sqrt(CLEAN) * correlated() + 2 * white(1),
    "clipped": lambda: np.clip(np.round(CLEAN + 25 * white()), 0, 255),
}


@pytest.mark.parametrize("kind", NOISY)
def test_it_comes_near_a_tuned_tv(kind):
    y = NOISY[kind]().astype(np.float32)
    sigma = rmsd(y, CLEAN)
    tuned = min(rmsd(denoise_tv_chambolle(y, sigma * w), CLEAN) for w in np.geomspace(0.4, 2, 8))
    assert 20 * np.log10(rmsd(denoise(y), CLEAN) / tuned) < 0.5
    assert estimation.estimate(y).sigma == pytest.approx(sigma, rel=0.2)


@pytest.mark.parametrize("potential", ["fair", "hyperbola", "qgg", "tv", "tv-iso"])
def test_every_potential_is_tuned_and_a_switch_keeps_the_strength(potential):
    y = NOISY["white"]().astype(np.float32)
    huber = resolve(y, Settings())
    first = denoise(y, huber.beta, delta=huber.delta)
    assert rmsd(denoise(y, potential=potential), CLEAN) < 1.15 * rmsd(first, CLEAN)
    other = resolve(y, huber.replace(beta=None, potential=potential), huber)
    switched = denoise(y, other.beta, delta=other.delta, potential=potential)
    assert rmsd(switched, y) == pytest.approx(rmsd(first, y), rel=0.15)
    assert rmsd(switched, CLEAN) < 0.7 * rmsd(y, CLEAN)


@pytest.mark.parametrize("potential", ["qgg", "quadratic"])
def test_a_switch_keeps_the_strength_where_edges_dwarf_the_noise(potential):
    y = (1000 * (CLEAN > 100) + 10 * white()).astype(np.float32)
    huber = Settings(4, delta=3)
    other = resolve(y, huber.replace(beta=None, potential=potential), huber)
    switched = denoise(y, other.beta, delta=3, potential=potential)
    assert rmsd(switched, y) == pytest.approx(rmsd(denoise(y, 4, delta=3), y), rel=0.15)
    assert rmsd(switched, y) > 0.5 * 10


def test_padding_scale_and_offset_change_nothing():
    y = NOISY["white"]()
    best = rmsd(denoise(y), CLEAN)
    assert best < 0.6 * rmsd(y, CLEAN)
    assert rmsd(denoise(np.pad(y, 400))[400:-400, 400:-400], CLEAN) < 1.08 * best
    for scale, offset in ((1e-12, 0), (1e12, 0), (1, 1e9)):
        assert rmsd((denoise(y * scale + offset) - offset) / scale, CLEAN) == pytest.approx(
            best, rel=0.02
        )


def test_each_channel_gets_its_own_values():
    y = np.stack([CLEAN + 5 * white(), 100 * (CLEAN + 30 * white(1))])
    both = resolve(y, Settings(channel_axis=0))
    assert both.beta == tuple(resolve(channel, Settings()).beta for channel in y)


@pytest.mark.parametrize("clean", [skimage.data.camera(), 255 * skimage.data.shepp_logan_phantom()])
def test_a_clean_image_stays_nearly_as_it_is(clean):
    assert rmsd(denoise(clean), clean) < 0.01 * 255


def test_a_huge_volume_is_only_sampled_and_the_choice_repeats():
    reads = []

    def chunk(block_id=None):
        reads.append(block_id)
        return np.random.default_rng(block_id).normal(100, 10, (64, 64, 64))

    volume = da.map_blocks(chunk, chunks=((64,) * 30,) * 3, dtype=float, meta=np.empty((0, 0, 0)))
    first = resolve(volume, Settings())
    assert len(reads) < 200
    assert (first.beta, first.delta) == ((again := resolve(volume, Settings())).beta, again.delta)
