"""Input as users bring it, and the errors for what cannot be used."""

import doctest
import inspect
import subprocess
import sys
import warnings

import dask.array as da
import numpy as np
import pytest
import xarray
from reference import SIGMA, Model, rmsd, scene

from napari_gcd import api, cost, denoise, iterate
from napari_gcd.kernels import cpu
from napari_gcd.model.settings import DEFAULTS, Settings

Y = np.round(scene((17, 23))).clip(0, 127)
MODELS = [{"delta": 4.0}, {"potential": "tv"}, {"potential": "tv-iso"}]


def read_only(y, _):
    y = y.copy()
    y.flags.writeable = False
    return y


def mapped(y, folder):
    (folder / "raw").write_bytes(b"\0" + y.tobytes())
    return np.memmap(folder / "raw", y.dtype, "r", offset=1, shape=y.shape)


TYPES = ["i1", "u1", "i2", ">u2", "i4", "u8", "f2", ">f4", "longdouble"]
FORMS = {
    **{t: lambda y, _, t=t: y.astype(t) for t in TYPES},
    "fortran": lambda y, _: np.asfortranarray(y),
    "reversed": lambda y, _: y[::-1, ::-1].copy()[::-1, ::-1],
    "strided": lambda y, _: y.repeat(2, axis=1)[:, ::2],
    "read-only": read_only,
    "mapped": mapped,
}


@pytest.mark.parametrize("options", MODELS)
@pytest.mark.parametrize("form", FORMS)
def test_any_form_gives_the_same_answer_and_is_left_alone(form, options, tmp_path):
    given = FORMS[form](Y.astype(np.float32), tmp_path)
    result = denoise(given, 2.0, **options)
    assert type(result) is np.ndarray
    assert result.dtype == np.float32
    assert np.array_equal(result, denoise(Y.astype(np.float32), 2.0, **options))
    assert np.array_equal(given, Y)
    assert not np.shares_memory(result, given)


def test_float64_stays_float64():
    assert denoise(Y.astype(">f8"), 1, delta=4).dtype == np.float64


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("scale", [1e-30, 1e-12, 1e12, 1e30])
@pytest.mark.parametrize("potential", ["huber", "fair", "qgg", "tv", "tv-iso"])
def test_scale_does_not_matter(potential, scale, dtype):
    best = denoise(Y, 2.0, potential=potential, delta=4.0, tol=1e-3)
    beta = 2.0 * (scale if potential.startswith("tv") else 1)
    result = denoise((Y * scale).astype(dtype), beta, potential=potential, delta=4.0 * scale)
    assert rmsd(result.astype(float) / scale, best) < 0.01 * SIGMA < 0.1 * rmsd(best, Y)


@pytest.mark.parametrize("options", MODELS)
@pytest.mark.parametrize(("dtype", "offset"), [("u2", 6e4), ("f4", 1e6), ("f8", 1e12)])
def test_a_large_offset_does_not_matter(dtype, offset, options):
    result = denoise((Y + offset).astype(dtype), 2.0, **options)
    assert rmsd(result.astype(float) - offset, denoise(Y, 2.0, tol=1e-3, **options)) < 0.01 * SIGMA


@pytest.mark.parametrize("potential", ["huber", "tv", "tv-iso"])
@pytest.mark.parametrize(
    "shape",
    [(2,), (65,), (1, 9), (9, 1), (2, 2), (3, 129), (1, 7, 8), (7, 1, 8), (7, 8, 1), (2, 2, 2)],
)
def test_awkward_shapes(shape, potential):
    y, options = scene(shape), {"potential": potential, "delta": 4.0}
    assert rmsd(denoise(y, 2.0, tol=1e-4, **options), Model(y, 2.0, **options).by_cvxpy()) < 0.02


@pytest.mark.parametrize("potential", ["huber", "tv", "tv-iso"])
@pytest.mark.parametrize(
    "y", [np.full((1, 1), 3.0), np.zeros((8, 9)), np.full((4, 5, 6), 1e9), np.full((5, 5), np.nan)]
)
def test_what_has_nothing_to_smooth_comes_back(y, potential):
    np.testing.assert_array_equal(denoise(y, potential=potential), y)


@pytest.mark.parametrize("options", MODELS)
def test_beta_zero_only_clips(options):
    assert np.array_equal(denoise(Y, 0, bounds=(60, None), **options), Y.clip(60))


def test_masked_pixels_are_missing():
    masked = np.ma.masked_greater(Y.astype(np.uint8), 120)
    expected = denoise(np.where(Y > 120, np.nan, Y).astype(np.float32), 1, delta=4)
    np.testing.assert_array_equal(denoise(masked, 1, delta=4), expected)


@pytest.mark.parametrize("beta", [None, 1])
def test_a_mask_holds_in_dask_too(beta):
    masked = np.ma.masked_greater(np.where(Y > 120, 255, Y).astype(np.uint8), 200)
    lazy = denoise(da.from_array(masked, chunks=9, asarray=False), beta)
    np.testing.assert_allclose(lazy.compute(), denoise(masked, beta), atol=0.01)


@pytest.mark.parametrize("lazy", [False, True])
def test_xarray_keeps_its_labels(lazy):
    coords = {"x": np.arange(23) / 2, "y": ("y", np.arange(17), {"unit": "um"})}
    image = xarray.DataArray(Y, coords, ("y", "x"), "cells", {"camera": "sCMOS"})
    result = denoise(image.chunk() if lazy else image)
    assert isinstance(result.data, da.Array) == lazy
    xarray.testing.assert_identical(result.compute(), image.copy(data=denoise(Y)))
    *_, last = iterate(image)
    xarray.testing.assert_identical(last.image, result.compute())


def test_xarrays_names_say_which_of_many_axes_are_space():
    y = scene((2, 2, 1, 9, 10))
    result = denoise(xarray.DataArray(y, dims=tuple("TCZYX")), (1, 2), delta=4)
    assert np.array_equal(result, denoise(y, (1, 2), delta=4, axes=(2, 3, 4), channel_axis=1))
    with pytest.warns(UserWarning, match="'time' is smoothed along"):
        denoise(xarray.DataArray(y[0, :, 0], dims=("time", "y", "x")), 1, delta=4)


@pytest.mark.parametrize("shape", [(12, 13, 3), (12, 13, 4), (3, 12, 13)])
def test_colour_without_a_channel_axis_warns(shape):
    with pytest.warns(UserWarning, match="looks like colours.*channel_axis"):
        denoise(scene(shape), 1, delta=4)
    with warnings.catch_warnings(action="error"):
        denoise(scene(shape), 1, delta=4, axes=(0, 1, 2))


@pytest.mark.parametrize("options", MODELS)
def test_a_value_without_weight_does_not_matter(options):
    weights, spoilt = np.ones(Y.shape), Y.copy()
    weights[2, 2], spoilt[2, 2] = 0, 1e9
    results = [denoise(y, 2.0, weights=weights, **options) for y in (Y, spoilt)]
    assert rmsd(results[0] * weights, results[1] * weights) < 0.01 * SIGMA
    assert Y[1:4, 1:4].min() <= results[1][2, 2] <= Y[1:4, 1:4].max()


@pytest.mark.parametrize("options", MODELS)
def test_other_axes_are_independent(options, rng):
    y, kappa = scene((3, 9, 2, 11)), rng.uniform(0.5, 1, (9, 1, 11))
    result = denoise(y, 2.0, axes=(-1, 1), spacing=(1, 2), kappa=kappa, **options)
    for t, c in np.ndindex(3, 2):
        alone = denoise(y[t, :, c], 2.0, spacing=(2, 1), kappa=kappa[:, 0], **options)
        assert np.array_equal(result[t, :, c], alone)


@pytest.mark.parametrize("options", MODELS)
@pytest.mark.parametrize("axes", [(1, 2), (1,)])
def test_many_small_slices_are_still_independent(axes, options):
    y = scene((300, 6, 7))
    result = denoise(y, 2.0, axes=axes, tol=1e-4, **options)
    alone = denoise(y[151], 2.0, axes=[axis - 1 for axis in axes], tol=1e-4, **options)
    assert rmsd(result[151], alone) < 0.01


def test_channels_may_have_their_own_values():
    y = scene((12, 13, 3))
    result = denoise(y, [1, 2, 3], delta=[3, 4, 5], channel_axis=-1)
    assert np.array_equal(result[..., 1], denoise(y[..., 1], 2, delta=4))
    assert rmsd(result[..., 1], denoise(y[..., 1], 1, delta=3)) > 0.05 * SIGMA


def test_iterate_ends_on_what_denoise_returns():
    y = scene((2, 20, 21)).astype(np.float32)
    for options in MODELS:
        *_, last = iterate(da.from_array(y, chunks=7), 2.0, channel_axis=0, **options)
        assert last.converged
        assert np.array_equal(last.image, denoise(y, 2.0, channel_axis=0, **options))


def test_records_compute_only_what_is_read_and_can_be_read_late(monkeypatch):
    options = {"delta": 4, "momentum": False, "tol": 0, "max_iterations": 4, "device": "cpu"}
    expected = [(record.cost, record.gap) for record in iterate(Y, 2, **options)]
    with monkeypatch.context() as patch:
        patch.delattr(cpu, "cost")
        patch.delattr(cpu, "gradient_gap")
        records = list(iterate(Y, 2, **options))
    assert [(record.cost, record.gap) for record in records] == expected
    assert [record.iteration for record in records] == [1, 2, 3, 4]
    assert 0 < records[0].seconds < records[-1].seconds
    with pytest.raises(RuntimeError, match="copy"):
        _ = records[0].image


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (Y * 1j, {}, "image is complex"),
        (np.zeros((0, 4)), {}, "image is empty"),
        (3.0, {}, "image is a single number"),
        ([["a"]], {}, "image must hold real numbers"),
        (np.zeros((2, 2, 2, 2)), {}, r"axes=\(1, 2, 3\)"),
        (Y, {"beta": -1}, "beta must be"),
        (Y, {"beta": np.nan}, "beta must be"),
        (Y, {"beta": (1, 2)}, "beta has 2 entries"),
        (Y, {"delta": 0}, "delta must be"),
        (Y, {"potential": "hubber"}, "Did you mean 'huber'"),
        (Y, {"potential": "qgg", "q": 1}, "q must be"),
        (Y, {"neighbours": 4}, "Did you mean 'neighbors'"),
        (Y, {"neighbors": 26}, "neighbors must be 4 or 8"),
        (Y, {"potential": "tv-iso", "neighbors": 8}, "no diagonal neighbors"),
        (Y, {"weights": -np.ones(Y.shape)}, "weights must be finite and not negative"),
        (Y, {"kappa": np.nan}, "kappa must be finite"),
        (Y, {"weights": np.ones(5)}, "weights has shape"),
        (Y, {"initial": np.ones((2, 17, 23))}, "initial has shape"),
        (Y, {"bounds": (2, 1)}, "bounds are crossed"),
        (Y, {"bounds": 3}, "bounds must be a pair"),
        (Y, {"spacing": (1,)}, "spacing has 1 entries"),
        (Y, {"spacing": (1, 0)}, "spacing must be"),
        (Y, {"axes": (0, 2)}, "axes names axis 2"),
        (Y, {"axes": (0, -2)}, "different axes"),
        (Y, {"axes": (0, 1), "channel_axis": 1}, "channel_axis 1 is among axes"),
        (Y, {"max_iterations": 0}, "max_iterations must be at least 1"),
        (Y, {"inner_iterations": 1.5}, "inner_iterations must be a whole number"),
        (Y, {"momentum": "no"}, "momentum must be True or False"),
        (Y, {"device": "gpu"}, "device must be"),
        (Y, {"potential": "tv-iso", "solver": "gcd"}, "Use solver='dual'"),
        (Y, {"potential": "fair", "solver": "dual"}, "Use solver='gcd'"),
    ],
)
@pytest.mark.parametrize("function", [denoise, iterate])
def test_errors_name_the_argument(function, image, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        function(image, **options)


def test_cost_checks_x():
    with pytest.raises(ValueError, match="x has shape"):
        cost(Y[1:], Y, 1, delta=1)
    with pytest.raises(ValueError, match="x is NaN"):
        cost(Y * np.nan, Y, 1, delta=1)


@pytest.mark.parametrize("function", [denoise, iterate])
def test_a_job_too_large_is_refused_with_its_size(function):
    huge = np.broadcast_to(np.uint8(1), (10_000,) * 3)
    with pytest.raises(MemoryError, match=r"needs 12\.0 TB"):
        function(huge, 1.0, delta=1.0)


def test_importing_loads_nothing_heavy():
    heavy = "{'qtpy', 'napari', 'cupy', 'dask', 'llvmlite'}"
    code = f"import sys, napari_gcd; assert not {heavy} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_every_option_is_documented_and_in_the_signature():
    for name in DEFAULTS:
        assert f"\n{name} : " in inspect.getdoc(Settings)
        assert name in inspect.signature(denoise).parameters


def test_the_examples_in_the_help_run():
    failed, attempted = doctest.testmod(api)
    assert (failed, attempted > 0) == (0, True)
