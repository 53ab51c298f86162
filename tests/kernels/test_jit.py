"""Tests of the tracing compiler for CPU kernels, against Python and NumPy."""

import os
import subprocess
import sys

import numpy as np
import pytest

from napari_gcd.kernels import jit


@jit.kernel
def divide(numbers, divisor, out):
    for n in jit.loop(numbers.size):
        for k, result in enumerate((*divmod(numbers[n], divisor), *divmod(numbers[n], 4))):
            out[4 * n + k] = result


@jit.kernel
def scale(x, first, last, factor, halve):
    for at in jit.loop(first, last, jit.LANES):
        values = factor * jit.masked_load(x, at, last)
        jit.masked_store(x, at, last, values / 2 if halve else values)


def test_integers_divide_as_in_python():
    numbers, out = np.arange(-20, 20), np.empty((40, 4), np.int64)
    divide(numbers, 7, out)
    assert out.tolist() == [[*divmod(n, 7), *divmod(n, 4)] for n in range(-20, 20)]


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("last", [3, 4, 19, 20, 50])
def test_a_masked_store_touches_nothing_outside_its_range(dtype, last):
    for factor, halve in ((3, False), (0.5, True), (np.float32(2), False)):
        x, expected = (np.arange(50, dtype=dtype) for _ in range(2))
        scale(x, 3, last, factor, halve)
        expected[3:last] *= factor / (1 + halve)
        assert np.array_equal(x, expected)


def test_misuse_that_would_give_wrong_results_raises():
    @jit.kernel
    def python_branch(x):
        x[0] = 1 if x[0] > 0 else 2

    @jit.kernel
    def leak_from_loop(x):
        total = x[0]
        for n in jit.loop(x.size):
            total = total + x[n]
        x[0] = total

    with pytest.raises(TypeError, match="not known until"):
        python_branch(np.ones(2))
    with pytest.raises(RuntimeError, match="dominate"):
        leak_from_loop(np.ones(2))
    with pytest.raises(TypeError, match="contiguous"):
        scale(np.ones(8)[::2], 0, 4, 2.0, False)


def test_the_cache_is_used_and_survives_damage_and_any_cpu(tmp_path):
    script = (
        "import numpy as np, napari_gcd; y = np.random.default_rng(0).normal(0, 9, (9, 40));"
        "print(napari_gcd.cost(y, y + 1, 2, delta=3, device='cpu'))"
    )

    def run(**variables):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)} | variables
        return float(subprocess.check_output([sys.executable, "-c", script], env=environment))

    first, (cache_file,) = run(), tmp_path.glob("*/*")
    modified_at, content = cache_file.stat().st_mtime_ns, cache_file.read_bytes()
    assert (run(), cache_file.stat().st_mtime_ns) == (first, modified_at)
    cache_file.write_bytes(content[:-200])
    assert (run(), cache_file.read_bytes()) == (first, content)
    assert run(NUMBA_CACHE_DIR=str(cache_file), NUMBA_CPU_NAME="generic") == pytest.approx(first)
