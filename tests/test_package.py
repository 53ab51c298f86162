"""What is shipped: a wheel built from the sdist, and the examples in the docs."""

import os
import re
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    ROOT / "benchmarks" / "README.md",
    *sorted((ROOT / "docs").glob("*.md")),
]


def test_a_wheel_built_from_the_sdist_is_whole_and_runs_elsewhere(tmp_path):
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    with tarfile.open(next(tmp_path.glob("*.tar.gz"))) as sdist:
        assert not [member for member in sdist if member.issym()]
    with zipfile.ZipFile(next(tmp_path.glob("*-py3-none-any.whl"))) as wheel:
        wheel.extractall(site := tmp_path / "site")

    def files(folder):
        kinds = (".py", ".cu", ".yaml", ".typed")
        return {p.relative_to(folder) for p in folder.rglob("*") if p.suffix in kinds}

    assert files(site) == files(ROOT / "src")
    script = (
        "import napari_gcd, npe2; print(napari_gcd.__file__);"
        "print(npe2.PluginManifest.from_distribution('napari-gcd').contributions.widgets)"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(site)},
        text=True,
    )
    assert printed.startswith(str(site))
    assert "GCD denoiser" in printed


def test_the_examples_on_the_api_page_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = (ROOT / "docs" / "api.md").read_text("utf-8"), {}
    for example in re.findall(r"(?s)```python\n(.*?)```", text):
        exec(example, names)
    # The image is an even field, so all its variation is noise.
    assert names["result"].std() < 0.1 * names["image"].std()
    assert names["result"].mean() == pytest.approx(names["image"].mean(), rel=0.002)


def test_the_kernel_on_the_contributors_page_runs(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    text, names = (ROOT / "docs" / "contributing.md").read_text("utf-8"), {"__name__": "example"}
    exec(re.findall(r"(?s)```python\n(.*?)```", text)[0], names)
    x, weights = np.full(37, 5.0), np.arange(37.0)
    names["shrink"](x, 0.5, weights)
    assert np.array_equal(x, np.maximum(5 - weights / 2, 0))


def test_the_example_of_reconstruction_runs():
    text, names = (ROOT / "docs" / "reconstruction.md").read_text("utf-8"), {}
    exec(re.findall(r"(?s)```python\n(.*?)```", text)[0], names)
    assert (names["image"] - names["disc"]).std() < 0.1 * names["disc"].std()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
