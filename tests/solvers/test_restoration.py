"""Robust fits and blur: every solver against CVXPY, and on real photographs."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse
import skimage.data
from reference import SIGMA, Model, blur_matrix, case, rmsd, scene

from napari_gcd import cost, denoise, iterate
from napari_gcd.engine import prepare
from napari_gcd.kernels import cpu
from napari_gcd.model.job import Job
from napari_gcd.model.settings import Settings
from napari_gcd.operators import blur
from napari_gcd.widget.panels.controls import BLUR, IMPULSES

MODELS = [
    ("gcd", "huber", "huber", False),
    ("gcd", "huber", "huber", True),
    ("gcd", "quadratic", "l2", True),
    ("irn", "tv-iso", "l1", False),
    ("irn", "tv-iso", "l1", True),
    ("irn", "tv-iso", "l2", False),
    ("irn", "lq-iso", "lp", False),
    ("irn", "lq-iso", "l2", True),
    ("irn", "tv", "huber", True),
    ("irn", "huber", "l1", False),
    ("dual", "tv", "l2", True),
    ("dual", "huber", "l2", True),
    ("dual", "tv-iso", "huber", False),
    ("dual", "tv-iso", "l2", True),
    ("fad", "tv-iso", "l2", False),
    ("fad", "tv-iso", "l2", True),
]


def asymmetric_kernel(ndim):
    kernel = np.random.default_rng(2).random((2, 3, 4)[-ndim:]) ** 3
    return kernel / kernel.sum()


def problem(model, shape, variation):
    """Return an image and the options of `model`. For a robust fit, the image has impulses."""
    _, potential, data_fit, blurred = model
    y, options = case(shape, variation, potential)
    y.ravel()[4::11] += 120 * (data_fit != "l2")
    options |= {"data_fit": data_fit, "delta": 3.0, "data_delta": 8.0, "q": 1.3, "p": 1.4}
    options |= {"psf": asymmetric_kernel(len(shape)) if blurred else None}
    return y, options | {"beta": 0.1 if (potential, data_fit) == ("huber", "l1") else 0.4}


@pytest.mark.parametrize("variation", ["plain", "all"])
@pytest.mark.parametrize("shape", [(13, 18), (5, 6, 7)], ids=["2d", "3d"])
@pytest.mark.parametrize("model", MODELS, ids=str)
def test_every_solver_comes_near_cvxpys_least_cost(model, shape, variation):
    y, options = problem(model, shape, variation)
    if model[0] == "fad" and len(shape) == 3:
        with pytest.raises(ValueError, match=r"2D images.*solver='dual'"):
            denoise(y, solver="fad", **options)
        return
    exact = Model(y, **options)
    result = denoise(y.astype(np.float32), solver=model[0], **options)
    assert cost(result, y, **options) == pytest.approx(exact.cost(result), rel=1e-10)
    assert exact.cost(result) < 1.005 * exact.cost(exact.by_cvxpy())
    lo, hi = options.get("bounds", (-np.inf, np.inf))
    assert lo <= np.nanmin(result) <= np.nanmax(result) <= hi
    assert np.array_equal(np.isnan(result), ~np.isfinite(y))


@pytest.mark.parametrize("inner", [1, 3])
@pytest.mark.parametrize("potential", ["huber", "qgg"])
def test_robust_gcd_never_raises_the_cost_even_with_negative_taps(potential, inner):
    y, options = problem((None, potential, "huber", True), (13, 18), "all")
    options |= {"psf": asymmetric_kernel(2) - 0.03, "momentum": False, "inner_iterations": inner}
    costs = [r.cost for r in iterate(y, solver="gcd", tol=0, max_iterations=40, **options)]
    assert (np.diff(costs) < 0).all()


@pytest.mark.parametrize("solver", ["gcd", "irn", "dual"])
def test_blur_that_varies_is_a_sparse_matrix(solver):
    y = scene((10, 11))
    weight = np.linspace(0, 1, y.size)[:, None]
    psf = scipy.sparse.csr_array(
        weight * blur_matrix(0.9, y.shape)
        + (1 - weight) * blur_matrix(asymmetric_kernel(2), y.shape)
    )
    exact = Model(y, 0.3, delta=3, psf=psf)
    assert exact.cost(denoise(y, 0.3, delta=3, psf=psf, solver=solver)) < 1.005 * exact.cost(
        exact.by_cvxpy()
    )


@pytest.mark.parametrize("taps", [800, 0], ids=["direct", "fft"])
@pytest.mark.parametrize(
    ("shape", "psf"),
    [
        ((7, 70), (1.5, 0.7)),
        ((3, 4), (2.0,)),
        ((3, 2), np.arange(63.0).reshape(9, 7)),
        ((5, 12), np.outer(np.arange(8.0) - 2, np.arange(7.0) ** 2) / 90),
        ((4, 5, 6), np.einsum("i,j,k", [1.0, 2, 4], [3, 1, 2, 1], [1, 5, 2, 1, 1]) / 90),
        ((4, 1, 5), asymmetric_kernel(3)),
        ((4, 5, 6), asymmetric_kernel(3)),
    ],
)
def test_blur_is_scipys_and_its_adjoint_is_the_transpose(shape, psf, taps, monkeypatch, rng):
    monkeypatch.setattr(blur, "_DIRECT_TAPS", taps)
    settings, x = Settings(1, delta=1, psf=psf), rng.normal(size=shape)
    job = Job.of(x, settings)
    prepared = prepare.LoadedPart(job, next(job.layout.parts())).problem(cpu)
    matrix = blur_matrix(psf if len(psf) > 1 else psf[0], shape)
    np.testing.assert_allclose(
        prepared.blur.forward(prepared.y).ravel(), matrix @ x.ravel(), atol=1e-9
    )
    np.testing.assert_allclose(
        prepared.blur.adjoint(prepared.y).ravel(), matrix.T @ x.ravel(), atol=1e-9
    )


@pytest.mark.parametrize("variation", ["plain", "spacing", "kappa", "missing", "bounds"])
def test_fad_and_the_dual_solver_agree(variation):
    y, options = case((40, 70), variation, "tv-iso")
    assert (
        rmsd(denoise(y, 5, solver="fad", **options), denoise(y, 5, tol=1e-3, **options))
        < 0.01 * SIGMA
    )


def test_fad_is_the_papers_three_colour_admm():
    y, lam, gamma = scene((5, 6)), 6.0, 10.0
    z, theta = y.copy(), np.zeros((3, *y.shape))
    for record in iterate(y, lam / 2, potential="tv-iso", solver="fad", tol=0, max_iterations=6):
        copies = z - theta
        for i, j in np.ndindex(y.shape):
            ahead = [(a, b) for a, b in ((i + 1, j), (i, j + 1)) if a < 5 and b < 6]
            star = ((i - j) % 3, *np.transpose([(i, j), *ahead]))
            g, s = np.c_[np.ones(len(ahead)), -np.eye(len(ahead))], np.zeros(len(ahead))
            for _ in range(100):  # the subproblem's dual, by projected gradients
                s += g @ (copies[star] - g.T @ s) / 3
                s /= max(1, np.linalg.norm(s) * gamma / lam)
            copies[star] -= g.T @ s
        z = np.clip((y + gamma * (copies + theta).sum(axis=0)) / (1 + 3 * gamma), y.min(), y.max())
        theta += copies - z
        np.testing.assert_allclose(record.image, z, atol=1e-6)


@pytest.mark.parametrize(
    ("psf", "words"),
    [
        (np.ones(3), "psf has 1 dimension"),
        (np.full((3, 3), np.nan), "NaN"),
        (np.array([[1, -1]]), "sums to zero"),
        ((1, 2, 3), "3 Gaussian widths"),
        (scipy.sparse.eye_array(5), "81 by 81"),
    ],
)
def test_a_bad_psf_is_refused(psf, words):
    with pytest.raises(ValueError, match=words):
        denoise(scene((9, 9)), psf=psf)


@pytest.mark.parametrize(
    "options",
    [
        {"data_fit": "l1"},
        {"data_fit": "huber"},
        {"psf": 1.0},
        {"solver": "fad", "potential": "tv-iso"},
    ],
)
@pytest.mark.parametrize("y", [np.full((1, 1), 3.0), np.full((6, 7), 5.0), np.full((4, 4), np.nan)])
def test_a_constant_or_all_missing_image_is_unchanged(y, options):
    np.testing.assert_allclose(denoise(y, **options), y)


CLEAN = skimage.data.camera()[60:220, 150:310].astype(np.float32)


def peppered(fraction=0.1):
    chance = np.random.default_rng(0).random(CLEAN.shape)
    return np.where(chance < fraction, 255 * (chance < fraction / 2), CLEAN).astype(np.float32)


def blurry():
    return scipy.ndimage.gaussian_filter(CLEAN, 1.5) + np.random.default_rng(0).normal(
        0, 2, CLEAN.shape
    )


@pytest.mark.parametrize(
    "options",
    [{"data_fit": "l1", "potential": "tv-iso"}, {"data_fit": "l1"}, {"data_fit": "huber"}],
)
def test_automatic_values_remove_impulses_as_well_as_a_median(options):
    y = peppered()
    assert rmsd(denoise(y, **options), CLEAN) < 1.05 * rmsd(
        scipy.ndimage.median_filter(y, 3), CLEAN
    )


@pytest.mark.parametrize("potential", ["huber", "qgg", "tv-iso"])
def test_automatic_values_deblur(potential):
    assert rmsd(denoise(blurry(), psf=1.5, potential=potential), CLEAN) < 0.75 * rmsd(
        blurry(), CLEAN
    )


@pytest.mark.parametrize(("problem", "image"), [(IMPULSES, peppered), (BLUR, blurry)])
def test_the_dock_needs_only_the_problem(dock, problem, image):
    dock.viewer.add_image(image())
    dock.controls.problem.value = problem
    dock.settle()
    assert dock.message.startswith("Denoised, and then deconv" if problem == BLUR else "Converged")
    assert rmsd(dock.result.data, CLEAN) < 0.75 * rmsd(image(), CLEAN)
