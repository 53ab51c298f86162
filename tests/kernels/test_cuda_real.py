"""What can be checked against the real CuPy and NVRTC with no GPU."""

import ast
import functools
import importlib
import inspect
import itertools
import os
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from cuda_host import modules, stand_in
from cuda_host.arrays import ATTRIBUTES, METHODS, FakeGpu
from reference import case
from test_cuda import MODELS, RESTORATION_MODELS, assert_same_refinement, assert_same_sweeps

import napari_gcd
from napari_gcd.model.potentials import ABSOLUTE, FAIR, HUBER, HYPERBOLA, POWER, QGG, QUADRATIC

cupy = pytest.importorskip("cupy", reason="the extra test-cuda is not installed")
SMOOTH_POTENTIALS = (QUADRATIC, HUBER, FAIR, HYPERBOLA, QGG)
POTENTIALS_BY_FILE = {
    "gcd": (*SMOOTH_POTENTIALS, ABSOLUTE),
    "measures": (*SMOOTH_POTENTIALS, ABSOLUTE, POWER),
    "dual": (*SMOOTH_POTENTIALS, ABSOLUTE),
}


def launch_module():
    return importlib.import_module("napari_gcd.kernels.cuda.launch")


def variants():
    """Return every variant that a launcher can ask for."""
    variant, result = launch_module().Variant, []
    files = {path.stem for path in Path(launch_module().__file__).parent.glob("*.cu")}
    for file, dtype in itertools.product(sorted(files - {"common", "curves"}), map(np.dtype, "fd")):
        kinds = POTENTIALS_BY_FILE.get(file)
        choices = itertools.product(kinds, (False, True), (False, True)) if kinds else [()]
        result += [variant(file, dtype, *c) for c in choices if c[:1] + c[2:] != (POWER, True)]
    return result


def compile_with_nvrtc(variant, architecture):
    """Compile `variant` and return the compiler's report. CuPy also adds -ftz and -arch."""
    nvrtc = cupy.cuda.nvrtc
    program = nvrtc.createProgram(variant.code, "kernels.cu", [], [])
    options = [*variant.options, "-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v"]
    try:
        nvrtc.compileProgram(program, options)
        assert nvrtc.getCUBIN(program)
        return nvrtc.getProgramLog(program)
    except nvrtc.NVRTCError:
        pytest.fail(f"{variant}: {nvrtc.getProgramLog(program)}")
    finally:
        nvrtc.destroyProgram(program)


def compile_all(cases):
    """Compile each (variant, architecture) of `cases`, and return the compiler's reports."""
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return list(pool.map(lambda pair: compile_with_nvrtc(*pair), cases))


def architectures():
    return sorted(n for n in cupy.cuda.nvrtc.getSupportedArchs() if n >= 60)


def test_variants_compile_for_the_oldest_and_the_newest_gpus():
    """Compile each pair of choices at least once, because all the variants take two minutes."""
    covering_cases, seen = [], set()
    cases = list(itertools.product(variants(), architectures()[:: len(architectures()) - 1]))
    for n in np.random.default_rng(0).permutation(len(cases)):
        variant, architecture = cases[n]
        choices = enumerate((*variant[1:], architecture))
        pairs = {(variant.file, pair) for pair in itertools.combinations(choices, 2)}
        if not pairs <= seen:
            covering_cases.append(cases[n])
            seen |= pairs
    for report in compile_all(cases if os.environ.get("ALL_VARIANTS") else covering_cases):
        assert "warning #" not in report


def test_the_papers_configurations_and_the_refinement_spill_on_no_generation():
    main_variants = [
        launch_module().Variant(file, np.dtype("f4"), psi, volume, True)
        for psi, volume in ((ABSOLUTE, False), (QGG, True))
        for file in ("gcd", "measures")
    ]
    main_variants.append(launch_module().Variant("refine", np.dtype("f4")))
    main_variants.append(launch_module().Variant("projector", np.dtype("f4")))
    main_variants.append(launch_module().Variant("dual", np.dtype("f4"), ABSOLUTE))
    generations = {n // 10: n for n in architectures()}.values()
    for report in compile_all(itertools.product(main_variants, generations)):
        assert set(re.findall(r"(\d+) bytes (?:spill|stack frame)", report)) == {"0"}, report


def assert_accepts(name, positional, keywords):
    """Check that CuPy's function `name` takes `positional` arguments and these `keywords`."""
    function = functools.reduce(getattr, name.split("."), cupy)
    if isinstance(function, cupy.ufunc):
        assert set(keywords) <= {"out", "dtype"}, name
        return
    try:
        signature = inspect.signature(function)
    except ValueError:  # compiled code, whose help starts with its signature
        for keyword in keywords:
            assert re.search(rf"\b{keyword}\b", function.__doc__.splitlines()[0]), (name, keyword)
    else:
        signature.bind_partial(*[None] * positional, **dict.fromkeys(keywords))


def dotted_name(node):
    return (
        f"{dotted_name(node.value)}.{node.attr}"
        if isinstance(node, ast.Attribute)
        else getattr(node, "id", "?")
    )


def test_every_cupy_name_in_the_source_exists():
    seen = set()
    for path in Path(napari_gcd.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            call = isinstance(node, ast.Call)
            if match := re.fullmatch(
                r"(?:cupy|(?:.*\.)?xp)\.(.*)", dotted_name(node.func if call else node)
            ):
                seen.add(match[1])
                functools.reduce(getattr, match[1].split("."), cupy)
                if call:
                    assert_accepts(
                        match[1], len(node.args), [k.arg for k in node.keywords if k.arg]
                    )
    assert {"RawModule", "cuda.runtime.memGetInfo", "copyto"} <= seen
    for owner, names in {
        cupy.ndarray: {*METHODS, *ATTRIBUTES, "get", "set", "device"},
        cupy.RawModule: {"get_function"},
        cupy.cuda.MemoryPool: {"free_bytes", "used_bytes", "get_limit", "free_all_blocks"},
        cupy.cuda.Stream: {"synchronize"},
        cupy.cuda.Device: {"id", "__enter__"},
    }.items():
        assert names <= set(dir(owner))


@pytest.mark.cuda_host
def test_every_call_that_the_stand_in_takes_is_one_that_cupy_takes():
    modules.compiled.clear()
    with stand_in.installed(stand_in.build()) as fake:
        for model in MODELS + RESTORATION_MODELS:
            y, options = case((9, 11), "all", model["potential"])
            assert_same_sweeps(y, 2, **options | model)
            y, options["weights"] = fake.asarray(y.astype("f4")), fake.asarray(options["weights"])
            napari_gcd.denoise(
                y, **options | model | {"tol": 0, "max_iterations": 1, "delta": 1, "beta": 1}
            )
        y, options = case((9, 11), "all", "huber")
        assert_same_refinement(y, data_fit="huber", data_delta=5, **options)
        cone = napari_gcd.ConeBeam(np.arange(5), 30, 9)
        rays = napari_gcd.project(fake.ones((2, 5, 5)), cone)
        napari_gcd.reconstruct(rays, cone, 1, tol=0.9, delta=1)
    assert len(FakeGpu.calls) > 15
    for call in FakeGpu.calls:
        assert_accepts(*call)
    assert modules.compiled <= {(variant.code, variant.options) for variant in variants()}
