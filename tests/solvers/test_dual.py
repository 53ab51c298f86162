"""The dual method against CVXPY and scikit-image."""

import numpy as np
import pytest
from reference import SIGMA, VARIATIONS, Model, case, rmsd, scene
from skimage.restoration import denoise_tv_chambolle

from napari_gcd import denoise, iterate
from napari_gcd.engine import planning
from napari_gcd.kernels import cpu
from napari_gcd.model.settings import Settings
from napari_gcd.pipeline import Pipeline


@pytest.mark.parametrize("variation", VARIATIONS)
@pytest.mark.parametrize("shape", [(13, 18), (5, 6, 7)], ids=["2d", "3d"])
@pytest.mark.parametrize("potential", ["tv", "tv-iso", "huber"])
def test_reaches_cvxpys_minimiser_and_bounds_its_excess(potential, shape, variation):
    y, options = case(shape, variation, potential)
    options |= {"delta": 2.0}
    model = Model(y, 2.0, **options)
    best, min_cost = (x := model.by_cvxpy()), model.cost(x)
    # TV leaves a pixel without weight free within a range, so only the others have one answer.
    has_weight = np.broadcast_to(options.get("weights", 1), shape) > 0
    options |= {"solver": "dual"}

    for momentum in (True, False):
        result = denoise(y.astype(np.float32), 2.0, momentum=momentum, **options)
        assert rmsd(result[has_weight], best[has_weight]) < 0.01 * SIGMA
    for record in iterate(y, 2.0, tol=3e-4, **options):
        assert record.gap >= record.cost - min_cost - 1e-7
    assert record.converged
    assert record.cost == pytest.approx(model.cost(record.image), rel=1e-12)
    assert record.cost == pytest.approx(min_cost, rel=1e-6)
    assert np.array_equal(np.isnan(record.image), ~np.isfinite(y))


@pytest.mark.parametrize("shape", [(40, 70), (9, 10, 11)])
def test_agrees_with_chambolle(shape):
    y = scene(shape)
    expected = denoise_tv_chambolle(y, weight=8, eps=0, max_num_iter=4000)
    assert rmsd(denoise(y, 4, potential="tv-iso", tol=1e-3), expected) < 0.02


@pytest.mark.parametrize("potential", ["tv", "huber"])
def test_momentum_does_not_oscillate_for_ever(potential):
    y = scene((12, 20, 20))
    assert len(list(iterate(y, 5, potential=potential, delta=2, neighbors=26, solver="dual"))) < 400


@pytest.mark.parametrize("potential", ["tv", "tv-iso"])
def test_a_long_float32_run_does_not_drift(potential):
    y = scene((40, 41))
    result = denoise(y.astype(np.float32), 7, potential=potential, tol=0, max_iterations=20_000)
    assert rmsd(result, Model(y, 7, potential=potential).by_cvxpy()) < 0.002


@pytest.mark.parametrize("potential", ["tv", "tv-iso"])
def test_a_large_hole_is_filled(potential):
    y, weights = scene((40, 41)), np.ones((40, 41))
    weights[5:25, 8:30] = 0
    model = Model(y, 5, potential=potential, weights=weights)
    result = denoise(y, 5, potential=potential, weights=weights)
    assert model.cost(result) == pytest.approx(model.cost(model.by_cvxpy()), rel=1e-4)


@pytest.mark.parametrize("potential", ["tv", "tv-iso"])
@pytest.mark.parametrize("shape", [(3, 150, 160), (150, 160, 3), (22000, 3)])
def test_thin_images_are_rearranged_without_harm(shape, potential):
    y, spacing = scene(shape), (1.5, 1, 2)[: len(shape)]
    *_, last = iterate(y, 3, potential=potential, spacing=spacing)
    model = Model(y, 3, potential=potential, spacing=spacing)
    assert last.cost == pytest.approx(model.cost(last.image), rel=1e-10)


def test_the_dual_variables_carry_over_when_beta_changes():
    def finish(run):
        while not run.finished:
            run.step()
        return run

    y, settings = scene((60, 60)), Settings(7, potential="tv")
    cold = finish(Pipeline(y, settings.replace(beta=7.2)).start())
    warm = Pipeline(y, settings.replace(beta=7.2)).start(finish(Pipeline(y, settings).start()))
    warm.step()
    assert rmsd(warm.image(), cold.image()) < 0.03 * SIGMA
    assert finish(warm).iteration < cold.iteration


@pytest.mark.parametrize(("images", "words"), [(9, "momentum is off"), (3, "solver 'gcd' runs")])
def test_it_says_what_it_does_when_memory_is_short(images, words, monkeypatch):
    y, options = scene((64, 512)), {"potential": "tv", "neighbors": 8, "device": "cpu"}
    exact = denoise(y, 2, **options)
    monkeypatch.setattr(planning, "_NEGLIGIBLE_BYTES", 0)
    monkeypatch.setattr(cpu, "free_bytes", lambda: images * y.nbytes)
    with pytest.warns(UserWarning, match=words):
        assert rmsd(denoise(y, 2, **options), exact) < 0.15 * SIGMA
    with pytest.raises(MemoryError, match="needs"):
        denoise(y, 2, solver="dual", **options)
