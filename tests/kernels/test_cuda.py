"""The CUDA kernels against the CPU's: on the host through a stand-in, and on any GPU."""

import gc
import importlib

import numpy as np
import pytest
import scipy.sparse
from cuda_host import stand_in as stand_in_module
from cuda_host.arrays import FakeGpu
from reference import SIGMA, Model, case, rmsd, scene

from napari_gcd import cli, cost, denoise, iterate
from napari_gcd.kernels import devices
from napari_gcd.model import version2
from napari_gcd.model.checks import on_host
from napari_gcd.model.regions import whole
from napari_gcd.model.settings import Settings
from napari_gcd.model.wiener import Variance
from napari_gcd.pipeline import Pipeline

SMOOTH_POTENTIALS = ["quadratic", "huber", "fair", "hyperbola", "qgg"]
MODELS = [
    *[{"potential": name} for name in SMOOTH_POTENTIALS],
    {"potential": "fair", "inner_iterations": 3, "momentum": False},
    {"potential": "tv", "solver": "gcd", "inner_iterations": 4, "momentum": False},
    {"potential": "tv"},
    {"potential": "tv", "momentum": False},
    {"potential": "tv-iso"},
    {"potential": "huber", "solver": "dual"},
]


PSF = np.arange(1.0, 7).reshape(2, 3) / 21
RESTORATION_MODELS = [
    {"potential": "huber", "data_fit": "huber"},
    {"potential": "huber", "data_fit": "huber", "psf": PSF, "solver": "gcd"},
    {"potential": "tv-iso", "solver": "fad"},
    {"potential": "tv-iso", "solver": "fad", "psf": (0.7, 1.0)},
    {"potential": "tv", "psf": np.arange(29.0 * 30).reshape(29, 30) / 378015, "solver": "dual"},
    {"potential": "tv-iso", "data_fit": "l1", "beta": 0.3},
    {
        "potential": "lq-iso",
        "data_fit": "lp",
        "psf": scipy.sparse.diags_array([0.3, 0.7], offsets=[-1, 0], shape=(99, 99)),
    },
]


def model_id(model):
    return (
        "-".join(str(v) for v in model.values() if not hasattr(v, "shape"))
        if isinstance(model, dict)
        else None
    )


def assert_same_sweeps(y, sweeps=4, **options):
    """Check that the CPU and CUDA agree on the image, the cost and the gap after every sweep."""
    options = {
        "beta": 2.0,
        "delta": 3.0,
        "data_delta": 6.0,
        "tol": 0,
        "max_iterations": sweeps,
        **options,
    }
    tolerance = 1e-7 if y.dtype == np.float64 else 2e-3
    runs = (iterate(y, device=device, **options) for device in ("cpu", "cuda"))
    for on_cpu, on_gpu in zip(*runs, strict=True):
        np.testing.assert_allclose(on_gpu.image, on_cpu.image, rtol=0, atol=tolerance)
        assert on_gpu.cost == pytest.approx(on_cpu.cost, rel=tolerance / 100, abs=1e-9)
        assert (on_gpu.gap or 0) == pytest.approx(
            on_cpu.gap or 0, rel=tolerance, abs=tolerance * y.size
        )


def assert_same_refinement(
    y,
    patch_shapes=None,
    blend_weights=(0.1, 0.1, 0.3, 0.2, 0.3),
    noise_fields=(),
    sums=False,
    **options,
):
    """Check that the CPU and CUDA refine `y` alike, and return the CPU's result.

    By default every pass has a weight in the blend. The noise depends on brightness and on
    frequency.
    """
    refinement = version2.upgrade(
        {
            "brightness": [40, 90, 170],
            "deviation": [4, 9, 10],
            "spectrum": np.linspace(2, 0.5, 3**y.ndim).reshape((3,) * y.ndim).tolist(),
            "padding": [0],
            "no_data": [-1],
            "blocks": patch_shapes
            or [[2, 4, 16][-y.ndim :], [4, 2, 8][-y.ndim :], [1, 2, 4][-y.ndim :]],
            "blur": [1] * y.ndim,
            "shares": blend_weights,
            "penalty": 0.5,
            "weighting": 1.2,
        }
    )
    refinement["noise"] |= dict(noise_fields)
    refinement["passes"][-1]["sums"] = sums
    options |= {"beta": 2, "delta": 3, "tol": 0, "max_iterations": 2, "refinement": [refinement]}
    on_cpu, on_gpu = (
        denoise(y, refine=True, device=device, **options) for device in ("cpu", "cuda")
    )
    np.testing.assert_allclose(on_gpu, on_cpu, rtol=0, atol=2e-3)
    assert rmsd(on_cpu, denoise(y, device="cpu", **options)) > 0.1
    return on_cpu


@pytest.mark.parametrize("variation", ["plain", "all"])
@pytest.mark.parametrize(
    ("shape", "dtype"), [((11, 37), "f4"), ((5, 6, 7), "f8")], ids=["2d", "3d"]
)
@pytest.mark.parametrize("model", MODELS, ids=model_id)
def test_every_sweep_matches_the_cpu(cupy, model, shape, dtype, variation):
    y, options = case(shape, variation, model["potential"])
    assert_same_sweeps(y.astype(dtype), **options | model)


@pytest.mark.parametrize("variation", ["plain", "all"])
@pytest.mark.parametrize("model", RESTORATION_MODELS, ids=model_id)
def test_robust_fits_and_blur_match_the_cpu(cupy, model, variation):
    y, options = case((9, 11), variation, model["potential"])
    assert_same_sweeps(y, 3, **options | model)


@pytest.mark.parametrize("data_fit", ["l1", "l2"])
def test_blur_in_3d_and_float32_matches_the_cpu(cupy, data_fit):
    psf = np.arange(12.0).reshape(2, 3, 2) / 66
    assert_same_sweeps(scene((4, 5, 6)).astype("f4"), 1, beta=0.1, psf=psf, data_fit=data_fit)


@pytest.mark.parametrize(
    "shape", [(1, 1), (300,), (2, 1), (1, 2, 2), (3, 70), (70, 3), (2, 3, 35), (35, 2, 1)]
)
@pytest.mark.parametrize("potential", ["huber", "tv", "tv-iso"])
def test_awkward_shapes(cupy, potential, shape):
    assert_same_sweeps(scene(shape), potential=potential)


@pytest.mark.parametrize("potential", ["huber", "tv", "tv-iso"])
def test_stacked_slices_and_a_grid_smaller_than_the_image(cupy, potential, monkeypatch):
    launch = importlib.import_module("napari_gcd.kernels.cuda.launch")
    monkeypatch.setattr(launch, "_GRID_LIMITS", (1, 1, 2))
    assert_same_sweeps(scene((260, 2, 3)), 2, potential=potential, axes=(1, 2))
    assert_same_sweeps(scene((5, 19, 70)), 2, potential=potential)


@pytest.mark.parametrize(
    ("shape", "dtype", "variation"),
    [
        ((18, 37), "f4", "plain"),
        ((9, 20), "f8", "all"),
        ((5, 9, 18), "f4", "all"),
        ((70,), "f8", "plain"),
    ],
)
def test_the_refinement_matches_the_cpu(cupy, shape, dtype, variation):
    y, options = case(shape, variation, "huber")
    y[..., 3:6] += 40 * (np.arange(3) % 2)
    assert_same_refinement(y.astype(dtype), **options)


@pytest.mark.filterwarnings("ignore:.*(Repaired|saturated)")
@pytest.mark.parametrize("shape", [(14, 22), (9, 10, 12)], ids=str)
def test_sums_stripes_repair_and_saturation_match_the_cpu(cupy, shape, rng):
    spot = np.exp(-sum((g - 4.0) ** 2 for g in np.indices(shape)) / 4)
    y = np.minimum(60 + 200 * spot + rng.normal(0, 6, shape), 240).astype("f4")
    y[..., 7, 10] = 200
    axes = [y.ndim - 2, y.ndim - 1]
    noise_fields = {
        "stripes": [{"along": axes[1:], "variance": 0.3}],
        "repair": {"axes": axes, "threshold": 5, "leniency": 2},
        "saturation": [240, 100],
    }
    result = assert_same_refinement(y, noise_fields=noise_fields, sums=True)
    assert result[..., 7, 10].max() < 100 and result.max() == 240
    assert np.abs(result - assert_same_refinement(y, noise_fields=noise_fields)).max() > 0.1


def test_a_cupy_array_is_repaired_and_left_unchanged(cupy, rng):
    y = rng.normal(100, 5, (16, 24)).astype("f4")
    y[5, 9] = 900
    with pytest.warns(UserWarning, match="Repaired 1 pixel"):
        result = denoise(device_image := cupy.asarray(y))
    assert result.get().max() < 115 and np.array_equal(device_image.get(), y)


def test_the_refinement_on_a_grid_smaller_than_the_image(cupy, monkeypatch):
    monkeypatch.setattr(
        importlib.import_module("napari_gcd.kernels.cuda.launch"), "_GRID_LIMITS", (1, 1, 1)
    )
    assert_same_refinement(
        scene((16, 17, 40)).astype("f4"),
        patch_shapes=[[16] * 3, [2, 2, 2], [1, 4, 4]],
        blend_weights=[0, 0, 1, 0, 0],
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("rows", "count"), [(1, 2), (11, 9)])
def test_frames_are_mixed_as_by_a_matrix_product(cupy, rows, count, dtype, rng):
    matrix, frames = (
        rng.normal(size=(rows, count)),
        rng.normal(size=(count, 1, 7, 43)).astype(dtype),
    )
    start = rng.normal(size=(rows, 1, 7, 43)).astype(dtype)
    variance = Variance.of([-1.0, 0.0, 5.0], [1.0, 2.0, 3.0])
    for name in ("cpu", "cuda"):
        kernels = devices.select(name).kernels
        on_device, out = (kernels.put(a.copy(), np.dtype(dtype)) for a in (frames, start))
        kernels.mix_frames(matrix, on_device, out)
        np.testing.assert_allclose(on_host(out), start + np.tensordot(matrix, frames, 1), atol=1e-5)
        expected = np.interp(frames, [-1, 0, 5], [1, 4, 9]) / 9
        np.testing.assert_allclose(
            on_host(kernels.variance_map(on_device, variance)), expected, 1e-5
        )


@pytest.mark.parametrize("shape", [(5, 9, 12), (3, 4, 5, 9)])
def test_a_joint_axis_matches_the_cpu(cupy, shape, rng):
    y = (scene(shape[1:]) + rng.normal(0, SIGMA, shape)).astype(np.float32)
    y[1, ..., 3:6, 3:6] += 15 * SIGMA  # a brief spot
    y[2, ..., 0, 0] = np.nan
    passes = [{"kind": "wiener", "weight": 1, "patch": [4] * (y.ndim - 1), "gain": 1, "epsilon": 0}]
    joint = {
        "window": len(y),
        "weights": {"alone": 0.1, "change": 0.2, "cosine": 0.3, "principal": 0.4},
        "passes": passes,
        "still_passes": passes,
        "components": [np.arange(len(y)).tolist()],
        "factors": np.linspace(1, 2, len(y)).tolist(),
        "flicker": True,
        "noisy_pixels": True,
    }
    noise = {"brightness": [0, 300], "sigma": [SIGMA, 2 * SIGMA]}
    refinement = {"noise": noise, "passes": passes, "strength": 1, "weighting": 1, "joint": joint}
    options = {"beta": 2, "delta": 3, "tol": 0, "max_iterations": 2, "refine": True}
    options |= {"joint_axis": 0, "refinement": [refinement]}
    on_cpu, on_gpu = (denoise(y, device=device, **options) for device in ("cpu", "cuda"))
    np.testing.assert_allclose(on_gpu, on_cpu, atol=1e-3 * SIGMA)
    assert np.nanstd(on_cpu - y) > SIGMA / 4


@pytest.mark.parametrize("psf", [1.0, np.random.default_rng(0).random((15, 15)) / 112])
def test_a_deconvolution_matches_the_cpu(cupy, psf):
    y = scene((14, 20)).astype(np.float32)
    y[3, 4] = np.nan
    passes = [{"kind": "wiener", "weight": 1, "patch": [4, 4], "gain": 1, "epsilon": 0}]
    refinement = {
        "noise": {"brightness": [0], "sigma": [SIGMA]},
        "passes": passes,
        "strength": 1,
        "weighting": 1,
        "deconvolution": {"iterations": 4, "floor": 0, "pedestal": SIGMA},
    }
    options = {"beta": 2, "delta": 3, "psf": psf, "refine": True, "refinement": [refinement]}
    on_cpu, on_gpu = (denoise(y, device=device, **options) for device in ("cpu", "cuda"))
    np.testing.assert_allclose(on_gpu, on_cpu, atol=0.02 * SIGMA)
    assert np.nanstd(on_cpu - y) > SIGMA / 4


@pytest.mark.parametrize("options", [{"joint_axis": 0}, {"psf": 1.0, "axes": (1, 2)}])
def test_the_automatic_choices_run_on_the_gpu(cupy, options, rng):
    clean = np.stack([scene((8, 12), sigma=0)] * 5)
    y = (clean + rng.normal(0, SIGMA, clean.shape)).astype(np.float32)
    result = denoise(cupy.asarray(y), **options).get()
    assert rmsd(result, denoise(y, device="cpu", **options)) < 0.1 * SIGMA < rmsd(result, y)


def test_the_refinement_keeps_a_cupy_array_on_the_gpu(cupy):
    y = scene((7, 12)).astype(np.float32)
    result = denoise(cupy.asarray(y), data_fit="huber", refine=True)
    assert (
        rmsd(result.get(), denoise(y, data_fit="huber", refine=True, device="cpu")) < 0.02 * SIGMA
    )


@pytest.mark.cuda_host
@pytest.mark.parametrize(
    ("original", "spoilt"),
    [
        ("+ 0.25f * adjacent_sum", "+ 0.2f * adjacent_sum"),
        (
            "re[a] += c, im[a] += d;\n        }\n        __syncthreads();",
            "re[a] += c, im[a] += d; }",
        ),
    ],
    ids=["arithmetic", "barrier"],
)
def test_a_spoilt_refinement_is_noticed(stand_in, original, spoilt):
    build = stand_in.RawModule
    stand_in.RawModule = lambda code, options: build(
        code=code.replace(original, spoilt), options=options
    )
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        assert_same_refinement(
            scene((9, 40)), patch_shapes=[[16, 32]] * 3, blend_weights=[0, 0, 1, 0, 0]
        )


def test_grids_keep_to_the_limits(stand_in):
    launch = importlib.import_module("napari_gcd.kernels.cuda.launch")
    for shape in [(10**7, 1, 1), (1, 10**7, 3), (1, 1, 2**40), (2000, 2000, 2000)]:
        grid, thread_block = launch._launch_sizes(shape, np.inf)
        assert grid[0] < 2**31 and max(grid[1:]) <= 65535 and thread_block[2] <= 64
        assert np.prod(thread_block) <= 256


def test_the_dual_method_ends_at_the_minimiser_with_missing_pixels_and_a_warm_start(cupy):
    y, options = case((13, 18), "holes", "tv")
    run = None
    for beta in (1.0, 2.0):
        run = Pipeline(y, Settings(beta, device="cuda", **options)).start(run)
        while not run.finished:
            run.step()
    model = Model(y, 2.0, **options)
    assert run.cost() == pytest.approx(model.cost(model.by_cvxpy()), rel=2e-4)


def test_cupy_in_gives_cupy_out(cupy):
    y, options = case((2, 13, 18), "all", "huber")
    y, options = y.astype(np.float32), options | {"neighbors": 8, "spacing": None, "axes": (2, 1)}
    arrays = {name: cupy.asarray(options[name]) for name in ("weights", "kappa")}
    device_image, expected = cupy.asarray(y), denoise(y, device="cpu", **options)
    for device in ("auto", "cpu"):
        result = denoise(device_image, device=device, **options | arrays)
        assert isinstance(result, cupy.ndarray)
        assert rmsd(result.get(), expected) < 0.02 * SIGMA
    assert np.array_equal(device_image.get(), y, equal_nan=True)
    options |= {"delta": 2}
    assert cost(result, device_image, 1, **options) == pytest.approx(
        cost(result.get(), y, 1, device="cpu", **options)
    )


@pytest.mark.parametrize("potential", ["huber", "tv", "tv-iso"])
def test_rows_too_long_for_shared_memory(cupy, potential, monkeypatch):
    monkeypatch.setattr(
        importlib.import_module("napari_gcd.kernels.cuda.launch"), "_MAX_SHARED_BYTES", 0
    )
    assert_same_sweeps(scene((5, 6, 7)), potential=potential)


@pytest.mark.parametrize("shape", [(5, 6, 7), (6, 7)])
def test_sweeps_that_share_launches_match_the_cpu(cupy, shape):
    y, options = scene(shape), {"beta": 3, "delta": 3, "tol": 0, "max_iterations": 5}
    on_cpu, on_gpu = (denoise(y, device=device, **options) for device in ("cpu", "cuda"))
    np.testing.assert_allclose(on_gpu, on_cpu, rtol=0, atol=1e-7)


@pytest.mark.cuda_host
@pytest.mark.parametrize(
    ("potential", "original", "spoilt"),
    [
        ("huber", "current_row[x] = row[x];\n        __syncthreads();", "current_row[x] = row[x];"),
        ("huber", "if (use_shared) COLUMNS(p, 0, 1) current_row[x] = row[x];", ""),
        (
            "tv",
            "partner_inverse_w;\n            }\n            __syncthreads();",
            "partner_inverse_w; }",
        ),
    ],
    ids=["barrier", "unfilled", "colours"],
)
def test_misused_shared_memory_is_noticed(stand_in, potential, original, spoilt):
    build = stand_in.RawModule
    stand_in.RawModule = lambda code, options: build(
        code=code.replace(original, spoilt), options=options
    )
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        assert_same_sweeps(scene((9, 40)), potential=potential)


@pytest.mark.cuda_host
def test_only_what_is_shown_crosses_to_the_host(stand_in):
    y = scene((6, 20, 20)).astype(np.float32)
    run, canvas, FakeGpu.fetched = (
        Pipeline(y, Settings(2.0, potential="tv")).start(),
        np.zeros_like(y),
        0,
    )
    for _ in range(20):
        run.step()
        run.cost()
    run.paint(canvas, (slice(2, 3), slice(0, 20), slice(0, 20)), whole(y.shape))
    assert FakeGpu.fetched == y[2].nbytes


@pytest.mark.cuda_host
def test_the_stand_in_rejects_what_a_gpu_would_misread(stand_in):
    launch = importlib.import_module("napari_gcd.kernels.cuda.launch")
    kernel = launch._compile_kernel(launch.Variant("vectors", np.dtype("f4")), "extrapolate", 0)
    a, b, n, m = stand_in.ones(8, "f4"), stand_in.ones(8, "f4"), np.int64(8), np.float32(1)
    kernel((1, 1, 1), (32, 1, 1), (a, b, n, m))
    for arguments in [
        (a, b, n, 1.0),
        (a, b, np.int32(8), m),
        (a, b, n),
        (a.astype("f8"), b, n, m),
        (a[::2], b, n, m),
        (a.get(), b, n, m),
    ]:
        with pytest.raises(TypeError):
            kernel((1, 1, 1), (32, 1, 1), arguments)
    with pytest.raises(ValueError, match="limits"):
        kernel((1, 65536, 1), (32, 1, 1), (a, b, n, m))
    with pytest.raises(IndexError):
        kernel((1, 1, 1), (32, 1, 1), (stand_in.ones(9, "f4"), b, n + 1, m))


@pytest.mark.cuda_host
@pytest.mark.parametrize(
    ("original", "spoilt", "model"),
    [
        ("dz <= 0 || z + 1 < p.depth", "dz <= 0 || z + 2 < p.depth", {}),
        ("return delta / maximum(magnitude, delta)", "return delta / (magnitude + delta)", {}),
        ("/ (fit + penalty.hessian)", "/ (2 * fit + penalty.hessian)", {}),
        ("sum += fit + penalty(", "sum += fit - penalty(", {}),
        ("x[j] + momentum *", "x[j] + momentum * x[j] / 3 *", {"psf": PSF}),
        ("partner += change * partner_inverse_w", "partner += change / 2", {"potential": "tv"}),
        ("sum += taps[", "sum -= taps[", {"psf": PSF}),
        ("(w + 3 * gamma)", "(w + 2 * gamma)", {"potential": "tv-iso", "solver": "fad"}),
    ],
    ids=["common", "curves", "gcd", "measures", "vectors", "dual", "blur", "fad"],
)
def test_spoilt_arithmetic_is_noticed(stand_in, original, spoilt, model):
    build = stand_in.RawModule
    stand_in.RawModule = lambda code, options: build(
        code=code.replace(original, spoilt), options=options
    )
    with pytest.raises(AssertionError, match=r"Not equal to tolerance|comparison failed"):
        assert_same_sweeps(scene((9, 10)), **model)


def failing_function(message):
    def fail(*_, **__):
        raise RuntimeError(message)

    return fail


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (None, "CuPy is not installed.*cuda12 or cuda13"),
        (
            "cudaErrorInsufficientDriver: CUDA driver version is insufficient",
            "driver is missing, or too old",
        ),
        ("cudaErrorNoDevice: no CUDA-capable device is detected", "There is no GPU 0"),
        ("CuPy failed to load libnvrtc.so.12", "NVRTC is missing.*cuda12"),
    ],
)
def test_without_a_working_gpu_the_cpu_runs_and_the_reason_is_given(fault, message, capsys):
    module = fault and stand_in_module.build()
    if fault:
        module.RawModule = failing_function(fault)
    with stand_in_module.installed(module):
        assert denoise(scene((8, 8)), 1, delta=1).shape == (8, 8)
        with pytest.raises(devices.DeviceError, match=message):
            denoise(scene((8, 8)), 1, delta=1, device="cuda")
        assert cli.main(["info"]) == 0
        assert (
            f"CPU, {devices.select('cpu').label[5:]}. {devices.select('auto').reason}"
            in capsys.readouterr().out
        )


@pytest.mark.cuda_host
def test_the_dock_runs_on_a_gpu_and_survives_its_memory_running_out(stand_in, dock, monkeypatch):
    y = scene((30, 31))
    dock.viewer.add_image(y)
    on_gpu = dock.run().data.copy()
    assert "GPU 0, Stand-in" in dock.widget.status.device.text()
    dock.run_for_ever()
    monkeypatch.setattr(FakeGpu, "capacity", 0)
    dock.settle()
    assert "Out of memory" in dock.message
    gc.collect()
    assert FakeGpu.used == 0
    dock.type("tol", "0.01")
    dock.widget.status.use_cpu.click()
    dock.settle()
    assert "CPU" in dock.widget.status.device.text()
    assert rmsd(dock.result.data, on_gpu) < 0.02 * SIGMA
