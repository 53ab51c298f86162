"""The second stage, wherever denoising works."""

import json

import dask.array as da
import numpy as np
import pytest
import scipy.ndimage
import skimage.data
import tifffile
from reference import SIGMA, rmsd, scene
from scipy import ndimage

from napari_gcd import cli, denoise, iterate, load_settings, save_settings
from napari_gcd.engine import stage
from napari_gcd.files import formats
from napari_gcd.model.settings import Settings
from napari_gcd.pipeline import Pipeline
from napari_gcd.tiles import lazy, tiling


def smooth(shape, width=2.0):
    """Return a subject as optics show it, with values from about 40 to 160."""
    field = scipy.ndimage.gaussian_filter(np.random.default_rng(1).normal(size=shape), width)
    return (100 + 25 * field / field.std()).astype(np.float32)


def noisy(clean, sigma=SIGMA):
    return (clean + np.random.default_rng(2).normal(0, sigma, clean.shape)).astype(np.float32)


def automatic_settings(y, **options):
    return Pipeline(y, Settings(**options)).choose().job.settings


CLEAN = smooth((72, 90))
Y = noisy(CLEAN)


def test_it_is_on_only_for_an_automatic_least_squares_fit():
    settings = automatic_settings(Y)
    values = {"beta": settings.beta, "delta": settings.delta}
    assert np.array_equal(denoise(Y, **values), denoise(Y, refine=False))
    assert np.array_equal(denoise(Y, refine=True, **values), denoise(Y))
    assert rmsd(denoise(Y), CLEAN) < 0.8 * rmsd(denoise(Y, **values), CLEAN)
    assert (
        not automatic_settings(Y, data_fit="huber").refine
        and not automatic_settings(Y, psf=np.array([[-0.1, 1.2, -0.1]])).refine
    )


@pytest.mark.parametrize(
    ("shape", "width", "options"),
    [
        ((3000,), 4, {}),
        ((20, 30, 34), 2, {}),
        ((3, 60, 70), (0, 2, 2), {"spacing": (6, 1, 1)}),
        ((5, 40, 2, 44), (0, 2, 0, 2), {"axes": (3, 1), "channel_axis": 2}),
        ((300, 12, 14), (0, 2, 2), {"axes": (1, 2)}),
        ((256, 260, 2), 2, {}),
        ((1, 60, 70), (0, 2, 2), {}),
        ((60, 70), 2, {"potential": "tv-iso"}),
    ],
)
def test_it_improves_on_the_minimiser_in_every_layout(shape, width, options):
    y = noisy(clean := smooth(shape, width))
    before = y.copy()
    assert rmsd(denoise(y, **options), clean) < 0.9 * rmsd(
        denoise(y, refine=False, **options), clean
    )
    assert np.array_equal(y, before)


@pytest.mark.parametrize(
    "shape", [(1,), (2,), (3, 3), (1, 9), (7, 8), (2, 2, 2), (5, 6, 7), (2, 40)]
)
def test_tiny_images(shape):
    result = denoise(noisy(np.full(shape, 50.0)), refine=True)
    assert rmsd(result, 50) <= 1.001 * rmsd(noisy(np.full(shape, 50.0)), 50)


@pytest.mark.parametrize(
    ("dtype", "scale", "offset"), [("f8", 1, 1e11), ("f8", 1e-40, 0), ("f4", 1e25, 0)]
)
def test_scale_and_offset_do_not_matter(dtype, scale, offset):
    result = denoise((Y.astype(float) * scale + offset).astype(dtype))
    assert result.dtype == dtype
    assert rmsd((result.astype(float) - offset) / scale, denoise(Y)) < 0.03 * SIGMA
    assert rmsd(denoise(Y), CLEAN) < 0.6 * SIGMA


def test_the_strength_still_governs_the_result():
    beta, delta = (settings := automatic_settings(Y)).beta, settings.delta
    removed = [
        rmsd(denoise(Y, beta * f, delta=delta, refine=True), Y) for f in (0, 0.03, 0.2, 1, 8)
    ]
    assert removed[0] == 0 and removed[1] < 0.1 * SIGMA
    assert (np.diff(removed) > 0.02 * SIGMA).all() and removed[-1] > 1.15 * removed[-2]


def test_missing_pixels_stay_missing_and_harm_no_neighbour(rng):
    y = Y.copy()
    y[rng.random(y.shape) < 0.02] = y[20:45, 30:60] = np.nan
    y[3, 3] = np.inf
    result = denoise(y)
    assert np.array_equal(np.isnan(result), ~np.isfinite(y))
    rim = scipy.ndimage.binary_dilation(np.isnan(y), iterations=2) & np.isfinite(y)
    assert rmsd(result[rim], CLEAN[rim]) < 1.25 * rmsd(denoise(Y)[rim], CLEAN[rim])


def test_weights_kappa_and_bounds_keep_their_meaning():
    y, weights, kappa = Y.copy(), np.ones(Y.shape), np.ones(Y.shape)
    y[10:13, 10:13], weights[10:13, 10:13], kappa[40:, 60:] = 1e6, 0, 0
    y[30, 30], weights[30, 30] = 1e3, 1e-4
    result = denoise(y, weights=weights, kappa=kappa, bounds=(None, 150))
    assert np.array_equal(result[40:, 60:], y[40:, 60:].clip(None, 150))
    assert result.max() == 150
    assert np.abs(result - CLEAN.clip(None, 150))[:40].max() < 3 * SIGMA
    assert rmsd(denoise(Y, weights=7.0, kappa=0.5), denoise(Y)) < 0.03 * SIGMA
    assert rmsd(denoise(Y), CLEAN) < 0.6 * SIGMA


def test_padding_stays_as_it_is_and_does_not_darken_the_rim():
    result = denoise(np.pad(Y, 30))
    inside = result[30:-30, 30:-30].copy()
    result[30:-30, 30:-30] = 0
    assert not result.any() and rmsd(inside, CLEAN) < 0.6 * SIGMA
    assert abs(np.mean(np.r_[(inside - CLEAN)[0], (inside - CLEAN)[-1]])) < 0.3 * SIGMA


@pytest.mark.parametrize(
    "options", [{"data_fit": "huber"}, {"data_fit": "l1", "potential": "tv-iso"}]
)
def test_a_robust_fit_does_not_get_its_impulses_back(options, rng):
    y = np.where(rng.random(Y.shape) < 0.05, np.float32(600), Y)
    result = denoise(y, refine=True, **options)
    removed = (y == 600) & (np.abs(denoise(y, **options) - CLEAN) < 4 * SIGMA)
    assert removed.sum() > 0.95 * (y == 600).sum()
    assert np.abs(result - CLEAN)[removed].max() < 4 * SIGMA
    assert rmsd(result, CLEAN) < rmsd(denoise(y, **options), CLEAN)


def test_iterate_yields_sweeps_and_ends_on_what_denoise_returns():
    y = np.stack([Y, 2 * Y])
    images = [
        [r.image.copy() for r in iterate(y, channel_axis=0, refine=on)] for on in (True, False)
    ]
    assert all(map(np.array_equal, images[0][:-1], images[1][:-1])) and len(images[0]) == len(
        images[1]
    )
    assert np.array_equal(images[0][-1], denoise(y, channel_axis=0))


@pytest.mark.parametrize("shape", [(330, 350), (100, 104, 20)])
def test_tiles_leave_no_seam(shape, monkeypatch):
    monkeypatch.setattr(lazy, "_MIN_TILE_BYTES", 1)
    monkeypatch.setattr(lazy, "_CHUNKS_PER_BUDGET", 0)
    monkeypatch.setattr(
        lazy,
        "_chunk_sizes",
        lambda size, _, halo: (size // 2 + 1, size - size // 2 - 1) if size > 99 else (size,),
    )
    monkeypatch.setattr(
        lazy,
        "tiling",
        lambda plan, *_, **__: tiling.Tiling(
            shape, shape, tuple(stage.halo(plan.stages, plan.job).values()), shape
        ),
    )
    y = np.random.default_rng(0).poisson(smooth(shape).clip(0)).astype(np.float32)
    assert np.abs(denoise(da.from_array(y, 37)).compute() - denoise(y)).max() < 0.1 * SIGMA


def test_the_commands_tiles_agree_with_the_whole(tmp_path, capsys):
    np.save(tmp_path / "a.npy", y := noisy(smooth((700, 900))))
    assert (
        cli.main(
            ["denoise", str(tmp_path / "a.npy"), "-o", str(tmp_path / "b.zarr"), "--memory", "20MB"]
        )
        == 0
    )
    assert "refined). Solved in" in capsys.readouterr().out
    assert np.abs(formats.read(tmp_path / "b.zarr").data[:] - denoise(y)).max() < 0.1 * SIGMA


@pytest.mark.parametrize("suffix", [".ome.tif", ".ome.zarr", ".nii.gz", ".mrc"])
def test_an_export_gives_the_same_pixels_again(tmp_path, suffix):
    out = tmp_path / f"b{suffix}"
    tifffile.imwrite(tmp_path / "a.tif", y := scipy.ndimage.shift(Y, 0.5, order=1, mode="nearest"))
    assert cli.main(["denoise", str(tmp_path / "a.tif"), "-o", str(out)]) == 0
    image_file = formats.read(out)
    assert (image_file.provenance["version"], image_file.provenance["settings"]["refine"]) == (
        3,
        True,
    )
    pixels = image_file.replace(data=image_file.data[:]).transposed_to("YX", "").data
    assert np.array_equal(denoise(y, **load_settings(out)), pixels)
    assert np.array_equal(denoise(y, **image_file.provenance["settings"]), pixels)


def test_the_flags(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", Y)
    tifffile.imwrite(tmp_path / "loud.tif", loud := noisy(CLEAN, 25))

    def run(name, *flags):
        out = tmp_path / f"{len(list(tmp_path.iterdir()))}.tif"
        assert cli.main(["denoise", str(tmp_path / name), "-o", str(out), *map(str, flags)]) == 0
        return tifffile.imread(out)

    assert np.array_equal(run("a.tif", "--beta", 2, "--refine"), denoise(Y, 2, refine=True))
    assert np.array_equal(run("a.tif", "--no-refine"), denoise(Y, refine=False))
    saved = load_settings(tmp_path / "2.tif")
    assert np.array_equal(run("loud.tif", "--settings", tmp_path / "2.tif"), denoise(loud, **saved))
    anew = run("loud.tif", "--settings", tmp_path / "2.tif", "--refinement", "auto")
    assert np.array_equal(anew, denoise(loud, **saved | {"refinement": None}))


@pytest.mark.parametrize("header", [{"version": 1}, {}])
def test_documents_of_version_1_are_not_refined(header, tmp_path):
    (tmp_path / "s.json").write_text(json.dumps(header | {"settings": {"beta": None}}))
    assert load_settings(tmp_path / "s.json") == {"beta": None, "refine": False}
    save_settings(tmp_path / "s.json")
    assert load_settings(tmp_path / "s.json")["refine"] is None


def test_what_cannot_be_refined_is_refused():
    with pytest.raises(ValueError, match="refine can be used with a psf only if"):
        denoise(Y, psf=1.0, refine=True, data_fit="l1")
    with pytest.raises(TypeError, match="refine must be True or False"):
        denoise(Y, refine="yes")
    good = automatic_settings(Y).refinement[0].to_json()
    with pytest.raises(ValueError, match=r"another kind of image.*refinement to None"):
        denoise(scene((5, 6, 7)), refinement=[good])
    minimiser, wiener = {"kind": "minimiser", "weight": 1}, good["passes"][1] | {"weight": 0}
    assert denoise(Y, refinement=[good | {"passes": [minimiser, wiener]}]).shape == Y.shape
    for spoilt in (
        {"passes": [minimiser, wiener | {"patch": [3, 3]}]},
        {"passes": [minimiser, wiener | {"patch": [128, 2]}]},
        {"passes": [minimiser]},
        {"passes": [minimiser, wiener | {"weight": 1}]},
        {"passes": [minimiser, wiener, {"kind": "gaussian", "weight": 0, "widths": [1]}]},
        {"passes": [minimiser, wiener, {"kind": "median"}]},
        {"passes": [minimiser, wiener, 3]},
        {"noise": good["noise"] | {"sigma": [1] * 99}},
        {"noise": good["noise"] | {"spectrum": [[0, 1], [1, 1]]}},
        {"extra": 1},
    ):
        with pytest.raises(ValueError, match="refinement is not as an export records it"):
            denoise(Y, refinement=[good | spoilt])


def test_a_refinement_has_any_number_of_passes():
    settings = automatic_settings(Y)
    good = settings.refinement[0].to_json()
    gaussians = [{"kind": "gaussian", "weight": 0.5, "widths": [w, w]} for w in (1, 3)]
    passes = [good["passes"][1] | {"weight": 0}, *gaussians]
    result = denoise(
        Y, settings.beta, delta=settings.delta, refine=True, refinement=[good | {"passes": passes}]
    )
    expected = (ndimage.gaussian_filter(Y, 1) + ndimage.gaussian_filter(Y, 3)) / 2
    assert rmsd(result, expected) < 0.01 * SIGMA


def test_intensities_are_kept():
    clean = skimage.data.cell()[250:500, 300:550].astype(np.float32)
    y = np.random.default_rng(0).poisson(clean / 4).astype(np.float32) * 4
    result = denoise(y)
    assert rmsd(result, clean) < 0.3 * rmsd(y, clean)
    for region in (clean > -1, clean > 150, clean < 40):
        assert result[region].mean() == pytest.approx(y[region].mean(), rel=0.01)
