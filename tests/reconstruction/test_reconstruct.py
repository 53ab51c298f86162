"""`reconstruct` against CVXPY and SciPy, and against what was scanned."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import skimage.data
from reference import Model, rmsd
from scanning import even_angles, scan, subject

from napari_gcd import (
    ConeBeam,
    ConvergenceWarning,
    FanBeam,
    FourierSampling,
    ParallelBeam,
    project,
    reconstruct,
)
from napari_gcd.model.outcome import Outcome
from napari_gcd.operators.wavelets import Haar
from napari_gcd.reconstruction import api

PHOTONS = 3000


def noisy_scan(angles, columns, rows=1, **geometry):
    counts = scan(angles, columns, rows, PHOTONS, **geometry).astype("f4")
    return -np.log(counts / PHOTONS), counts


def model_of(matrix, y, weights, shape, beta, **options):
    """Return the denoiser's reference model, with `matrix` as its operator and `y` as its data."""
    model = Model(np.zeros(shape), beta, **{"bounds": (0, None)} | options)
    model.A, model.w = scipy.sparse.csr_array(matrix), (weights * np.isfinite(y)).ravel()
    model.y = np.nan_to_num(y).ravel()
    return model


def matrix_of(geometry, shape):
    """Return the dense matrix of `project` for images of `shape`."""
    impulses = np.eye(np.prod(shape)).reshape(-1, *shape)
    return np.transpose([project(impulse, geometry, device="cpu").ravel() for impulse in impulses])


@pytest.mark.parametrize(
    ("geometry", "shape", "options"),
    [
        *[
            (ParallelBeam(even_angles(14)), (12, 12), {"potential": name})
            for name in ("huber", "fair", "hyperbola", "qgg", "quadratic", "tv", "tv-iso")
        ],
        (
            FanBeam(even_angles(16, 6), 40, 9, center=5),
            (12, 12),
            {"neighbors": 8, "bounds": (0.02, 0.2)},
        ),
        (ParallelBeam(even_angles(12)), (3, 8, 8), {"potential": "tv-iso", "bounds": (None, None)}),
        (ConeBeam(even_angles(14, 6), 40, 9), (3, 8, 8), {"kappa": np.linspace(0.5, 2, 8)}),
        (ConeBeam(even_angles(24, 11), 40, 9, pitch=1.5), (6, 7, 7), {}),
    ],
    ids=lambda value: "-".join(map(str, value)) if isinstance(value, dict) else None,
)
def test_reconstruct_reaches_an_independent_minimiser(geometry, shape, options, rng):
    x = subject(np.prod(shape[:-2], dtype=int), shape[-1]).reshape(shape)
    y = project(x, geometry)
    y, weights = y + rng.normal(0, 0.05, y.shape), rng.uniform(0, 2, y.shape)
    y[3], y[5, ..., 2] = np.nan, np.nan
    options = {"potential": "huber", "delta": 0.02} | options
    beta = 0.03 if "tv" in options["potential"] else 1.0
    model = model_of(matrix_of(geometry, shape), y, weights, shape, beta, **options)
    exact = options["potential"] in ("fair", "hyperbola", "qgg")
    minimiser = model.by_scipy(np.zeros(x.size)) if exact else model.by_cvxpy()
    options |= {"weights": weights, "device": "cpu"}
    assert rmsd(reconstruct(y, geometry, beta, **options), minimiser) < 2e-3 * minimiser.max()
    assert (
        rmsd(reconstruct(y, geometry, beta, tol=0, max_iterations=250, **options), minimiser)
        < 2e-5 * minimiser.max()
    )


@pytest.mark.parametrize("views", [12, 45, 720])
@pytest.mark.parametrize("beta", [0, 1e2, 1e4, 1e9])
def test_reconstruct_is_stable_for_any_views_and_strength(views, beta):
    (y, weights), geometry = noisy_scan(even_angles(views), 32), ParallelBeam(even_angles(views))

    def cost(sweeps):
        x = reconstruct(
            y, geometry, beta, weights=weights, delta=1e-3, tol=0, max_iterations=sweeps
        )
        penalty = Model(x[0], beta, delta=1e-3).cost(x[0])
        return np.sum(weights * (project(x, geometry) - y) ** 2) / 2 + penalty

    first, early, late = map(cost, (1, 15, 70))
    assert late <= 1.001 * early and early < first


def test_few_precise_views_of_a_detailed_subject_settle():
    """With four outer steps to a sweep, the solver would diverge on this scan."""
    x = skimage.data.camera()[::4, ::4] * (np.hypot(*np.mgrid[-64:64, -64:64]) < 62) / 5000
    y = project(x, geometry := ParallelBeam(even_angles(30)))
    options = {"beta": 6e5, "weights": 1e5 * np.exp(-y), "tol": 0}
    early, late = (reconstruct(y, geometry, max_iterations=n, **options) for n in (40, 80))
    assert rmsd(early, late) < 0.002 * x.max()


@pytest.mark.parametrize(
    ("potential", "views", "rows"), [("huber", 30, 1), ("tv", 90, 1), ("huber", 40, 3)]
)
def test_the_automatic_strength_is_near_the_best(potential, views, rows, monkeypatch):
    (y, weights), geometry, x = (
        noisy_scan(even_angles(views), 64, rows),
        ParallelBeam(even_angles(views)),
        subject(rows, 64),
    )
    outcomes, options = [], {"potential": potential, "weights": weights, "device": "cpu"}
    monkeypatch.setattr(Outcome, "warn", lambda outcome: outcomes.append(outcome))
    error = rmsd(reconstruct(y, geometry, **options), x)
    others = [
        reconstruct(y, geometry, k * outcomes[0].settings.beta, **options)
        for k in (0.25, 0.5, 2, 4)
    ]
    assert outcomes[0].converged
    assert 20 * np.log10(error / min(rmsd(other, x) for other in others)) < 0.5


@pytest.mark.parametrize(
    ("potential", "views", "beta"), [("huber", 40, 2e4), ("huber", 10, 1e5), ("tv", 40, 30)]
)
def test_slabs_leave_no_seams(potential, views, beta, monkeypatch):
    (y, weights), geometry = (
        noisy_scan(even_angles(views), 32, 120),
        ParallelBeam(even_angles(views)),
    )
    options = {"beta": beta, "potential": potential, "weights": weights, "device": "cpu"}
    options["delta"] = 5e-4
    monkeypatch.setattr(api, "_SLAB_BYTES", 1)
    lazy = reconstruct(da.from_array(y, (9, 7, 32)), geometry, **options)
    assert isinstance(lazy, da.Array) and lazy.numblocks[0] > 1
    whole = reconstruct(y, geometry, tol=0.002, **options)
    assert np.abs(lazy.compute() - whole).max() < 0.004 * whole.max()


def test_types_and_shapes_follow_the_input_which_is_left_alone():
    y, geometry = scan(even_angles(10), 9), ParallelBeam(even_angles(10))
    y[2, 0, 3] = np.inf
    for projections, shape, dtype in ((y, (1, 9, 9), "f8"), (y[:, 0].astype("f2"), (9, 9), "f4")):
        original, x = projections.copy(), reconstruct(projections, geometry, 1.0)
        assert (x.shape, x.dtype, np.isfinite(x).all()) == (shape, dtype, True)
        assert np.array_equal(projections, original)
    assert not reconstruct(np.zeros((10, 9)), geometry).any()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda y, g: reconstruct(y[1:], g), ValueError, "9 projections and 10 angles"),
        (lambda y, g: reconstruct(y.T, g), ValueError, "move it to the front"),
        (lambda y, g: reconstruct(y, g.angles), TypeError, "ParallelBeam"),
        (lambda y, g: reconstruct(y, g, psf=1), TypeError, "belongs to denoise"),
        (lambda y, g: reconstruct(y, g, weights=-y - 1), ValueError, "weights"),
        (lambda y, g: reconstruct(y * np.nan, g), ValueError, "Every measurement is NaN"),
        (lambda y, g: reconstruct(y, ParallelBeam(g.angles, -3)), ValueError, "off the detector"),
        (lambda y, g: reconstruct(y, FanBeam(g.angles, 0.5, 0.2, 1)), ValueError, "one unit"),
        (lambda y, g: reconstruct(np.broadcast_to(0.0, (10, 9000, 9000)), g), MemoryError, "slabs"),
        (lambda y, g: project(y, g), ValueError, "square"),
        (lambda y, g: ConeBeam(g.angles, 90, 9, pitch=np.inf), ValueError, "pitch"),
        (lambda y, g: reconstruct(y, ConeBeam(g.angles, 90, 9, pitch=99)), ValueError, "unit of"),
        (
            lambda y, g: reconstruct(y, ConeBeam(g.angles, 90, 9, 1, 7, 40)),
            ValueError,
            "center_row",
        ),
        (lambda y, g: project(y.T @ y, ConeBeam(g.angles, 90, 9, pitch=9)), ValueError, "travels"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call(scan(even_angles(10), 16)[:, 0], ParallelBeam(even_angles(10)))


def test_suspect_input_is_warned_of():
    y, angles, one_sweep = (
        scan(even_angles(10), 16),
        even_angles(10),
        {"beta": 1, "max_iterations": 1},
    )
    with pytest.warns(UserWarning, match="looks like degrees"):
        reconstruct(y, ParallelBeam(np.degrees(angles)), tol=0, **one_sweep)
    with pytest.warns(UserWarning, match="raw counts"):
        reconstruct(900 * np.exp(-y), ParallelBeam(angles), tol=0, **one_sweep)
    with pytest.warns(ConvergenceWarning):
        reconstruct(y, ParallelBeam(angles), **one_sweep)
    with pytest.warns(UserWarning, match="ifftshift"):
        kspace = np.fft.fftshift(np.fft.fft2(subject(1, 16)[0]))
        reconstruct(kspace, FourierSampling(np.ones((16, 16))), tol=0, **one_sweep)


def sampling_of(side, rng):
    f = np.hypot(*np.meshgrid(*[np.fft.fftfreq(side)] * 2))
    return FourierSampling(rng.random((side, side)) < 0.1 + np.exp(-((f / 0.15) ** 2)))


@pytest.mark.parametrize("shape", [(8, 12), (5, 6, 4)])
def test_haars_transform_is_orthonormal(shape, rng):
    x = rng.normal(size=shape)
    np.testing.assert_allclose(Haar().adjoint(Haar().forward(x)), x, atol=1e-12)
    assert np.linalg.norm(Haar().forward(x)) == pytest.approx(np.linalg.norm(x))
    np.testing.assert_allclose(
        Haar().forward(np.ones((4, 4))).ravel(), 4 * np.eye(16)[0], atol=1e-12
    )


@pytest.mark.parametrize("wavelet_weight", [0, 0.01])
def test_mri_reaches_cvxpys_minimiser(wavelet_weight, rng):
    sampling, impulses = sampling_of(12, rng), np.eye(144).reshape(-1, 12, 12)
    matrix = np.transpose(
        [np.fft.fft2(impulse, norm="ortho")[sampling.mask] for impulse in impulses]
    )
    kspace = np.fft.fft2(4 * subject(1, 12)[0] + rng.normal(0, 0.05, (12, 12)), norm="ortho")
    real_system = (
        np.concatenate([array.real, array.imag]) for array in (matrix, kspace[sampling.mask])
    )
    model = model_of(*real_system, 1.0, (12, 12), 0.01, potential="tv-iso")
    minimiser = model.by_cvxpy(
        wavelet_weight * np.transpose([Haar().forward(impulse).ravel() for impulse in impulses])
    )
    x = reconstruct(kspace, sampling, 0.01, wavelet_weight=wavelet_weight, tol=1e-3)
    assert rmsd(x, minimiser) < 2e-4 * minimiser.max()


def test_mri_with_no_strength_given_is_far_better_than_zero_filling(rng):
    x, sampling = subject(1, 96)[0], sampling_of(96, rng)
    kspace = project(x + rng.normal(0, 0.02 * x.max(), x.shape), sampling)
    zero_filled = np.fft.ifft2(kspace, norm="ortho").real
    assert rmsd(reconstruct(kspace, sampling), x) < 0.4 * rmsd(zero_filled, x)
