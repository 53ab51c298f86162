"""One pass of the Wiener filter, against its equations in plain NumPy."""

import functools
import itertools

import numpy as np
import pytest
import scipy.ndimage
from reference import scene

from napari_gcd.kernels import cpu
from napari_gcd.kernels.cpu import threads
from napari_gcd.model.passes import Wiener
from napari_gcd.model.wiener import Variance
from napari_gcd.noise.power import Correlation
from napari_gcd.refine import wiener

SHOT = Variance(offset=80.0, unit=10.0, base=0.5, ramps=np.array([-4, 0.1], np.float32))


def one_pass(shape, sides, corner=(0, 0, 0)):
    first = Wiener(1, sides, *wiener.GAINS[0])
    return next(wiener.passes(shape, corner, [first], Correlation(np.ones((1, 1, 1))), SHOT))


def by_the_equations(y, pilot, spec):
    taps = [np.sin(np.pi * (np.arange(n) + 0.5) / n) for n in spec.sides]
    window = functools.reduce(np.multiply.outer, [t / np.linalg.norm(t) for t in taps])
    margins = [(2 * n, 2 * n) for n in spec.sides]
    y, pilot = (np.pad(array, margins, "symmetric") for array in (y, pilot))
    total, weights = np.zeros_like(y), np.zeros_like(y)
    for number in itertools.product(*map(range, spec.counts)):
        firsts = 2 * np.array(spec.sides) + spec.starts + np.multiply(number, spec.strides)
        patch = tuple(map(slice, firsts, firsts + spec.sides))
        mean = np.average(pilot[patch], weights=window)
        variance = 50 + max(mean - 40, 0)
        noisy_spectrum, pilot_spectrum = (
            np.fft.fftn(window * (array[patch] - mean)) for array in (y, pilot)
        )
        s = abs(noisy_spectrum) ** 2 / variance
        for axis in range(3):
            s = scipy.ndimage.correlate1d(s, [0.25, 0.5, 0.25], axis, mode="wrap")
        e = spec.gain * (abs(pilot_spectrum) ** 2 / variance + spec.epsilon) * s**2
        weight = (variance * (0.2 + np.sum((e / (e + 1)) ** 2))) ** -0.5
        total[patch] += (
            weight * window * (np.fft.ifftn(noisy_spectrum * e / (e + 1)).real + window * mean)
        )
        weights[patch] += weight * window**2
    inside = tuple(slice(a, -b) for a, b in margins)
    return total[inside] / weights[inside]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("shape", "sides", "corner"),
    [
        ((9, 20, 37), (8, 16, 16), (0, 0, 0)),
        ((5, 6, 71), (4, 2, 4), (1, 0, 3)),
        ((70, 1, 67), (64, 1, 64), (5, 0, 13)),
        ((3, 9, 21), (1, 8, 8), (0, 0, 0)),
        ((1, 1, 1300), (1, 1, 32), (0, 0, 0)),
        ((6, 1, 3), (32, 1, 2), (0, 0, 0)),
        ((3, 4, 1), (2, 4, 1), (0, 0, 0)),
    ],
)
def test_the_kernel_follows_the_equations(shape, sides, corner, dtype):
    y, pilot, spec = scene(shape), scene(shape, 1, sigma=3), one_pass(shape, sides, corner)
    filtered = cpu.wiener_filter(y.astype(dtype), pilot.astype(dtype), None, spec)
    np.testing.assert_allclose(filtered, by_the_equations(y, pilot, spec), rtol=0, atol=1e-3)


def test_the_result_does_not_depend_on_the_number_of_threads(monkeypatch):
    y, results = scene((20, 30, 40)).astype(np.float32), []
    monkeypatch.setattr(threads, "_MIN_WORK", 1)
    for cores in (1, 3):
        monkeypatch.setattr(threads._shared, "cores", cores)
        results.append(cpu.wiener_filter(y, y, None, one_pass(y.shape, (8, 8, 8))))
    assert np.array_equal(*results)


def test_the_power_after_a_filter_is_that_of_drawn_noise(rng):
    noise = scipy.ndimage.correlate1d(rng.normal(size=400_000), [0.6, 0.8])
    spectrum, taps = (
        1 + 0.96 * np.cos(np.pi * np.arange(32) / 32),
        np.array([[1, 2, 1], [1, -1, 0]]),
    )
    drawn = [np.var(np.convolve(noise, row)) for row in taps]
    assert Correlation(spectrum).filtered_power([taps]) == pytest.approx(drawn, rel=0.02)


@pytest.mark.parametrize("reflect", [False, True])
@pytest.mark.parametrize("shape", [(1, 1, 40), (1, 23, 35), (7, 3, 19)])
def test_the_separable_filter_is_scipys(shape, reflect, rng):
    x, taps = (
        rng.normal(size=shape),
        [rng.random(n if size > 1 else 1) for n, size in zip((5, 9, 3), shape, strict=True)],
    )
    expected = x
    for axis, axis_taps in enumerate(taps):
        expected = scipy.ndimage.correlate1d(
            expected, axis_taps, axis, mode="reflect" if reflect else "constant"
        )
    np.testing.assert_allclose(cpu.separable(x, taps, reflect), expected, atol=1e-12)
