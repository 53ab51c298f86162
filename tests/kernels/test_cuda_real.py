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
from cuda_host.arrays import ATTRIBUTES, METHODS, Card
from reference import case
from test_cuda import MODELS, RESTORING, assert_same_refinement, assert_same_sweeps

import napari_gcd
from napari_gcd.model.potentials import ABSOLUTE, FAIR, HUBER, HYPERBOLA, POWER, QGG, QUADRATIC

cupy = pytest.importorskip("cupy", reason="the extra test-cuda is not installed")
SMOOTH = (QUADRATIC, HUBER, FAIR, HYPERBOLA, QGG)
POTENTIALS_BY_FILE = {
    "gcd": (*SMOOTH, ABSOLUTE),
    "measures": (*SMOOTH, ABSOLUTE, POWER),
    "dual": (*SMOOTH, ABSOLUTE),
}


def launcher():
    return importlib.import_module("napari_gcd.kernels.cuda.launch")


def variants():
    """Every variant that a launcher can ask for."""
    variant, found = launcher().Variant, []
    files = {path.stem for path in Path(launcher().__file__).parent.glob("*.cu")}
    for file, dtype in itertools.product(sorted(files - {"common", "curves"}), map(np.dtype, "fd")):
        kinds = POTENTIALS_BY_FILE.get(file)
        choices = itertools.product(kinds, (False, True), (False, True)) if kinds else [()]
        found += [variant(file, dtype, *c) for c in choices if c[:1] + c[2:] != (POWER, True)]
    return found


def compile_with_nvrtc(variant, architecture):
    """The compiler's report. CuPy adds the same two options."""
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


def reports(wanted):
    """The compiler's report on each (variant, architecture)."""
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return list(pool.map(lambda pair: compile_with_nvrtc(*pair), wanted))


def architectures():
    return sorted(n for n in cupy.cuda.nvrtc.getSupportedArchs() if n >= 60)


def test_variants_compile_for_the_oldest_and_the_newest_gpus():
    """All of them take two minutes, so each pair of choices is compiled at least once."""
    wanted, seen = [], set()
    cases = list(itertools.product(variants(), architectures()[:: len(architectures()) - 1]))
    for n in np.random.default_rng(0).permutation(len(cases)):
        variant, architecture = cases[n]
        choices = enumerate((*variant[1:], architecture))
        pairs = {(variant.file, pair) for pair in itertools.combinations(choices, 2)}
        if not pairs <= seen:
            wanted.append(cases[n])
            seen |= pairs
    for report in reports(cases if os.environ.get("ALL_VARIANTS") else wanted):
        assert "warning #" not in report


def test_the_papers_configurations_and_the_second_stage_spill_on_no_generation():
    papers = [
        launcher().Variant(file, np.dtype("f4"), psi, volume, True)
        for psi, volume in ((ABSOLUTE, False), (QGG, True))
        for file in ("gcd", "measures")
    ]
    papers.append(launcher().Variant("refine", np.dtype("f4")))
    papers.append(launcher().Variant("projector", np.dtype("f4")))
    papers.append(launcher().Variant("dual", np.dtype("f4"), ABSOLUTE))
    generations = {n // 10: n for n in architectures()}.values()
    for report in reports(itertools.product(papers, generations)):
        assert set(re.findall(r"(\d+) bytes (?:spill|stack frame)", report)) == {"0"}, report


def assert_accepts(name, positional, keywords):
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


def dotted(node):
    return (
        f"{dotted(node.value)}.{node.attr}"
        if isinstance(node, ast.Attribute)
        else getattr(node, "id", "?")
    )


def test_every_cupy_name_in_the_source_exists():
    seen = set()
    for path in Path(napari_gcd.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            call = isinstance(node, ast.Call)
            if found := re.fullmatch(
                r"(?:cupy|(?:.*\.)?xp)\.(.*)", dotted(node.func if call else node)
            ):
                seen.add(found[1])
                functools.reduce(getattr, found[1].split("."), cupy)
                if call:
                    assert_accepts(
                        found[1], len(node.args), [k.arg for k in node.keywords if k.arg]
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
        for model in MODELS + RESTORING:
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
    assert len(Card.calls) > 15
    for call in Card.calls:
        assert_accepts(*call)
    assert modules.compiled <= {(variant.code, variant.options) for variant in variants()}
