"""One test of every operator: <A x, r> = <x, A' r>."""

import importlib
import inspect
import pkgutil

import numpy as np
import pytest
import scipy.sparse

from napari_gcd import ConeBeam, FanBeam, ParallelBeam, operators
from napari_gcd.kernels import cpu, devices
from napari_gcd.model.checks import on_host
from napari_gcd.model.geometry import beam_of
from napari_gcd.operators.blur import Convolution, Masked, Matrix
from napari_gcd.operators.extended import Extended
from napari_gcd.operators.fourier import Fourier
from napari_gcd.operators.wavelets import Haar

FLOAT = np.dtype(float)
SHAPE = 4, 5, 6
RNG = np.random.default_rng(0)
ANGLES = np.array([0, 0.3, np.pi / 4, np.pi / 2, 2, 3.5, 5])
SPARSE = scipy.sparse.random(120, 120, 0.1, "csr", random_state=0)
VALID = RNG.random(SHAPE) > 0.2


def convolution(*shapes):
    factors = [RNG.normal(size=shape) for shape in shapes]
    return lambda kernels: (Convolution(factors, FLOAT, kernels), SHAPE)


def masked(kernels):
    blur = Convolution([np.arange(1.0, 19).reshape(2, 3, 3)], FLOAT, kernels)
    return Masked(blur, kernels.xp.asarray(VALID), FLOAT, kernels), SHAPE


def projector(geometry, rows):
    beam = beam_of(geometry, rows, 13)
    return lambda kernels: (kernels.Projector(beam, FLOAT), beam.volume_shape)


def extended(*shapes):
    def build(kernels):
        blur = Extended([RNG.random(shape) for shape in shapes], SHAPE, FLOAT, kernels)
        return blur, blur.subject_shape

    return build


OPERATORS = {
    "beyond the edges": extended((3, 1, 1), (1, 2, 4)),
    "beyond the edges by FFT": extended((11, 6, 7)),
    "kernel": convolution((3, 2, 4)),
    "lines": convolution((3, 1, 1), (1, 4, 1), (1, 1, 15)),
    "kernel by FFT": convolution((9, 10, 11)),
    "matrix": lambda kernels: (Matrix(SPARSE, FLOAT, kernels), SHAPE),
    "masked": masked,
    "Fourier": lambda kernels: (Fourier(kernels.xp), SHAPE),
    "Haar": lambda kernels: (Haar(), SHAPE),
    "parallel": projector(ParallelBeam(ANGLES, 5.3), 1),
    "fan stack": projector(FanBeam(ANGLES, 90, 30), 3),
    "cone": projector(ConeBeam(ANGLES, 20, 5, center_row=3.2), 8),
    "helix": projector(ConeBeam(3 * ANGLES, 40, 9, pitch=-4), 5),
}


def assert_adjoint(name, kernels, rng):
    operator, shape = OPERATORS[name](kernels)
    x = rng.normal(size=shape)
    forward = on_host(operator.forward(kernels.put(x, FLOAT)))
    r = rng.normal(size=forward.shape)
    r = r + 1j * rng.normal(size=r.shape) if np.iscomplexobj(forward) else r
    adjoint = on_host(operator.adjoint(kernels.put(r, r.dtype)))
    assert abs(product := np.vdot(forward, r).real) > 1e-3
    assert np.vdot(x, adjoint) == pytest.approx(product, rel=1e-10)


@pytest.mark.parametrize("name", OPERATORS)
def test_on_the_cpu(name, rng):
    assert_adjoint(name, cpu, rng)


@pytest.mark.parametrize("name", OPERATORS)
def test_in_cuda(name, cupy, rng):
    with (device := devices.select("cuda")).active():
        assert_adjoint(name, device.kernels, rng)


def test_no_operator_is_left_out():
    names = (
        f"{operators.__name__}.{module.name}" for module in pkgutil.iter_modules(operators.__path__)
    )
    defined = {
        cls
        for name in names
        for _, cls in inspect.getmembers(importlib.import_module(name), inspect.isclass)
        if cls.__module__ == name and hasattr(cls, "adjoint")
    }
    tested = {type(make(cpu)[0]) for make in OPERATORS.values()}
    # Fit has no adjoint of its own: it calls the blur's.
    assert {cls.__name__ for cls in defined - tested} == {"Fit"}
