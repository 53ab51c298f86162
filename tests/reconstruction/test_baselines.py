"""The methods of the thesis that live in benchmarks/, against dense linear algebra."""

import itertools

import majorizers
import numpy as np
import preconditioners
import pytest
import scipy.linalg
from reference import Model, rmsd, scene


def test_every_majorizer_majorizes_and_the_circulant_ones_precondition():
    h = majorizers.weighted_toeplitz(48)
    spectra = {name: scipy.linalg.eigvalsh(h, m) for name, m in majorizers.majorizers(h).items()}
    assert all(0.5 < spectrum[-1] < 1.001 for spectrum in spectra.values())
    smallest = {name: spectrum[0] for name, spectrum in spectra.items()}
    assert smallest["designed, K = [DFT; I]"] > smallest["nearest circulant"] > 20 * smallest["SQS"]


def test_circulant_diagonal_terms_are_found(rng):
    matrix = sum(scipy.linalg.circulant(rng.random(9)) * rng.random(9) for _ in range(2))
    np.testing.assert_allclose(preconditioners.circulant_diagonal_terms(matrix, 2), matrix)
    assert not np.allclose(preconditioners.circulant_diagonal_terms(matrix, 1), matrix)


def test_a_short_filter_is_positive_where_cutting_one_short_is_not():
    spectrum = 1 / (1 + 30 * preconditioners.differences_spectrum((32,)))
    truncated = np.fft.ifft(spectrum).real[np.arange(-3, 4)]
    responses = [
        np.fft.fft(np.roll(np.pad(taps, (0, 25)), -3)).real
        for taps in (truncated, preconditioners.short_filter(spectrum, 3))
    ]
    assert responses[0].min() < 0 < responses[1].min()


@pytest.mark.parametrize(("classes", "reach"), [(1, None), (4, None), (4, 5)])
def test_preconditioned_descent_reaches_scipys_minimiser_sooner(classes, reach):
    y, model = scene((40, 40)), {"potential": "fair", "neighbors": 8, "distance_weighting": False}
    minimiser = Model(y, 0.5, delta=preconditioners.DELTA, **model).by_scipy()

    def steps(*preconditioner):
        iterates = itertools.islice(
            preconditioners.descent(y, 0.5, preconditioners.fair, *preconditioner), 999
        )
        return next(n for n, x in enumerate(iterates) if rmsd(x, minimiser) < 0.01)

    assert steps(classes, reach) < steps()
