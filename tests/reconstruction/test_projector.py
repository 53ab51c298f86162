"""The projector against its own transpose, closed forms and scikit-image, and on a GPU."""

import numpy as np
import pytest
from scanning import chords, ellipsoid, even_angles, rays, scan, subject
from skimage.transform import radon

from napari_gcd import ConeBeam, FanBeam, FourierSampling, ParallelBeam, project, reconstruct
from napari_gcd.kernels import cpu
from napari_gcd.kernels.cpu import threads
from napari_gcd.model.geometry import beam_of
from napari_gcd.reconstruction.scan import Scan

ANGLES = np.array([0, 0.3, np.pi / 4, np.pi / 2, 2.0, 3.5, -1.0])
CASES = {
    "parallel": (ParallelBeam(ANGLES, 8.3), 1),
    "parallel stack": (ParallelBeam(ANGLES), 11),
    "fan": (FanBeam(ANGLES, 90, 30, 0.8, 11.2), 1),
    "near fan": (FanBeam(ANGLES, 17, 0), 1),
    "fan stack": (FanBeam(ANGLES, 90, 30), 3),
    "cone": (ConeBeam(ANGLES, 90, 30, center_row=3.2), 9),
    "near cone": (ConeBeam(ANGLES, 20, 5), 8),
    "helix": (ConeBeam(3 * ANGLES, 40, 9, center_row=5.5, pitch=-12), 10),
    "helix of one row": (ConeBeam(ANGLES, 90, 30, pitch=1.4), 1),
}


@pytest.mark.parametrize("case", CASES)
def test_the_adjoint_is_the_transpose_on_any_number_of_threads(case, rng, monkeypatch):
    beam = beam_of(*CASES[case], 21)
    x, r, first = rng.random(beam.volume_shape), rng.random(beam.shape), None
    monkeypatch.setattr(threads, "_MIN_WORK", 1)
    for cores in (1, 2, 5):
        monkeypatch.setattr(threads._shared, "cores", cores)
        projector = cpu.Projector(beam, x.dtype)
        forward = projector.forward(x)
        assert np.vdot(forward, r) == pytest.approx(np.vdot(x, projector.adjoint(r)), rel=1e-12)
        np.testing.assert_allclose(forward, first := forward if first is None else first)
    for view, majorizer in enumerate(np.broadcast_to(projector.majorizer(), beam.shape)):
        one_view = np.zeros(beam.shape)
        one_view[view] = 1
        np.testing.assert_allclose(
            majorizer, projector.forward(projector.adjoint(one_view))[view], atol=1e-9
        )


@pytest.mark.parametrize("kind", ["parallel", "fan", "cone", "helix"])
@pytest.mark.parametrize("radii", [(14, 14, 14), (20, 9, 12)], ids=["ball", "ellipsoid"])
def test_projections_are_the_chords(kind, radii):
    geometry, ray_options = {
        "parallel": (ParallelBeam(ANGLES, 30.7), {}),
        "fan": (FanBeam(ANGLES, 120, 60, 1.5, 30.7), {"distance": 120}),
        "cone": (ConeBeam(ANGLES, 120, 60, 1.5, 30.7, 18.4), {"distance": 120, "center_row": 18.4}),
        "helix": (
            ConeBeam(ANGLES, 120, 60, 1.5, 30.7, 18.4, pitch=25),
            {"distance": 120, "center_row": 18.4, "pitch": 25},
        ),
    }[kind]
    centre = 5, -7, 3
    exact = chords(rays(ANGLES, 64, 40, 30.7, **ray_options), centre, radii)
    projected = project(
        ellipsoid(58 if kind == "helix" else 40, 64, centre, radii).astype("f4"), geometry
    )
    assert np.linalg.norm(projected - exact) < 0.025 * np.linalg.norm(exact)
    long_chords = exact > 0.6 * exact.max()
    assert np.mean(projected[long_chords] / exact[long_chords]) == pytest.approx(1, abs=0.003)


def test_the_projector_agrees_with_radon():
    r, c = np.mgrid[:65, :65]
    x = np.exp(-((r - 25) ** 2 + (c - 38) ** 2) / 40) * (np.hypot(r - 32, c - 32) < 32)
    expected = radon(x, np.degrees(ANGLES)).T
    assert np.abs(project(x, ParallelBeam(ANGLES)) - expected).max() < 0.005 * expected.max()


@pytest.mark.parametrize(
    ("geometry", "ray_options"),
    [
        (ParallelBeam(even_angles(120), 33.0), {"center": 33.0}),
        (ParallelBeam(even_angles(200, 2 * np.pi) ** 1.3 / 1.7), {}),
        (FanBeam(even_angles(200, 2 * np.pi), 100, 0), {"distance": 100}),
        (FanBeam(2 + even_angles(140, 4.2), 100, 0), {"distance": 100}),
        (ConeBeam(even_angles(200, 2 * np.pi), 100, 0), {"distance": 100, "center_row": 4}),
        (ParallelBeam(even_angles(600, 6 * np.pi)), {}),
    ],
    ids=["parallel", "uneven", "fan", "short fan", "cone", "three turns"],
)
def test_filtered_backprojection_gives_the_subject(geometry, ray_options):
    y = scan(geometry.angles, 64, 9, **ray_options).astype("f4")
    y[::7, :, 20], y[5] = np.nan, np.nan
    error = (Scan.of(y, geometry, None).loaded().initial_image(cpu) - (x := subject(9, 64)))[3:6]
    assert np.std(error) < 0.04 * x.max() and abs(np.mean(error)) < 0.004 * x.max()


@pytest.mark.parametrize("case", CASES)
def test_a_gpu_projects_and_reconstructs_as_the_cpu_does(cupy, case, rng):
    geometry, rows = CASES[case]
    x = rng.random((beam_of(geometry, rows, 21).slices, 21, 21))
    y = project(x, geometry, device="cpu")
    np.testing.assert_allclose(project(cupy.asarray(x), geometry).get(), y, atol=1e-9)
    options = {
        "beta": 0.5,
        "delta": 0.1,
        "tol": 0,
        "max_iterations": 1,
        "weights": rng.random(y.shape),
    }
    options["potential"] = {"fan": "fair", "parallel": "tv-iso"}.get(case, "huber")
    on_cpu, on_gpu = (
        reconstruct(y, geometry, device=device, **options) for device in ("cpu", "cuda")
    )
    np.testing.assert_allclose(on_gpu, on_cpu, atol=1e-9)


def test_a_gpu_reconstructs_k_space_as_the_cpu_does(cupy, rng):
    sampling = FourierSampling(np.arange(96).reshape(8, 12) % 5 < 2)
    options = {"beta": 0.01, "wavelet_weight": 0.01, "tol": 0, "max_iterations": 3}
    y = project(1 + rng.random((8, 12)), sampling)
    on_cpu, on_gpu = (
        reconstruct(y, sampling, device=device, **options) for device in ("cpu", "cuda")
    )
    np.testing.assert_allclose(on_gpu, on_cpu, atol=1e-9)
