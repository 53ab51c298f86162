"""Batches, and what the command does when things go wrong."""

import errno
import subprocess
import sys

import numpy as np
import pytest
import tifffile
from reference import SIGMA, rmsd, scene

from napari_gcd import cli, denoise, save_settings
from napari_gcd.model.settings import DEFAULTS

Y = scene((20, 21)).astype(np.float32)


def run(*words):
    return cli.main(["denoise", *map(str, words)])


@pytest.fixture
def image(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", Y)
    return tmp_path / "a.tif"


def test_it_runs_as_a_program_with_no_display_or_qt(image):
    code = f"""
import sys
from napari_gcd.cli import main
assert main(["denoise", {str(image)!r}, "-o", {str(image.with_name("b.tif"))!r}]) == 0
assert not {{"qtpy", "napari"}} & set(sys.modules)"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
    assert np.array_equal(tifffile.imread(image.with_name("b.tif")), denoise(Y))


def test_help_has_every_option(capsys):
    with pytest.raises(SystemExit):
        run("--help")
    text = capsys.readouterr().out
    assert all(f"--{name.replace('_', '-')}" in text for name in DEFAULTS)


def test_flags_override_settings(image, tmp_path, rng):
    weights = rng.uniform(0.5, 1, Y.shape)
    np.save(tmp_path / "w.npy", weights)
    save_settings(tmp_path / "s.json", beta=9, potential="tv", neighbors=8)
    flags = ["--beta", 2, "--no-momentum", "--weights", tmp_path / "w.npy", "--spacing", "2,1"]
    assert run(image, "-o", tmp_path / "b.tif", "--settings", tmp_path / "s.json", *flags) == 0
    expected = denoise(Y, 2, potential="tv", neighbors=8, weights=weights, spacing=(2, 1))
    assert rmsd(tifffile.imread(tmp_path / "b.tif"), expected) < 0.02 * SIGMA


def test_saved_axes_never_smooth_across_time(tmp_path, capsys):
    tifffile.imwrite(tmp_path / "a.tif", np.stack([Y] * 5), imagej=True, metadata={"axes": "TYX"})
    save_settings(tmp_path / "s.json", axes=(0, 1, 2))
    assert run(tmp_path / "a.tif", "-o", tmp_path / "b.tif", "--settings", tmp_path / "s.json") == 1
    assert "Pass --axes" in capsys.readouterr().err


@pytest.mark.parametrize(
    "flags", [["--beta", "-1"], ["--potential", "hub"], ["--settings", "none.json"]]
)
def test_wrong_options_exit_with_2(image, flags):
    assert run(image, "-o", image.with_name("b.tif"), *flags) == 2


def test_nothing_is_overwritten_unasked_and_never_the_input(image, tmp_path):
    input_bytes, existing, link = image.read_bytes(), tmp_path / "b.tif", tmp_path / "link.tif"
    existing.write_text("precious")
    link.hardlink_to(image)
    assert run(image, "-o", existing) == run(image, "-o", image, "--overwrite") == 1
    assert run(image, "-o", link, "--overwrite") == 1
    assert (existing.read_text(), image.read_bytes()) == ("precious", input_bytes)
    assert run(image, "-o", existing, "--overwrite") == 0


def test_a_batch_goes_on_past_a_bad_file_and_skips_what_is_done(image, tmp_path, capsys):
    (tmp_path / "0.tif").write_text("no image")
    np.save(tmp_path / "a.npy", Y)
    np.save(tmp_path / "c.npy", Y)
    out = tmp_path / "out"
    assert run(tmp_path / "0.tif", image, tmp_path / "*.npy", "-o", out) == 1
    errors = capsys.readouterr().err
    assert "0.tif" in errors and "is also the output for" in errors and "2 of 4" in errors
    assert sorted(file.name for file in out.iterdir()) == ["a.ome.tif", "c.ome.tif"]
    assert run(image, tmp_path / "c.npy", "-o", out) == 0
    assert capsys.readouterr().out.count("skipped") == 2
    assert run(image, "-o", out, "--beta", 5) == 1
    assert "--overwrite" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("fault", "code"), [(OSError(errno.ENOSPC, "No space left"), 1), (KeyboardInterrupt(), 130)]
)
def test_a_failed_write_leaves_the_old_output_and_nothing_else(
    image, tmp_path, monkeypatch, fault, code
):
    def write(path, *_, shape, **__):
        path.write_bytes(b"half")
        if shape == Y.shape:
            raise fault

    (tmp_path / "b.tif").write_text("old")
    monkeypatch.setattr(tifffile, "imwrite", write)
    assert run(image, "-o", tmp_path / "b.tif", "--overwrite") == code
    assert sorted(file.name for file in tmp_path.iterdir()) == ["a.tif", "b.tif"]
    assert (tmp_path / "b.tif").read_text() == "old"


def test_a_kill_while_writing_leaves_no_output_and_is_cleaned_up(image, tmp_path):
    output = tmp_path / "b.tif"
    code = f"""
import os, pathlib
from napari_gcd.files import atomic
with atomic.replacing(pathlib.Path({str(output)!r})) as partial:
    partial.write_text("half")
    os._exit(9)"""
    subprocess.run([sys.executable, "-c", code])
    assert not output.exists() and len(list(tmp_path.iterdir())) == 2
    assert run(image, "-o", output) == 0
    assert sorted(file.name for file in tmp_path.iterdir()) == ["a.tif", "b.tif"]


def test_a_missing_library_names_its_extra(image, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "nibabel", None)
    assert run(image, "-o", image.with_name("b.nii")) == 1
    assert "extra 'nifti'" in capsys.readouterr().err
