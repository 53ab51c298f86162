"""Group coordinate descent against independent statements of the model and of the update."""

import itertools

import numpy as np
import pytest
import skimage.data
from reference import SIGMA, VARIATIONS, Model, case, rmsd, scene

from napari_gcd import ConvergenceWarning, cost, denoise, iterate
from napari_gcd.kernels.cpu import threads, wavefront
from napari_gcd.model.scale import estimate_scale

SMOOTH = ["quadratic", "huber", "fair", "hyperbola", "qgg"]


@pytest.mark.parametrize("variation", VARIATIONS)
@pytest.mark.parametrize("shape", [(13, 18), (5, 6, 7)], ids=["2d", "3d"])
@pytest.mark.parametrize("potential", SMOOTH)
def test_reaches_scipys_minimiser_and_bounds_its_excess(potential, shape, variation):
    y, options = case(shape, variation, potential)
    options = {"delta": 4.0, **options}
    if (potential, variation) == ("huber", "holes"):  # else there are many minimisers: see below
        options["neighbors"] = 3 ** len(shape) - 1
    model = Model(y, 0.7, **options)
    best = model.by_scipy()

    assert rmsd(denoise(y.astype(np.float32), 0.7, **options), best) < 0.01 * SIGMA
    assert rmsd(denoise(y, 0.7, tol=1e-5, **options), best) < 1e-3
    for record in iterate(y, 0.7, **options):
        assert record.cost == pytest.approx(model.cost(record.image), rel=1e-12)
        assert record.gap >= record.cost - model.cost(best) - 1e-7
    assert np.array_equal(np.isnan(record.image), ~np.isfinite(y))


@pytest.mark.parametrize("shape", [(13, 18), (5, 6, 7)], ids=["2d", "3d"])
def test_a_hole_on_an_edge_may_take_any_value_that_costs_least(shape):
    """Between equal numbers of far higher and far lower neighbours, Huber's penalty is flat."""
    y, options = case(shape, "holes", "huber")
    model = Model(y, 0.7, delta=4.0, **options)
    x, best = denoise(y, 0.7, delta=4.0, **options), model.by_scipy()
    assert model.cost(x) == pytest.approx(model.cost(best), rel=1e-9)
    assert rmsd(x[options["weights"] > 0], best[options["weights"] > 0]) < 1e-3


@pytest.mark.parametrize("variation", VARIATIONS)
@pytest.mark.parametrize("shape", [(70,), (9, 131), (4, 5, 66)])
@pytest.mark.parametrize("potential", [*SMOOTH, "tv", "tv-iso", "lq-iso"])
def test_cost_is_the_stated_one(potential, shape, variation):
    y, options = case(shape, variation, potential)
    options = {"delta": 3.0, "q": 1.4, **options}
    x = scene(shape, seed=5)
    assert cost(x, y, 1.3, **options) == pytest.approx(Model(y, 1.3, **options).cost(x), rel=1e-12)


@pytest.mark.parametrize("delta", [1e-6, 1.0, 1e3])
@pytest.mark.parametrize("potential", SMOOTH)
def test_float32_cost_is_accurate_whatever_delta(potential, delta):
    y, options = scene((20, 70)).astype(np.float32), {"potential": potential, "delta": delta}
    record = next(iterate(y, 1.0, **options))
    assert record.cost == pytest.approx(Model(y, 1.0, **options).cost(record.image), rel=2e-6)


@pytest.mark.parametrize("inner", [1, 3])
@pytest.mark.parametrize("momentum", [False, True])
@pytest.mark.parametrize("potential", SMOOTH)
def test_cost_never_rises(potential, momentum, inner):
    options = {"potential": potential, "momentum": momentum, "inner_iterations": inner}
    records = iterate(scene((30, 31)), 5.0, delta=2.0, tol=0, max_iterations=150, **options)
    costs = np.array([record.cost for record in records])
    assert len(costs) == 150
    assert (np.diff(costs) <= 1e-13 * costs[0]).all()
    assert costs[-1] < costs[0]


def test_inner_steps_and_momentum_each_gain():
    def cost_with(**options):
        y = scene((30, 31))
        return cost(denoise(y, 9, delta=1, tol=0, max_iterations=6, **options), y, 9, delta=1)

    plain = cost_with(momentum=False)
    assert cost_with(momentum=False, inner_iterations=4) < plain
    assert cost_with(momentum=True) < plain


def tv_sweep(x, y, w, beta, epsilon, inner, bounds):
    """Run one sweep of the paper's method for TV on `x`, pixel by pixel, with all neighbours."""
    for group in itertools.product((0, 1), repeat=x.ndim):
        for j in itertools.product(*(range(p, n, 2) for p, n in zip(group, x.shape, strict=True))):
            offsets = [o for o in itertools.product((-1, 0, 1), repeat=x.ndim) if any(o)]
            offsets = [o for o in offsets if ((np.add(j, o) >= 0) & (np.add(j, o) < x.shape)).all()]
            neighbours = np.array([x[tuple(np.add(j, o))] for o in offsets])
            b = 2 * beta / np.linalg.norm(offsets, axis=1)
            d = abs(x[j] - neighbours)
            e, g = np.maximum(epsilon, d), 0
            start_cost = w[j] / 2 * (x[j] - y[j]) ** 2 + b @ d
            for _ in range(inner):
                u = neighbours - (e - d) * g
                unclipped = (w[j] * y[j] + np.sum(b * u / e)) / (w[j] + np.sum(b / e))
                g, new = (unclipped - u) / e, np.clip(unclipped, *bounds)
                if w[j] / 2 * (new - y[j]) ** 2 + b @ abs(new - neighbours) <= start_cost:
                    break
            x[j] = new


@pytest.mark.parametrize("inner", [1, 2, 8])
@pytest.mark.parametrize("shape", [(9, 11), (4, 5, 5)])
def test_tv_update_is_the_papers(shape, inner, rng):
    y, w, bounds = scene(shape), rng.uniform(0.5, 2, shape), (55, 150)
    noise = estimate_scale(y.reshape(-1, 1, shape[-1]), np.ptp(y)).noise
    x = np.clip(y, *bounds)
    options = {"weights": w, "bounds": bounds, "inner_iterations": inner, "momentum": False}
    options["neighbors"] = 3 ** len(shape) - 1
    for record in iterate(y, 3.0, potential="tv", solver="gcd", tol=0, max_iterations=8, **options):
        tv_sweep(x, y, w, 3.0, 0.1 * noise, inner, bounds)
        np.testing.assert_allclose(record.image, x, atol=1e-8)


def test_tv_with_momentum_ends_at_its_best_and_near_the_minimiser():
    y, options = scene((24, 24)), {"potential": "tv", "solver": "gcd", "inner_iterations": 2}
    costs = [record.cost for record in iterate(y, 3.5, tol=0, max_iterations=300, **options)]
    assert costs[-1] == min(costs)
    assert rmsd(denoise(y, 3.5, **options), Model(y, 3.5, potential="tv").by_cvxpy()) < 0.2 * SIGMA


@pytest.mark.parametrize("potential", ["qgg", "tv", "tv-iso"])
@pytest.mark.parametrize("shape", [(301, 517), (41, 50, 67)])
def test_result_does_not_depend_on_the_number_of_threads(shape, potential, monkeypatch):
    y, results = scene(shape).astype(np.float32), []
    monkeypatch.setattr(threads, "_MIN_WORK", 1)
    for cores in (1, 2, 7):
        monkeypatch.setattr(threads._shared, "cores", cores)
        results.append(denoise(y, 2.0, potential=potential, delta=3.0, device="cpu"))
    assert np.array_equal(results[0], results[1])
    assert np.array_equal(results[0], results[2])


@pytest.mark.parametrize("model", [{}, {"neighbors": 26}, {"potential": "tv", "neighbors": 26}])
def test_fused_sweeps_in_strips_are_single_sweeps_in_turn(model, monkeypatch):
    y, options = scene((33, 41, 9)), {"delta": 3, "tol": 0, "max_iterations": 7, "device": "cpu"}
    *_, last = iterate(y, 2, **options | model)
    monkeypatch.setattr(threads, "_MIN_WORK", 1)
    monkeypatch.setattr(wavefront, "_MIN_STRIP_ROWS", 2)
    for cache in 2 ** np.arange(12, 21, 2):
        monkeypatch.setattr(wavefront, "_CACHE_BYTES", int(cache))
        assert np.array_equal(denoise(y, 2, **options | model), last.image)


@pytest.mark.parametrize("potential", ["huber", "qgg", "tv", "tv-iso", "lq-iso"])
@pytest.mark.parametrize(("name", "sigma"), [("grass", 5), ("gravel", 2), ("brick", 1)])
def test_texture_does_not_loosen_the_stop(name, sigma, potential, rng):
    y = getattr(skimage.data, name)()[200:248, 200:248] + rng.normal(0, sigma, (48, 48))
    options = {"beta": 2, "delta": sigma, "potential": potential}
    model = Model(y, **options)
    best = model.by_cvxpy() if "iso" in potential or potential == "tv" else model.by_scipy()
    assert rmsd(denoise(y.astype("f4"), **options), best) < 0.01 * sigma


def test_running_out_of_iterations_is_reported():
    y = scene((20, 20))
    with pytest.warns(ConvergenceWarning, match="max_iterations=2"):
        denoise(y, 50, delta=5, max_iterations=2)
    assert [r.converged for r in iterate(y, 50, delta=5, max_iterations=2)] == [False, False]


def test_a_good_start_converges_at_once():
    y = scene((20, 20))
    best = denoise(y, 5, delta=5, tol=1e-5)
    assert len(list(iterate(y, 5, delta=5, initial=best))) <= 2 < len(list(iterate(y, 5, delta=5)))
