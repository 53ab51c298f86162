"""How the package uses GPUs: launches, bytes, waits, memory, and which GPU. On the stand-in."""

import threading

import dask.array as da
import numpy as np
import pytest
from cuda_host import stand_in as stand_in_module
from cuda_host.arrays import FakeGpu
from reference import SIGMA, rmsd, scene

from napari_gcd import cli, denoise
from napari_gcd.cli import gpu_check
from napari_gcd.engine import planning
from napari_gcd.kernels import devices
from napari_gcd.model.interruption import interruptible
from napari_gcd.model.settings import Settings
from napari_gcd.pipeline import Pipeline
from napari_gcd.tiles import solving, tiling

pytestmark = pytest.mark.cuda_host


def gpus_that_ran(kernel):
    return {gpu for name, gpu in FakeGpu.launches if name == kernel}


@pytest.mark.parametrize(
    ("potential", "launches", "min_bytes"), [("huber", 2, 16), ("tv", 4, 52), ("tv-iso", 4, 52)]
)
def test_a_sweep_moves_at_most_twice_the_least_bytes_and_never_waits(
    stand_in, potential, launches, min_bytes, monkeypatch
):
    monkeypatch.setattr(FakeGpu, "traffic", 0)
    y = scene((12, 12, 64)).astype("f4")
    run = Pipeline(y, Settings(2, delta=5, potential=potential, tol=0, device="cuda")).start()
    FakeGpu.traffic, FakeGpu.waits, FakeGpu.launches[:] = 0, 0, []
    run._loops[0].advance(3)
    assert min_bytes <= FakeGpu.traffic / (3 * y.size) <= 2 * min_bytes
    assert len(FakeGpu.launches) <= 3 * launches + 1
    assert FakeGpu.waits == 0


def test_the_strength_is_chosen_on_the_jobs_device(stand_in):
    y = scene((20, 24)).astype("f4")
    on_cpu = Pipeline(y, Settings(device="cpu")).choose().job.settings
    assert not gpus_that_ran("gcd_rows")
    on_gpu = Pipeline(y, Settings(device="cuda")).choose().job.settings
    assert gpus_that_ran("gcd_rows") and gpus_that_ran("wiener_patches")
    assert (on_gpu.beta, on_gpu.device) == (pytest.approx(on_cpu.beta, rel=0.02), "cuda")


@pytest.mark.parametrize("device", ["auto", "cuda"])
def test_cupys_current_device_is_used_and_its_pool_emptied(stand_in, device, monkeypatch):
    monkeypatch.setattr(FakeGpu, "count", 2)
    FakeGpu.releases = 0
    with stand_in.cuda.Device(1):
        denoise(scene((8, 9)), 1, delta=1, device=device)
    assert gpus_that_ran("gcd_rows") == {1}
    assert FakeGpu.releases


def test_an_interrupt_during_the_probe_does_not_turn_the_gpu_off(stand_in):
    (signal := threading.Event()).set()
    with interruptible(signal):
        devices.select("auto")
    assert devices.select("auto").is_gpu


@pytest.mark.parametrize(("device", "gpus"), [("auto", {0, 1}), ("cuda:1", {1})])
def test_tiles_take_a_gpu_each(stand_in, device, gpus, monkeypatch):
    monkeypatch.setattr(FakeGpu, "count", 2)
    monkeypatch.setattr(tiling, "_MAX_STACKED_PIXELS", 0)
    running, jobs_on_same_gpu, run, all_gpus_busy = [], [], Pipeline.run, threading.Event()

    def recording_run(pipeline):
        running.append(name := pipeline.job.settings.device)
        jobs_on_same_gpu.append(running.count(name))
        all_gpus_busy.set() if len(running) == len(gpus) else all_gpus_busy.wait(30)
        result = run(pipeline)
        running.remove(name)
        return result

    y, options = scene((6, 8, 9)), {"beta": 1, "delta": 1, "axes": (1, 2)}
    expected = denoise(y, device="cpu", **options)
    monkeypatch.setattr(Pipeline, "run", recording_run)
    result = denoise(da.from_array(y, (1, 8, 9)), device=device, **options).compute(num_workers=6)
    assert (gpus_that_ran("gcd_rows"), max(jobs_on_same_gpu)) == (gpus, 1)
    assert rmsd(result, expected) < 1e-6


def test_the_client_of_a_cluster_needs_no_gpu():
    y = scene((40, 48)).astype("f4")
    with stand_in_module.installed(None):
        result = denoise(da.from_array(y), device="cuda", refine=False)
        with pytest.raises(devices.DeviceError):
            result.compute()
    with stand_in_module.installed(stand_in_module.build()):
        assert rmsd(result.compute(), denoise(y, device="cpu", refine=False)) < 0.02 * SIGMA
        assert gpus_that_ran("gcd_rows")


def test_a_tile_too_large_for_the_gpu_is_split_again_and_stays_exact(stand_in, monkeypatch):
    y, options = scene((24, 150)), {"beta": 1.0, "potential": "tv"}
    monkeypatch.setattr(planning, "_NEGLIGIBLE_BYTES", 0)
    monkeypatch.setattr(tiling, "_CHUNK_SIDES", {2: 16})
    monkeypatch.setattr(devices.select("cuda").kernels, "free_bytes", lambda: 4.5 * y.nbytes)
    whole = slice(0, 24), slice(0, 150)
    result, outcome = solving.solve_tile(y, Settings(device="cuda", **options), whole, whole)
    assert (outcome.settings.solver, outcome.settings.momentum, outcome.notice) == (
        "dual",
        True,
        "",
    )
    assert np.abs(result - denoise(y, device="cpu", tol=1e-4, **options)).max() < 0.1 * SIGMA


def test_the_check_reports_parity_and_speed(stand_in, monkeypatch, capsys):
    monkeypatch.setattr(gpu_check, "_COMPARED_SHAPE", (4, 5, 8))
    monkeypatch.setattr(gpu_check, "_TIMED_SHAPE", (4, 4, 8))
    monkeypatch.setattr(gpu_check, "_SWEEPS", 2)
    assert cli.main(["check-gpu"]) == 0
    report = capsys.readouterr().out
    assert "Stand-in" in report and "tv-iso" in report and "WRONG" not in report

    with stand_in_module.installed(stand_in_module.build()) as cupy:
        build = cupy.RawModule
        cupy.RawModule = lambda code, options: build(
            code=code.replace("partner += change * partner_inverse_w", "partner += change / 2"),
            options=options,
        )
        assert cli.main(["check-gpu"]) == 1
    assert "WRONG" in capsys.readouterr().out
    with stand_in_module.installed(None):
        assert cli.main(["check-gpu"]) == 1
    assert "CuPy is not installed" in capsys.readouterr().err
